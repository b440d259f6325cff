//! One simulated disk, and an open handle to it.

use std::cell::RefCell;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::time::{Instant, sleep_until};

use super::{BLOCK, Medium, SECTOR, Timing, WriteId};
use crate::{Completion, Device, DeviceError, Mode, Op, OpenError, Traits};

pub(super) struct Disk {
    pub medium: Medium,
    pub timing: Box<dyn Timing>,
    pub operations: u64,
    pub sector_bytes: u32,
    /// Handles from an earlier connection are dead.
    connection: u64,
    handles: usize,
    exclusive: bool,
}

impl Disk {
    pub fn new(medium: Medium, timing: Box<dyn Timing>) -> Self {
        Self { medium, timing, operations: 0, sector_bytes: SECTOR as u32, connection: 0, handles: 0, exclusive: false }
    }

    /// Kills every handle and frees the lock.
    pub fn disconnect(&mut self) {
        self.connection += 1;
        self.handles = 0;
    }
}

/// Holds the disk's lock for as long as the device or one of its operations lives.
struct Handle {
    disk: Rc<RefCell<Disk>>,
    connection: u64,
    has_lock: bool,
}

impl Handle {
    fn check(&self) -> Result<(), DeviceError> {
        let live = self.disk.borrow().connection == self.connection;
        if live { Ok(()) } else { Err(DeviceError::Gone("it lost power or was unplugged".into())) }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.has_lock && self.check().is_ok() {
            self.disk.borrow_mut().handles -= 1;
        }
    }
}

/// A write in flight. If its future is dropped, it never happened.
struct Writing(Rc<Handle>, WriteId);

impl Drop for Writing {
    fn drop(&mut self) {
        self.0.disk.borrow_mut().medium.cancel_write(self.1);
    }
}

pub(super) struct OpenDisk {
    handle: Rc<Handle>,
    size: u64,
    writable: bool,
    origin: Instant,
}

impl OpenDisk {
    pub fn new(disk: &Rc<RefCell<Disk>>, mode: Mode, origin: Instant) -> Result<Self, OpenError> {
        let (writable, has_lock) = (mode.is_writable(), mode != Mode::Peek);
        let mut state = disk.borrow_mut();
        if has_lock {
            if state.handles > 0 && (writable || state.exclusive) {
                return Err(OpenError::Busy);
            }
            (state.handles, state.exclusive) = (state.handles + 1, writable);
        }
        let handle = Rc::new(Handle { disk: disk.clone(), connection: state.connection, has_lock });
        Ok(Self { handle, size: state.medium.size(), writable, origin })
    }

    fn admit(&self, op: &Op) -> Result<(), DeviceError> {
        self.handle.check()?;
        let Some(span) = op.span() else { return Ok(()) };
        let aligned = span.start.is_multiple_of(BLOCK as u64) && span.end.is_multiple_of(BLOCK as u64);
        assert!(aligned, "an operation on bytes {span:?} is not aligned to 4 KiB");
        assert!(self.writable || matches!(op, Op::Read { .. }), "a write to a disk that was opened for reading");
        if span.end > self.handle.disk.borrow().medium.size() {
            return Err(DeviceError::Io(format!("bytes {span:?} lie past the end of the disk")));
        }
        Ok(())
    }
}

impl Device for OpenDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn depth(&self) -> usize {
        self.handle.disk.borrow().timing.depth()
    }

    fn traits(&self) -> Traits {
        let disk = self.handle.disk.borrow();
        Traits {
            sector_bytes: disk.sector_bytes,
            can_discard: true,
            can_allocate: true,
            rotates: disk.timing.rotates(),
        }
    }

    fn look(&self) -> LocalBoxFuture<'static, Result<u64, DeviceError>> {
        std::future::ready(self.handle.check().map(|()| self.handle.disk.borrow().medium.size())).boxed_local()
    }

    fn submit(&self, op: Op) -> Completion {
        if let Err(error) = self.admit(&op) {
            return std::future::ready(Err(error)).boxed_local();
        }
        let handle = self.handle.clone();
        let mut disk = self.handle.disk.borrow_mut();
        disk.operations += 1;
        let now = Instant::now();
        let due = now + disk.timing.latency(now - self.origin, &op);
        let mark = disk.medium.begin_flush();
        let writing = match &op {
            Op::Write { offset, buffers, .. } => {
                Some(Writing(handle.clone(), disk.medium.begin_write(*offset, buffers)))
            }
            &Op::Allocate { offset, length } => {
                disk.medium.allocate(offset..offset + length);
                None
            }
            _ => None,
        };
        async move {
            if due > now {
                sleep_until(due).await;
            }
            handle.check()?;
            let medium = &mut handle.disk.borrow_mut().medium;
            match (op, &writing) {
                (Op::Read { offset, length, .. }, _) => return Ok(medium.read(offset, length)),
                (Op::Write { durable, .. }, Some(writing)) => medium.finish_write(writing.1, durable),
                (Op::Discard { offset, length }, _) => medium.discard(offset..offset + length),
                (Op::Flush, _) => medium.finish_flush(mark),
                _ => {}
            }
            Ok(Bytes::new())
        }
        .boxed_local()
    }
}
