//! One process's view of the disks.

use std::cell::Cell;
use std::future::{pending, ready};
use std::rc::Rc;
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, poll_fn};
use holdfast_device::{Completion, Device, Mode, Op, OpenError, Provider};
use twox_hash::XxHash3_64;

use super::Stage;

pub struct Tap {
    stage: Rc<Stage>,
    /// Disks that this process cannot find.
    pub hidden: Vec<String>,
    /// It can open what another process holds, as it could an NBD export.
    pub ignores_locks: bool,
    /// How many writes it has submitted.
    pub writes: Rc<Cell<u64>>,
}

impl Tap {
    pub fn new(stage: Rc<Stage>) -> Self {
        Self { stage, hidden: Vec::new(), ignores_locks: false, writes: Rc::default() }
    }
}

impl Provider for Tap {
    fn open(&self, path: &str, mode: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        let (stage, writes, disk) = (self.stage.clone(), self.writes.clone(), self.stage.disk_at(path));
        let held = stage.open.borrow().get(&disk).filter(|_| self.ignores_locks).and_then(|held| held.upgrade());
        let opening = match held {
            _ if stage.halted.is_raised() => pending().boxed_local(),
            _ if self.hidden.contains(&disk) => ready(Err(OpenError::Absent)).boxed_local(),
            Some(device) => ready(Ok(device)).boxed_local(),
            None => stage.provider.open(&disk, mode),
        };
        async move {
            let inner = opening.await?;
            stage.open.borrow_mut().insert(disk.clone(), Rc::downgrade(&inner));
            Ok(Rc::new(Tapped { inner, disk, stage, writes }) as Rc<dyn Device>)
        }
        .boxed_local()
    }

    fn discard(&self, path: &str) {
        self.stage.discard(path);
    }
}

struct Tapped {
    inner: Rc<dyn Device>,
    disk: String,
    stage: Rc<Stage>,
    writes: Rc<Cell<u64>>,
}

impl Device for Tapped {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn depth(&self) -> usize {
        self.inner.depth()
    }

    fn submit(&self, op: Op) -> Completion {
        let stage = self.stage.clone();
        if stage.halted.is_raised() {
            return pending().boxed_local();
        }
        match &op {
            Op::Read { offset, length } => stage.trace(&self.disk, &[*offset, *length as u64]),
            Op::Write { offset, buffers, durable } => {
                let hash = buffers.iter().fold(0, |hash, buffer| XxHash3_64::oneshot_with_seed(hash, buffer));
                stage.trace(&self.disk, &[*offset, hash, u64::from(*durable)]);
                self.writes.set(self.writes.get() + 1);
            }
            Op::Flush => stage.trace(&self.disk, &[]),
        }
        let mut completion = self.inner.submit(op);
        poll_fn(move |context| {
            if stage.halted.is_raised() {
                return Poll::Pending;
            }
            let result = std::task::ready!(completion.poll_unpin(context));
            let left = stage.fuse.get().map(|left| left.saturating_sub(1));
            stage.fuse.set(left.filter(|&left| left > 0));
            if left == Some(0) {
                stage.halted.set(true);
                return Poll::Pending;
            }
            Poll::Ready(result)
        })
        .boxed_local()
    }
}
