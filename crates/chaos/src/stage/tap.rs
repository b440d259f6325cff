//! One process's view of the disks.

use std::cell::Cell;
use std::future::{pending, ready};
use std::rc::{Rc, Weak};
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, poll_fn};
use holdfast_device::sim::{BLOCK, Medium};
use holdfast_device::{Completion, Device, DeviceError, Mode, Op, OpenError, Provider, Traits};
use rand::RngExt;
use twox_hash::XxHash3_64;

use super::Stage;

/// It refers to the stage weakly, so that whatever a dropped process leaks does not hold on to the disks.
pub struct Tap {
    stage: Weak<Stage>,
    /// Disks that this process cannot find.
    pub hidden: Vec<String>,
    /// It can open what another process holds, as it could an NBD export.
    pub ignores_locks: bool,
    /// How many writes it has submitted.
    pub writes: Rc<Cell<u64>>,
}

impl Tap {
    pub fn new(stage: &Rc<Stage>) -> Self {
        Self { stage: Rc::downgrade(stage), hidden: Vec::new(), ignores_locks: false, writes: Rc::default() }
    }
}

fn running(stage: &Weak<Stage>) -> Option<Rc<Stage>> {
    stage.upgrade().filter(|stage| !stage.halted.get())
}

impl Provider for Tap {
    fn open(&self, path: &str, mode: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        let Some(stage) = running(&self.stage) else { return pending().boxed_local() };
        let (writes, disk) = (self.writes.clone(), stage.disk_at(path));
        let held = stage.open.borrow().iter().flatten().rfind(|open| open.0 == disk).map(|open| open.1.clone());
        let opening = match held {
            _ if self.hidden.contains(&disk) => ready(Err(OpenError::Absent)).boxed_local(),
            Some(device) if self.ignores_locks => ready(Ok(device)).boxed_local(),
            _ => stage.provider.open(&disk, mode),
        };
        async move {
            let device = opening.await?;
            let (size, depth, slot) = (device.size(), device.depth(), stage.open.borrow().len());
            let traits = Traits { rotates: stage.has_hard_disks.get(), ..device.traits() };
            stage.open.borrow_mut().push(Some((disk, device)));
            Ok(Rc::new(Tapped { stage: Rc::downgrade(&stage), slot, size, depth, traits, writes }) as Rc<dyn Device>)
        }
        .boxed_local()
    }

    fn undo_create(&self, path: &str) -> LocalBoxFuture<'static, ()> {
        match running(&self.stage) {
            Some(stage) => stage.provider.undo_create(&stage.disk_at(path)),
            None => pending().boxed_local(),
        }
    }
}

struct Tapped {
    stage: Weak<Stage>,
    /// Its place among the stage's open devices.
    slot: usize,
    size: u64,
    depth: usize,
    traits: Traits,
    writes: Rc<Cell<u64>>,
}

impl Drop for Tapped {
    fn drop(&mut self) {
        if let Some(stage) = self.stage.upgrade() {
            stage.open.borrow_mut()[self.slot] = None;
            stage.unflushed.borrow_mut().closed(self.slot);
        }
    }
}

impl Device for Tapped {
    fn size(&self) -> u64 {
        self.size
    }

    fn depth(&self) -> usize {
        self.depth
    }

    fn traits(&self) -> Traits {
        self.traits
    }

    fn look(&self) -> LocalBoxFuture<'static, Result<u64, DeviceError>> {
        let open = running(&self.stage).and_then(|stage| stage.open.borrow()[self.slot].clone());
        open.map_or_else(|| pending().boxed_local(), |(_, device)| device.look())
    }

    fn is_cached(&self) -> bool {
        self.stage.upgrade().is_some_and(|stage| stage.host_cache.is_some())
    }

    /// For shortcuts without a host's cache, three blocks in four are read straight from the medium, past the faults.
    /// A byte that has been flipped stays so, or a block that is lost would keep coming back.
    fn read_now(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> bool {
        let Some(stage) = running(&self.stage) else { return false };
        let Some((disk, device)) = stage.open.borrow()[self.slot].clone() else { return false };
        if stage.host_cache.is_some() {
            return device.read_now(offset, length, out);
        }
        if !stage.has_shortcuts.get() || stage.files.is_some() {
            return false;
        }
        let is_cached = length == BLOCK && stage.rng.borrow_mut().random_ratio(3, 4);
        let read = |medium: &mut Medium| {
            let bytes = (offset + length as u64 <= medium.size()).then(|| medium.read(offset, length));
            bytes.map(|bytes| out.extend_from_slice(&stage.faults.spoil(&disk, offset, bytes)))
        };
        is_cached && stage.rack.with_medium(&disk, read).flatten().is_some()
    }

    fn submit(&self, op: Op) -> Completion {
        let Some(stage) = running(&self.stage) else { return pending().boxed_local() };
        let Some((disk, device)) = &stage.open.borrow()[self.slot].clone() else { return pending().boxed_local() };
        match &op {
            Op::Read { offset, length, .. } => stage.trace(disk, &[*offset, *length as u64]),
            Op::Write { offset, buffers, durable, .. } => {
                let traced = buffers.iter().filter(|_| !stage.traces_no_data.get());
                let hash = traced.fold(0, |hash, buffer| XxHash3_64::oneshot_with_seed(hash, buffer));
                stage
                    .has_leaked
                    .update(|leaked| Some(leaked? || buffers.iter().any(|it| crate::pattern::is_among(it))));
                stage.trace(disk, &[*offset, hash, u64::from(*durable)]);
                self.writes.set(self.writes.get() + 1);
                if !durable {
                    stage.unflushed.borrow_mut().written(self.slot);
                }
            }
            Op::Flush => stage.trace(disk, &[]),
            Op::Discard { offset, length } => {
                stage.trace(disk, &[*offset, *length, 0, 0]);
                self.writes.set(self.writes.get() + 1);
            }
            Op::Allocate { offset, length } => stage.trace(disk, &[*offset, *length, 0, 1]),
        }
        if let Some(watcher) = stage.watcher.get() {
            watcher(match &op {
                // These are the long reads of a scrub or rebuild, and an opening's look at labels, roots and the log.
                Op::Read { uncached: true, .. } => 0,
                Op::Read { length, .. } => *length as u64,
                Op::Write { buffers, .. } => buffers.iter().map(|buffer| buffer.len() as u64).sum(),
                Op::Flush | Op::Discard { .. } | Op::Allocate { .. } => 0,
            });
        }
        let (slot, flush_mark) = (self.slot, matches!(op, Op::Flush).then(|| stage.unflushed.borrow().mark()));
        let mut completion = device.submit(op);
        poll_fn(move |context| {
            if stage.halted.get() {
                return Poll::Pending;
            }
            let result = std::task::ready!(completion.poll_unpin(context));
            if let (Some(mark), Ok(_)) = (flush_mark, &result) {
                stage.unflushed.borrow_mut().flushed(slot, mark);
            }
            let left = stage.fuse.get().map(|left| left.saturating_sub(1));
            stage.fuse.set(left.filter(|&left| left > 0));
            if left == Some(0) {
                stage.trip();
                return Poll::Pending;
            }
            Poll::Ready(result)
        })
        .boxed_local()
    }
}
