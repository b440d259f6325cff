//! The disk actor: orders one device's requests, retries them, and gives up on a device that cannot be trusted.
//!
//! The actor dies, failing every request it holds, when the device is gone, stays silent for `io_timeout`, or fails
//! a sync. A [`Link`] never outlives its actor, so a sync through a link vouches for all earlier writes through it.

mod bay;
mod link;
mod queue;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

pub(crate) use bay::{Bay, BayId, Shelf};
use bytes::Bytes;
use holdfast_device::{Device, DeviceError, Op};
use holdfast_format::{BLOCK, Label, OwnerStamp};
pub(crate) use link::{DiskError, Link, Outcome};
use queue::{Merged, Queue, span};
use tokio::time::Instant;

use crate::keeper::Notice;
use crate::runtime::{Cause, Reply, Scope, Service, answer};

/// Reads and plain writes are tried this often.
const TRIES: u8 = 3;
/// A cached read up to this long is made at once. A longer copy is worth handing to another core.
const INLINE_BYTES: usize = 64 << 10;
/// A write checks the owner stamp if no check began within this time.
pub(crate) const LEASE: Duration = Duration::from_millis(200);

pub(crate) enum Message {
    Io(Op, Reply<Outcome>),
    /// These bytes are likely to be read soon.
    Prefetch(Vec<Range<u64>>),
    /// Drops the queued requests, and answers when those in flight have ended.
    Fence(Reply<()>),
    /// The pool counts on this disk from now on.
    Enlist,
    Eject(String),
}

struct Waiter {
    arrived: Instant,
    reply: Reply<Outcome>,
}

struct Flight {
    parts: Vec<(usize, Waiter)>,
    is_sync: bool,
}

struct State {
    device: Rc<dyn Device>,
    queue: Queue<Waiter>,
    flights: BTreeMap<u64, Flight>,
    launched: u64,
    /// Syncs that succeeded beside another that has not ended. The host may report a failure to either of them.
    unconfirmed: Vec<Flight>,
    fences: Vec<Reply<()>>,
}

pub(crate) struct Disk {
    bay: Rc<Bay>,
    scope: Rc<Scope>,
    /// `None` once the actor has died.
    state: RefCell<Option<State>>,
    dispatch_due: Cell<bool>,
    /// When the owner stamp was last read, by the clock that stops in a suspend and by the one that does not.
    owner_checked: Cell<Option<(Instant, SystemTime)>>,
    /// The pool has counted on it.
    has_served: Cell<bool>,
}

impl Service for Disk {
    type Message = Message;

    fn handle(self: &Rc<Self>, message: Message) {
        match message {
            Message::Io(op, reply) => self.accept(op, reply),
            Message::Prefetch(ranges) => _ = self.with(|state| state.device.prefetch(ranges)),
            Message::Fence(reply) => {
                self.with(|state| {
                    state.queue.clear();
                    state.fences.push(reply);
                });
                self.dispatch();
            }
            Message::Enlist => self.has_served.set(true),
            Message::Eject(why) => self.scope.end(Cause::Faulted(why)),
        }
    }
}

impl Disk {
    fn new(bay: Rc<Bay>, scope: Rc<Scope>, device: Rc<dyn Device>) -> Rc<Self> {
        let queue = Queue::new(bay.env.options.tuning.queue_order);
        let state =
            State { device, queue, flights: BTreeMap::new(), launched: 0, unconfirmed: Vec::new(), fences: Vec::new() };
        let disk = Rc::new(Self {
            bay,
            scope,
            state: RefCell::new(Some(state)),
            dispatch_due: Cell::new(false),
            owner_checked: Cell::new(None),
            has_served: Cell::new(false),
        });
        let dying = disk.clone();
        disk.scope.on_end(move |_| {
            dying.state.take();
            dying.bay.stats().queue_depth = 0;
        });
        disk
    }

    fn with<T>(&self, change: impl FnOnce(&mut State) -> T) -> Option<T> {
        self.state.borrow_mut().as_mut().map(change)
    }

    fn read_now(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> Option<()> {
        let is_read = self.with(|state| state.device.read_now(offset, length, out))?;
        is_read.then(|| self.bay.count(&Op::Read { offset, length, uncached: false }))
    }

    fn accept(self: &Rc<Self>, op: Op, reply: Reply<Outcome>) {
        if let Op::Read { offset, length, uncached: false } = op
            && length <= INLINE_BYTES
            && let mut bytes = Vec::new()
            && self.read_now(offset, length, &mut bytes).is_some()
        {
            return answer(reply, Outcome { result: Ok(bytes.into()), failures: 0 });
        }
        self.with(|state| state.queue.push(op, Waiter { arrived: Instant::now(), reply }));
        // Dispatching after the mailbox is empty lets the requests in it be sorted and merged.
        if !self.dispatch_due.replace(true) {
            let disk = self.clone();
            self.scope.spawn(async move {
                disk.dispatch_due.set(false);
                disk.dispatch();
            });
        }
    }

    fn dispatch(self: &Rc<Self>) {
        self.with(|state| {
            while state.flights.len() < state.device.depth().max(1)
                && let Some(Merged { op, parts }) = state.queue.pop()
            {
                let is_sync = matches!(op, Op::Flush | Op::Write { durable: true, .. });
                state.launched += 1;
                state.flights.insert(state.launched, Flight { parts, is_sync });
                self.bay.count(&op);
                self.bay.fly(self.clone().fly(state.device.clone(), state.launched, op, is_sync));
            }
            if state.flights.is_empty() {
                state.fences.drain(..).for_each(|fence| answer(fence, ()));
            }
            self.bay.stats().queue_depth = (state.queue.len() + state.flights.len()) as u64;
        });
    }

    /// Carries one operation to its end, even if the actor dies: the bay reopens the device only after that.
    async fn fly(self: Rc<Self>, device: Rc<dyn Device>, id: u64, op: Op, is_sync: bool) {
        if matches!(op, Op::Write { .. }) {
            self.check_owner(&*device).await;
        }
        let mut failures = 0;
        while self.scope.is_alive() {
            let result = self.submit(&*device, op.clone()).await;
            let failed = matches!(result, Err(DeviceError::Io(_)));
            failures += u8::from(failed);
            if !failed || is_sync || failures == TRIES {
                self.scope.guard(|| self.land(id, result, failures));
                return;
            }
        }
    }

    async fn submit(&self, device: &dyn Device, op: Op) -> Result<Bytes, DeviceError> {
        let (mut completion, limit) = (device.submit(op), self.bay.env.options.io_timeout);
        if let Ok(result) = tokio::time::timeout(limit, &mut completion).await {
            return result;
        }
        self.lapse(format!("it did not answer within {limit:?}"));
        completion.await
    }

    /// Dies of a time-out or a failed sync. Before the pool counts on the disk, that is only a probe that failed.
    fn lapse(&self, why: String) {
        if self.scope.is_alive() && self.has_served.get() {
            self.bay.note_lapse();
        }
        self.scope.end(Cause::Faulted(why));
    }

    /// Stops this process from writing if another has opened the pool while it was frozen.
    async fn check_owner(&self, device: &dyn Device) {
        let env = &self.bay.env;
        let Some((pool, ours)) = env.memory().claim else { return };
        // A seeded run is simulated, and must not depend on the wall clock.
        let is_fresh = |(at, wall): (Instant, SystemTime)| {
            at.elapsed() < LEASE && (env.options.seed.is_some() || wall.elapsed().is_ok_and(|it| it < LEASE))
        };
        if !self.scope.is_alive() || self.owner_checked.get().is_some_and(is_fresh) {
            return;
        }
        let began = (Instant::now(), SystemTime::now());
        let Ok(block) =
            self.submit(device, Op::Read { offset: Label::STAMP_OFFSET, length: BLOCK, uncached: false }).await
        else {
            return;
        };
        self.owner_checked.set(Some(began));
        if OwnerStamp::decode(&block, pool).is_ok_and(|found| found.supersedes(&ours)) {
            env.notify(Notice::Usurped);
            self.scope.end(Cause::Closed);
        }
    }

    fn land(self: &Rc<Self>, id: u64, result: Result<Bytes, DeviceError>, failures: u8) {
        let Some(flight) = self.with(|state| state.flights.remove(&id)).flatten() else { return };
        match result {
            Ok(_) if flight.is_sync => {
                let confirmed = self.with(|state| {
                    state.unconfirmed.push(flight);
                    let alone = !state.flights.values().any(|other| other.is_sync);
                    if alone { std::mem::take(&mut state.unconfirmed) } else { Vec::new() }
                });
                confirmed.into_iter().flatten().for_each(|flight| self.finish(flight, Ok(Bytes::new()), 0));
            }
            Ok(bytes) => self.finish(flight, Ok(bytes), failures),
            Err(DeviceError::Full) => {
                let doubtful = self.with(|state| std::mem::take(&mut state.unconfirmed)).into_iter().flatten();
                [flight].into_iter().chain(doubtful).for_each(|flight| self.finish(flight, Err(DiskError::Full), 0));
            }
            Err(DeviceError::Io(why)) if !flight.is_sync => {
                tracing::debug!(disk = self.bay.spec.name, "{why}");
                self.finish(flight, Err(DiskError::Io), failures);
            }
            Err(error) => {
                self.finish(flight, Err(DiskError::Offline), failures);
                match error {
                    DeviceError::Io(why) => self.lapse(format!("a sync failed: {why}")),
                    gone => self.scope.end(Cause::Faulted(gone.to_string())),
                }
            }
        }
        self.dispatch();
    }

    fn finish(&self, flight: Flight, mut result: Result<Bytes, DiskError>, mut failures: u8) {
        let is_merged = flight.parts.len() > 1;
        for (length, waiter) in flight.parts {
            self.bay.stats().wait.record(waiter.arrived.elapsed());
            let part = result.as_mut().map(|bytes| bytes.split_to(length.min(bytes.len()))).map_err(|error| *error);
            // A block that was asked for alone may be cached as it is, and must not keep its neighbours alive.
            let part = part.map(|it| if is_merged && it.len() == BLOCK { Bytes::copy_from_slice(&it) } else { it });
            answer(waiter.reply, Outcome { result: part, failures: std::mem::take(&mut failures) });
        }
    }
}
