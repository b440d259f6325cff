//! The disk actor: orders one device's requests, retries them, and gives up on a device that cannot be trusted.
//!
//! The actor dies, failing every request it holds, when the device is gone, goes silent, or fails a sync. A link never
//! outlives its actor, so a sync through a link vouches for all earlier writes through it.
//!
//! A time-out blames the range before the disk. When an operation is half-way to its limit, the actor reads the label.
//! If that is answered, or if the same range has timed out before, only the operation fails. A frozen file
//! system answers reads and no write, so a write also needs another write to have been answered in that time.
//!
//! A discard takes effect before every operation on its range that arrives after it.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use holdfast_device::{Device, DeviceError, Op};
use holdfast_format::BLOCK;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::flights::{Flight, FlightId, Flights, Kind};
use super::ownership::{Lease, Loss};
use super::queue::{Merged, Queue};
use super::supervisor::Site;
use crate::protocol::Notice;
use crate::protocol::disk::{DiskError, Message, Outcome, Patience};
use crate::runtime::{Cause, Reply, Scope, Service, answer};

/// Reads and plain writes are tried this often.
const TRIES: u8 = 3;
/// A cached read up to this long is made at once. A longer copy is worth handing to another core.
const INLINE_BYTES: usize = 64 << 10;
/// [`Patience::Long`], in multiples of `io_timeout`.
const LONG_TIMEOUTS: u32 = 12;
/// How often the host is asked whether it still has the disk.
const LOOK_EVERY: Duration = Duration::from_secs(5);

struct Waiter {
    arrived: Instant,
    patience: Patience,
    reply: Reply<Outcome>,
}

struct State {
    device: Rc<dyn Device>,
    queue: Queue<Waiter>,
    /// Operations that wait for a discard of their range.
    held: Vec<Merged<Waiter>>,
    flights: Flights<Waiter>,
    /// Syncs that succeeded beside another that has not ended. The host may report a failure to either of them.
    unconfirmed: Vec<Flight<Waiter>>,
    fences: Vec<Reply<()>>,
}

/// When the label was last read to see whether the disk answers, and when the last such read that was answered began.
#[derive(Clone, Copy, Default)]
struct Probes {
    sent: Option<Instant>,
    answered: Option<Instant>,
    /// When a write was last answered.
    written: Option<Instant>,
}

pub(super) struct Disk {
    site: Rc<Site>,
    scope: Rc<Scope>,
    /// `None` once the actor has died.
    state: RefCell<Option<State>>,
    dispatch_due: Cell<bool>,
    lease: Lease,
    probes: Cell<Probes>,
}

impl Service for Disk {
    type Message = Message;

    fn handle(self: &Rc<Self>, message: Message) {
        match message {
            Message::Io(op, patience, reply) => self.accept(op, patience, reply),
            Message::Prefetch(ranges) => _ = self.with(|state| state.device.prefetch(ranges)),
            Message::Fence(reply) => {
                self.with(|state| {
                    state.queue.clear();
                    state.held.clear();
                    state.fences.push(reply);
                });
                self.dispatch();
            }
            Message::Enlist => {
                self.site.is_member.set(true);
                self.site.set_silent(false);
                self.site.absence.take();
            }
            Message::Eject(why) => self.scope.end(Cause::Faulted(why)),
        }
    }
}

impl Disk {
    pub fn new(site: Rc<Site>, scope: Rc<Scope>, device: Rc<dyn Device>) -> Rc<Self> {
        let queue = Queue::new(site.env.options.tuning.queue_order);
        let (held, unconfirmed, fences) = Default::default();
        let state = State { device, queue, held, flights: Flights::new(), unconfirmed, fences };
        site.is_member.set(false);
        let disk = Rc::new(Self {
            site,
            scope,
            state: RefCell::new(Some(state)),
            dispatch_due: Cell::new(false),
            lease: Lease::default(),
            probes: Cell::default(),
        });
        let dying = disk.clone();
        disk.scope.on_end(move |_| {
            dying.state.take();
            dying.site.stats().queue_depth = 0;
        });
        disk.scope.spawn(disk.clone().keep_looking());
        disk
    }

    /// Notices a disk that goes or grows while nothing is asked of it.
    async fn keep_looking(self: Rc<Self>) {
        loop {
            sleep(LOOK_EVERY).await;
            let Some(look) = self.with(|state| state.device.look()) else { return };
            match look.await {
                Ok(size_bytes) => self.site.size_bytes.set(size_bytes),
                Err(gone @ DeviceError::Gone(_)) => self.scope.end(Cause::Faulted(gone.to_string())),
                Err(DeviceError::Io(_) | DeviceError::Full) => {}
            }
        }
    }

    fn with<T>(&self, change: impl FnOnce(&mut State) -> T) -> Option<T> {
        self.state.borrow_mut().as_mut().map(change)
    }

    pub fn read_now(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> Option<()> {
        let is_read = self.with(|state| state.device.read_now(offset, length, out))?;
        is_read.then(|| self.site.count(&Op::Read { offset, length, uncached: false }))
    }

    fn accept(self: &Rc<Self>, op: Op, patience: Patience, reply: Reply<Outcome>) {
        if let Op::Read { offset, length, uncached: false } = op
            && length <= INLINE_BYTES
            && let mut bytes = Vec::new()
            && self.read_now(offset, length, &mut bytes).is_some()
        {
            return answer(reply, Outcome { result: Ok(bytes.into()), failures: 0, took: None });
        }
        let waiter = Waiter { arrived: Instant::now(), patience, reply };
        if matches!(op, Op::Discard { .. }) {
            self.with(|state| self.launch(state, Merged { op, parts: vec![(0, waiter)] }));
            return;
        }
        self.with(|state| state.queue.push(op, waiter));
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
            for merged in std::mem::take(&mut state.held) {
                self.launch_or_hold(state, merged);
            }
            while state.flights.has_room(state.device.depth().max(1))
                && let Some(merged) = state.queue.pop()
            {
                self.launch_or_hold(state, merged);
            }
            if !state.fences.is_empty() && !state.flights.has(Kind::Write) && !state.flights.has(Kind::Sync) {
                state.fences.drain(..).for_each(|fence| answer(fence, ()));
            }
            self.site.stats().queue_depth = (state.queue.len() + state.flights.len()) as u64;
        });
    }

    fn launch_or_hold(self: &Rc<Self>, state: &mut State, merged: Merged<Waiter>) {
        if state.flights.is_being_discarded(&merged.op) { state.held.push(merged) } else { self.launch(state, merged) }
    }

    fn launch(self: &Rc<Self>, state: &mut State, Merged { op, parts }: Merged<Waiter>) {
        let patience = parts.iter().map(|(_, waiter)| waiter.patience).max().unwrap_or(Patience::Usual);
        let flight = Flight::new(&op, patience, parts);
        if state.flights.is_in_the_way(&flight) {
            return self.finish(flight.parts, Err(DiskError::TimedOut), 0);
        }
        let now = Instant::now();
        if state.flights.len() == 0 {
            self.site.idleness.borrow_mut().wake(now);
        }
        let spun_up_at = self.site.idleness.borrow().spun_up_at(self.site.env.options.io_timeout);
        let began = spun_up_at.map_or(now, |it| it.max(now));
        self.site.count(&op);
        let (kind, id) = (flight.kind, state.flights.launch(flight));
        self.site.see_through(self.clone().fly(state.device.clone(), id, op, kind, began));
    }

    /// Carries one operation to its end, even if the actor dies: the device is opened again only after that.
    /// Its time counts from `began`.
    async fn fly(self: Rc<Self>, device: Rc<dyn Device>, id: FlightId, op: Op, kind: Kind, began: Instant) {
        let (mut tries, limit) = (pin!(self.attempt(&device, id, op, kind)), self.site.env.options.io_timeout);
        let landing = match timeout_at(began + limit / 2, &mut tries).await {
            Ok(landing) => landing,
            Err(_) => tokio::select! {
                biased;
                landing = &mut tries => landing,
                () = Box::pin(self.watch(id, kind, limit)) => tries.await,
            },
        };
        self.site.idleness.borrow_mut().answered(Instant::now());
        if let Some((result, failures)) = landing {
            self.scope.guard(|| self.land(id, result, failures));
        }
    }

    /// Yields the result and how many tries failed, unless the actor dies before there is one.
    async fn attempt(
        self: &Rc<Self>,
        device: &Rc<dyn Device>,
        id: FlightId,
        op: Op,
        kind: Kind,
    ) -> Option<(Result<Bytes, DeviceError>, u8)> {
        if matches!(op, Op::Write { .. } | Op::Discard { .. }) && self.scope.is_alive() {
            if !self.lease.holds(&self.site) {
                self.check_owner(&**device).await;
            } else if self.lease.is_due_early(&self.site) {
                let (disk, device) = (self.clone(), device.clone());
                self.site.see_through(async move { disk.check_owner(&*device).await });
            }
        }
        let mut failures = 0;
        while self.scope.is_alive() {
            let result = device.submit(op.clone()).await;
            if matches!(op, Op::Write { .. }) {
                self.probes.update(|probes| Probes { written: Some(Instant::now()), ..probes });
                if result.is_ok() {
                    self.lease.wrote(&op);
                }
            }
            let has_failed = matches!(result, Err(DeviceError::Io(_)));
            failures += u8::from(has_failed);
            let is_wanted = || self.with(|state| state.flights.get(id).is_some_and(|it| !it.parts.is_empty()));
            if !has_failed || kind == Kind::Sync || failures == TRIES || is_wanted() != Some(true) {
                return Some((result, failures));
            }
        }
        None
    }

    /// Deals with an operation that has taken half of `limit`, for as long as it is not answered.
    async fn watch(self: &Rc<Self>, id: FlightId, kind: Kind, limit: Duration) {
        let began = Instant::now() - limit / 2;
        for (patience, limit) in [(Patience::Usual, limit), (Patience::Long, limit.saturating_mul(LONG_TIMEOUTS))] {
            sleep_until(began + limit - self.site.env.options.io_timeout / 2).await;
            let asked = self.probe();
            sleep_until(began + limit).await;
            let Probes { answered, written, .. } = self.probes.get();
            let takes_writes = written >= Some(began + limit / 8);
            let takes_reads = asked.is_some() && answered >= asked;
            let is_answering = takes_reads && (kind == Kind::Read || takes_writes);
            if self.scope.guard(|| self.time_out(id, patience, is_answering)) == Some(true) {
                let is_awake = takes_reads && !self.site.idleness.borrow().follows_pause();
                let why = format!("it did not answer within {limit:?}");
                self.scope.end(if is_awake { Cause::Stalled(why) } else { Cause::Silent(why) });
            }
            self.scope.guard(|| self.dispatch());
        }
    }

    /// Reads the label, unless that has only just been done. Yields when that read began.
    fn probe(self: &Rc<Self>) -> Option<Instant> {
        let (device, now) = (self.with(|state| state.device.clone())?, Instant::now());
        let recent = self.probes.get().sent.filter(|&sent| now - sent < self.site.env.options.io_timeout / 4);
        if recent.is_none() {
            self.probes.update(|probes| Probes { sent: Some(now), ..probes });
            let disk = self.clone();
            self.site.see_through(async move {
                let _ = device.submit(Op::Read { offset: 0, length: BLOCK, uncached: true }).await;
                disk.probes.update(|probes| Probes { answered: probes.answered.max(Some(now)), ..probes });
            });
        }
        recent.or(Some(now))
    }

    /// An operation has outlasted this much patience. Says whether the disk is to blame.
    fn time_out(self: &Rc<Self>, id: FlightId, outlasted: Patience, is_answering: bool) -> bool {
        let is_disk_to_blame = self.with(|state| {
            let (may_be_retry, flight) =
                (self.site.is_member.get() && !self.site.idleness.borrow().follows_pause(), state.flights.get(id)?);
            flight.outlasted = Some(outlasted);
            if flight.patience > outlasted {
                return None;
            }
            let is_range_to_blame = match (flight.kind, outlasted) {
                (Kind::Sync, _) => false,
                // A drive that is busy with a bad sector may answer nothing else meanwhile.
                (_, Patience::Usual) => is_answering || (may_be_retry && self.site.has_timed_out_before(&flight.bytes)),
                (Kind::Read, Patience::Long) => is_answering,
                // A recovery must wait for every write, so one that never ends has to take its disk out.
                (Kind::Write, Patience::Long) => false,
            };
            if is_range_to_blame {
                self.finish(std::mem::take(&mut flight.parts), Err(DiskError::TimedOut), 1);
            }
            Some(!is_range_to_blame || state.flights.is_clogged())
        });
        is_disk_to_blame == Some(Some(true))
    }

    async fn check_owner(&self, device: &dyn Device) {
        match self.lease.renew(&self.site, device).await {
            Ok(()) => {}
            Err(Loss::Fenced) => {
                self.site.env.notify(Notice::Fenced);
                self.scope.end(Cause::Closed);
            }
            Err(Loss::Reused(what)) => {
                self.scope.end(Cause::Faulted(format!("it has been put to another use, and holds {what}")));
            }
            Err(Loss::Wiped) => self.scope.end(Cause::Faulted("its label has been overwritten".to_owned())),
        }
    }

    fn land(self: &Rc<Self>, id: FlightId, result: Result<Bytes, DeviceError>, failures: u8) {
        let Some(flight) = self.with(|state| state.flights.land(id)).flatten() else { return };
        match result {
            Ok(_) if flight.kind == Kind::Sync => {
                let confirmed = self.with(|state| {
                    state.unconfirmed.push(flight);
                    if state.flights.has(Kind::Sync) { Vec::new() } else { std::mem::take(&mut state.unconfirmed) }
                });
                for flight in confirmed.unwrap_or_default() {
                    self.finish(flight.parts, Ok(Bytes::new()), 0);
                }
            }
            Ok(bytes) => self.finish(flight.parts, Ok(bytes), failures),
            Err(DeviceError::Full) if flight.kind != Kind::Sync => self.finish(flight.parts, Err(DiskError::Full), 0),
            Err(DeviceError::Full) => {
                let unconfirmed = self.with(|state| std::mem::take(&mut state.unconfirmed)).unwrap_or_default();
                for flight in [flight].into_iter().chain(unconfirmed) {
                    self.finish(flight.parts, Err(DiskError::Full), 0);
                }
            }
            Err(DeviceError::Io(why)) if flight.kind != Kind::Sync => {
                tracing::debug!(disk = self.site.spec.name, "{why}");
                self.finish(flight.parts, Err(DiskError::Io), failures);
            }
            Err(error) => {
                self.finish(flight.parts, Err(DiskError::Offline), failures);
                self.scope.end(match error {
                    // Before the pool counts on the disk, that does not count against it.
                    DeviceError::Io(why) if self.site.is_member.get() => {
                        Cause::FailedSync(format!("a sync failed: {why}"))
                    }
                    DeviceError::Io(why) => Cause::Faulted(format!("a sync failed: {why}")),
                    gone => Cause::Faulted(gone.to_string()),
                });
            }
        }
        self.dispatch();
    }

    fn finish(&self, parts: Vec<(usize, Waiter)>, mut result: Result<Bytes, DiskError>, mut failures: u8) {
        let is_merged = parts.len() > 1;
        for (length, waiter) in parts {
            let took = waiter.arrived.elapsed();
            self.site.stats().wait.record(took);
            let part = result.as_mut().map(|bytes| bytes.split_to(length.min(bytes.len()))).map_err(|error| *error);
            // A block that was asked for alone may be cached as it is, and must not keep its neighbours alive.
            let part = part.map(|it| if is_merged && it.len() == BLOCK { Bytes::copy_from_slice(&it) } else { it });
            answer(waiter.reply, Outcome { result: part, failures: std::mem::take(&mut failures), took: Some(took) });
        }
    }
}
