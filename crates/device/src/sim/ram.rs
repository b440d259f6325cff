//! The memory of a simulated machine, with room for one replay ring.

use std::cell::RefCell;
use std::future::ready;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use crate::{RingMemory, RingStore};

#[derive(Clone)]
struct Ring(Rc<RefCell<Vec<u8>>>);

impl RingMemory for Ring {
    fn size(&self) -> usize {
        self.0.borrow().len()
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.0.borrow_mut()[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

pub struct Ram {
    room_bytes: usize,
    ring: RefCell<Option<Ring>>,
}

impl Ram {
    pub fn new(room_bytes: usize) -> Self {
        Self { room_bytes, ring: RefCell::default() }
    }

    pub fn power_cut(&self) {
        self.ring.take();
    }

    pub fn contents(&self) -> Option<Vec<u8>> {
        self.ring.borrow().as_ref().map(|ring| ring.0.borrow().clone())
    }

    /// Puts a ring there behind the engine's back.
    pub fn set_contents(&self, bytes: Vec<u8>) {
        self.ring.replace(Some(Ring(Rc::new(RefCell::new(bytes)))));
    }
}

impl RingStore for Ram {
    fn leftovers(&self, _pool: u64) -> LocalBoxFuture<'static, Vec<Bytes>> {
        ready(self.contents().into_iter().map(Bytes::from).collect()).boxed_local()
    }

    fn create(&self, _pool: u64, wanted_bytes: usize) -> LocalBoxFuture<'static, Result<Box<dyn RingMemory>, String>> {
        let ring =
            (self.room_bytes > 0).then(|| Ring(Rc::new(RefCell::new(vec![0; wanted_bytes.min(self.room_bytes)]))));
        self.ring.replace(ring.clone());
        ready(ring.map(|ring| Box::new(ring) as _).ok_or_else(|| "the memory has no room".to_owned())).boxed_local()
    }

    fn remove(&self, _pool: u64) -> LocalBoxFuture<'static, ()> {
        self.ring.take();
        ready(()).boxed_local()
    }
}
