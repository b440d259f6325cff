//! Two exports of the same bytes in memory: `disk`, and the read-only `disk@old`.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use holdfast_nbd::{Answer, Errno, Export, Exports, Extent};
use tokio::sync::watch;

#[derive(Default)]
pub struct State {
    pub bytes: RefCell<Vec<u8>>,
    pub clients: RefCell<Vec<String>>,
    /// Requests wait while this is set.
    pub paused: watch::Sender<bool>,
    pub withdrawn: watch::Sender<bool>,
    pub failure: Cell<Option<Errno>>,
    /// Requests for blocks with an even number are served at once while this is set.
    pub is_prompt: Cell<bool>,
    pub served_at_once: Cell<usize>,
    /// Dropped when a request is served at once.
    pub tripwire: Cell<Option<std::os::unix::net::UnixStream>>,
    pub submitted: Cell<usize>,
    pub submitted_bytes: Cell<usize>,
    pub syncs: Cell<usize>,
    pub abandonments: Cell<usize>,
}

#[derive(Clone)]
pub struct Memory(Rc<State>);

impl Memory {
    pub fn new(size: usize) -> Self {
        Self(Rc::new(State { bytes: RefCell::new(vec![0; size]), ..State::default() }))
    }
}

impl std::ops::Deref for Memory {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

impl Exports for Memory {
    fn list(&self) -> LocalBoxFuture<'static, Vec<String>> {
        async { vec!["disk".into(), "disk@old".into()] }.boxed_local()
    }

    fn open(&self, name: &str, client: &str) -> LocalBoxFuture<'static, Result<Box<dyn Export>, String>> {
        if !["disk", "disk@old"].contains(&name) {
            return std::future::ready(Err(format!("there is no `{name}`"))).boxed_local();
        }
        self.clients.borrow_mut().push(client.into());
        let export = Attachment { memory: self.clone(), read_only: name != "disk", abandoned: Rc::default() };
        async { Ok(Box::new(export) as _) }.boxed_local()
    }
}

struct Attachment {
    memory: Memory,
    read_only: bool,
    abandoned: Rc<Cell<bool>>,
}

impl Attachment {
    fn run_now(&self, offset: u64, work: impl FnOnce(&mut [u8])) -> bool {
        let is_served = self.memory.is_prompt.get() && (offset / 4096).is_multiple_of(2);
        if is_served {
            self.memory.served_at_once.update(|count| count + 1);
            self.memory.tripwire.take();
            work(&mut self.memory.bytes.borrow_mut()[offset as usize..]);
        }
        is_served
    }

    fn run<T>(&self, bytes: usize, sync: bool, work: impl FnOnce(&mut Vec<u8>) -> T + 'static) -> Answer<T> {
        let (memory, abandoned) = (self.memory.clone(), self.abandoned.clone());
        memory.submitted.update(|count| count + 1);
        memory.submitted_bytes.update(|total| total + bytes);
        Box::pin(async move {
            memory.paused.subscribe().wait_for(|paused| !paused).await.unwrap();
            if let Some(errno) = memory.failure.get().or(abandoned.get().then_some(Errno::Shutdown)) {
                return Err(errno);
            }
            memory.syncs.update(|count| count + usize::from(sync));
            Ok(work(&mut memory.bytes.borrow_mut()))
        })
    }
}

impl Export for Attachment {
    fn size(&self) -> u64 {
        self.memory.bytes.borrow().len() as u64
    }

    fn read_only(&self) -> bool {
        self.read_only
    }

    fn read(&self, offset: u64, length: usize) -> Answer<Vec<Bytes>> {
        self.run(length, false, move |all| {
            all[offset as usize..][..length].chunks(4096).map(Bytes::copy_from_slice).collect()
        })
    }

    fn write(&self, offset: u64, data: Bytes, fua: bool) -> Answer<()> {
        assert!(!self.read_only);
        let length = data.len();
        let data = Vec::from(data.try_into_mut().expect("a payload shares no allocation"));
        assert_eq!(data.capacity(), length);
        self.run(length, fua, move |all| all[offset as usize..][..length].copy_from_slice(&data))
    }

    fn read_now(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> bool {
        self.run_now(offset, |bytes| out.extend_from_slice(&bytes[..length]))
    }

    fn write_now(&self, offset: u64, data: &Bytes) -> bool {
        self.run_now(offset, |bytes| bytes[..data.len()].copy_from_slice(data))
    }

    fn zero(&self, offset: u64, length: u64, fua: bool) -> Answer<()> {
        assert!(!self.read_only);
        self.run(0, fua, move |all| all[offset as usize..][..length as usize].fill(0))
    }

    fn flush(&self) -> Answer<()> {
        self.run(0, true, |_| ())
    }

    fn extents(&self, offset: u64, length: u64) -> Answer<Vec<Extent>> {
        let describe = |block: &[u8]| Extent { length: block.len() as u64, hole: block.iter().all(|byte| *byte == 0) };
        self.run(0, false, move |all| all[offset as usize..][..length as usize].chunks(4096).map(describe).collect())
    }

    fn closed(&self) -> LocalBoxFuture<'static, ()> {
        let mut withdrawn = self.memory.withdrawn.subscribe();
        async move { drop(withdrawn.wait_for(|withdrawn| *withdrawn).await) }.boxed_local()
    }

    fn abandon(&self) {
        self.abandoned.set(true);
        self.memory.abandonments.update(|count| count + 1);
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.memory.clients.borrow_mut().pop();
    }
}
