//! A provider whose disks misbehave on request.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{BLOCK, FaultId, FaultKind, Faults, SECTOR};
use crate::{Completion, Device, DeviceError, Mode, Op, OpenError, Provider, Traits};

type FlushHook = Rc<dyn Fn(&str)>;
type MissHook = Rc<dyn Fn(&str, Range<u64>)>;
type AllocationHook = Rc<dyn Fn(&str, Range<u64>) -> u64>;

/// Wraps any provider, and applies [`Faults`] to the disks that it opens.
pub struct FaultyProvider {
    inner: Rc<dyn Provider>,
    faults: Faults,
    on_failed_flush: Option<FlushHook>,
    on_missed_write: MissHook,
    allocated: AllocationHook,
}

impl FaultyProvider {
    pub fn new(inner: Rc<dyn Provider>, faults: Faults) -> Self {
        Self { inner, faults, on_failed_flush: None, on_missed_write: Rc::new(|_, _| ()), allocated: Rc::new(|_, _| 0) }
    }

    /// `hook` yields how many of some bytes of a disk take space on its host. Without it none do, and
    /// [`FaultKind::HostFills`] fails every write.
    pub fn with_allocation(self, hook: impl Fn(&str, Range<u64>) -> u64 + 'static) -> Self {
        Self { allocated: Rc::new(hook), ..self }
    }

    /// Tells `hook` the location of each disk whose flush is made to fail, so that it can lose the unflushed writes.
    pub fn on_failed_flush(self, hook: impl Fn(&str) + 'static) -> Self {
        Self { on_failed_flush: Some(Rc::new(hook)), ..self }
    }

    /// Tells `hook` the disk and the bytes of each write that is acknowledged and does not reach them.
    pub fn on_missed_write(self, hook: impl Fn(&str, Range<u64>) + 'static) -> Self {
        Self { on_missed_write: Rc::new(hook), ..self }
    }
}

impl Provider for FaultyProvider {
    fn open(&self, location: &str, mode: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        let opened_at = self.faults.next_id();
        if let Some(kind) = self.faults.strike_open(location) {
            let error = if kind == FaultKind::Die { OpenError::Failed(injected(kind)) } else { OpenError::Absent };
            return std::future::ready(Err(error)).boxed_local();
        }
        let opening = self.inner.open(location, mode);
        let (location, faults, on_failed_flush) = (location.into(), self.faults.clone(), self.on_failed_flush.clone());
        let (on_missed_write, allocated) = (self.on_missed_write.clone(), self.allocated.clone());
        async move {
            let disk = Disk {
                inner: opening.await?,
                location,
                faults,
                opened_at,
                on_failed_flush,
                on_missed_write,
                allocated,
            };
            Ok(Rc::new(FaultyDevice(Rc::new(disk))) as Rc<dyn Device>)
        }
        .boxed_local()
    }

    fn undo_create(&self, location: &str) -> LocalBoxFuture<'static, ()> {
        self.inner.undo_create(location)
    }

    fn closed(&self, location: &str) -> LocalBoxFuture<'static, ()> {
        self.inner.closed(location)
    }
}

struct Disk {
    inner: Rc<dyn Device>,
    location: String,
    faults: Faults,
    opened_at: FaultId,
    on_failed_flush: Option<FlushHook>,
    on_missed_write: MissHook,
    allocated: AllocationHook,
}

struct FaultyDevice(Rc<Disk>);

impl Device for FaultyDevice {
    fn size(&self) -> u64 {
        self.0.inner.size()
    }

    fn depth(&self) -> usize {
        self.0.inner.depth()
    }

    fn traits(&self) -> Traits {
        self.0.inner.traits()
    }

    fn look(&self) -> LocalBoxFuture<'static, Result<u64, DeviceError>> {
        match self.0.check_present() {
            Ok(()) => self.0.inner.look(),
            Err(error) => std::future::ready(Err(error)).boxed_local(),
        }
    }

    fn submit(&self, op: Op) -> Completion {
        let disk = self.0.clone();
        if let Err(error) = disk.check_present() {
            return std::future::ready(Err(error)).boxed_local();
        }
        let strike = disk.faults.strike(&disk.location, &op, |bytes| (disk.allocated)(&disk.location, bytes));
        if strike.hang.is_none() && strike.delay.is_zero() && strike.outcome.is_none() {
            return disk.pass(op);
        }
        async move {
            if let Some(hang) = strike.hang {
                disk.faults.outlast(hang).await;
            }
            if !strike.delay.is_zero() {
                tokio::time::sleep(strike.delay).await;
            }
            disk.check_present()?;
            match strike.outcome {
                Some((kind, seed)) => disk.misbehave(kind, op, ChaCha8Rng::seed_from_u64(seed)).await,
                None => disk.pass(op).await,
            }
        }
        .boxed_local()
    }
}

impl Disk {
    fn check_present(&self) -> Result<(), DeviceError> {
        let vanished = self.faults.strike_vanished(&self.location, self.opened_at);
        if vanished { Err(DeviceError::Gone(injected(FaultKind::Vanish))) } else { Ok(()) }
    }

    /// Does the operation as asked.
    fn pass(self: Rc<Self>, op: Op) -> Completion {
        let bytes = op.span().filter(|_| !matches!(op, Op::Allocate { .. }));
        let is_read = matches!(op, Op::Read { .. });
        let completion = self.inner.submit(op);
        async move {
            let data = completion.await?;
            self.check_present()?;
            match bytes {
                Some(bytes) if is_read => return Ok(self.faults.spoil(&self.location, bytes.start, data)),
                Some(bytes) => self.faults.rewritten(&self.location, &bytes),
                None => {}
            }
            Ok(data)
        }
        .boxed_local()
    }

    async fn misbehave(self: Rc<Self>, kind: FaultKind, op: Op, mut rng: ChaCha8Rng) -> Result<Bytes, DeviceError> {
        let bytes = op.span().unwrap_or_default();
        let error = DeviceError::Io(injected(kind));
        if matches!(kind, FaultKind::LostWrite | FaultKind::MisdirectedWrite) {
            (self.on_missed_write)(&self.location, bytes.clone());
        }
        match (kind, op) {
            (FaultKind::LostWrite, _) => Ok(Bytes::new()),
            (FaultKind::HostFull, _) => Err(DeviceError::Full),
            (FaultKind::MisdirectedWrite, Op::Write { buffers, durable, .. }) => {
                match self.elsewhere(&bytes, &mut rng) {
                    Some(offset) => self.pass(Op::Write { offset, buffers, durable, uncached: false }).await,
                    None => Ok(Bytes::new()),
                }
            }
            (FaultKind::TornWrite, Op::Write { offset, buffers, durable, .. }) => {
                self.tear(offset, &buffers, durable, &mut rng).await
            }
            (FaultKind::WriteError, Op::Write { offset, buffers, .. }) if rng.random() => {
                self.tear(offset, &buffers, false, &mut rng).await.and(Err(error))
            }
            (FaultKind::FlushError, _) => {
                if let Some(hook) = &self.on_failed_flush {
                    hook(&self.location);
                }
                Err(error)
            }
            _ => Err(error),
        }
    }

    /// Another place for a write. It is near the right one, where other data is likely to lie.
    fn elsewhere(&self, bytes: &Range<u64>, rng: &mut ChaCha8Rng) -> Option<u64> {
        let distance = rng.random_range(1..=64) * BLOCK as u64;
        let before = bytes.start.checked_sub(distance);
        let after = (bytes.end + distance <= self.inner.size()).then_some(bytes.start + distance);
        if rng.random_ratio(3, 4) { before.or(after) } else { after.or(before) }
    }

    /// Writes the sectors on one side of a random boundary.
    async fn tear(
        &self,
        offset: u64,
        buffers: &[Bytes],
        durable: bool,
        rng: &mut ChaCha8Rng,
    ) -> Result<Bytes, DeviceError> {
        let mut data = buffers.concat();
        let old = self.inner.submit(Op::Read { offset, length: data.len(), uncached: false }).await?;
        let boundary = (rng.random_range(1..(data.len() / SECTOR).max(2)) * SECTOR).min(data.len());
        let missed = if rng.random() { 0..boundary } else { boundary..data.len() };
        data[missed.clone()].copy_from_slice(&old[missed]);
        self.inner.submit(Op::Write { offset, buffers: vec![data.into()], durable, uncached: false }).await
    }
}

fn injected(kind: FaultKind) -> String {
    format!("injected fault `{kind}`")
}
