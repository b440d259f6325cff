//! Huge disks that answer at once, and count what they are asked to do.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::ready;
use std::io;
use std::path::Path;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use holdfast_device::{Completion, Device, DeviceError, Mode, Op, OpenError, Provider, Traits};

use super::store::Store;
use crate::PAGE;

/// Summed over the disks.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Traffic {
    /// Reads, writes, syncs and discards.
    pub operations: u64,
    /// Read and written.
    pub bytes: u64,
}

pub(super) struct Disks {
    by_name: BTreeMap<String, Rc<Disk>>,
    traffic: Rc<Cell<Traffic>>,
}

struct Disk {
    size_bytes: u64,
    store: RefCell<Store>,
    traffic: Rc<Cell<Traffic>>,
}

impl Disks {
    pub fn new(folder: &Path, count: u64, size_bytes: u64) -> io::Result<Self> {
        let (mut by_name, traffic) = (BTreeMap::new(), Rc::<Cell<Traffic>>::default());
        for index in 0..count {
            let store = RefCell::new(Store::new(folder, size_bytes)?);
            by_name.insert(format!("d{index}"), Rc::new(Disk { size_bytes, store, traffic: traffic.clone() }));
        }
        Ok(Self { by_name, traffic })
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.by_name.keys()
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic.get()
    }
}

impl Provider for Disks {
    fn open(&self, location: &str, _: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        ready(self.by_name.get(location).map(|disk| disk.clone() as _).ok_or(OpenError::Absent)).boxed_local()
    }

    /// Opening never creates a disk.
    fn undo_create(&self, _: &str) -> LocalBoxFuture<'static, ()> {
        ready(()).boxed_local()
    }
}

impl Disk {
    fn perform(&self, op: &Op) -> io::Result<Bytes> {
        let (span, mut store) = (op.span().unwrap_or_default(), self.store.borrow_mut());
        let blocks = span.start / PAGE..span.end / PAGE;
        let moved_bytes = if matches!(op, Op::Read { .. } | Op::Write { .. }) { span.end - span.start } else { 0 };
        self.traffic.update(|sum| Traffic { operations: sum.operations + 1, bytes: sum.bytes + moved_bytes });
        match op {
            Op::Read { .. } => return store.read(blocks).map(Bytes::from),
            Op::Write { buffers, .. } => store.write(blocks.start, buffers)?,
            Op::Discard { .. } => store.discard(blocks)?,
            Op::Flush | Op::Allocate { .. } => {}
        }
        Ok(Bytes::new())
    }
}

impl Device for Disk {
    fn size(&self) -> u64 {
        self.size_bytes
    }

    fn depth(&self) -> usize {
        4
    }

    fn traits(&self) -> Traits {
        Traits { can_discard: true, ..Traits::default() }
    }

    fn submit(&self, op: Op) -> Completion {
        let result = self.perform(&op).map_err(|error| DeviceError::Io(error.to_string()));
        // Other tasks get a turn, as they would while a real disk works.
        tokio::task::yield_now().map(|()| result).boxed_local()
    }
}
