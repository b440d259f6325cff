//! Huge disks that count what they are asked to do. They answer at once, or when a hard disk would.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::ready;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use holdfast_cluster::DiskSpec;
use holdfast_device::{Completion, Device, DeviceError, Mode, Op, OpenError, Provider, Traits};
use tokio::time::{Instant, sleep_until};

use super::drive::Drive;
use super::store::Store;
use crate::PAGE;
use crate::error::{self, Attempt};

/// Summed over the disks.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Traffic {
    /// Reads, writes, syncs and discards.
    pub operations: u64,
    /// Read and written.
    pub bytes: u64,
}

pub(super) struct Disks {
    folder: PathBuf,
    /// What a topology would list.
    pub members: Vec<DiskSpec>,
    by_name: BTreeMap<String, Rc<Disk>>,
    traffic: Rc<Cell<Traffic>>,
}

struct Disk {
    size_bytes: u64,
    store: RefCell<Store>,
    drive: Option<RefCell<Drive>>,
    traffic: Rc<Cell<Traffic>>,
}

impl Disks {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), members: Vec::new(), by_name: BTreeMap::new(), traffic: Rc::default() }
    }

    /// Makes a blank disk that no topology lists.
    pub fn add(&mut self, location: &str, size_bytes: u64, rotates: bool) -> error::Result<()> {
        let store = RefCell::new(Store::new(&self.folder, size_bytes).to("make a disk's files")?);
        let drive = rotates.then(|| RefCell::new(Drive::new(size_bytes)));
        self.by_name
            .insert(location.to_owned(), Rc::new(Disk { size_bytes, store, drive, traffic: self.traffic.clone() }));
        Ok(())
    }

    pub fn add_member(&mut self, disk: DiskSpec, size_bytes: u64, rotates: bool) -> error::Result<()> {
        self.add(&disk.location, size_bytes, rotates).map(|()| self.members.push(disk))
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic.get()
    }
}

impl Provider for Disks {
    fn open(&self, location: &str, _: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        let disk = self.by_name.get(location).ok_or(OpenError::Absent);
        if let Ok(Some(drive)) = disk.as_ref().map(|disk| &disk.drive) {
            drive.borrow_mut().empty_host_cache();
        }
        ready(disk.map(|disk| disk.clone() as _)).boxed_local()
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
        Traits { can_discard: true, rotates: self.drive.is_some(), ..Traits::default() }
    }

    fn submit(&self, op: Op) -> Completion {
        let result = self.perform(&op).map_err(|error| DeviceError::Io(error.to_string()));
        match self.drive.as_ref().map(|drive| drive.borrow_mut().serve(&op)).filter(|&done| done > Instant::now()) {
            Some(done) => sleep_until(done).map(|()| result).boxed_local(),
            // Other tasks get a turn, as they would while a real disk works.
            None => tokio::task::yield_now().map(|()| result).boxed_local(),
        }
    }

    fn prefetch(&self, ranges: Vec<Range<u64>>) {
        if let Some(drive) = &self.drive {
            ranges.into_iter().for_each(|bytes| _ = drive.borrow_mut().fetch(bytes));
        }
    }
}
