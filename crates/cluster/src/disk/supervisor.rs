//! The supervisor of one location. It opens the device there, and opens it again after each death of its actor.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use holdfast_device::{Device, Mode, Op, OpenError, Provider};
use holdfast_format::{OwnerStamp, PoolId};
use holdfast_pool::members::LinkId;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::actor::Disk;
use super::flights::overlap;
use super::idleness::Idleness;
use crate::api::{DiskSpec, DiskStats};
use crate::protocol::disk::{Departure, Ending, Link, Message};
use crate::protocol::parity::PathReport;
use crate::protocol::{Env, Notice};
use crate::runtime::{Cause, Peer, Scope};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
/// The longest wait for a disk that is absent, was killed, or holds up the pool.
const EAGER_BACKOFF: Duration = Duration::from_secs(1);
/// The longest wait for a disk that keeps failing. One that lasts this long starts afresh.
const LAST_BACKOFF: Duration = Duration::from_secs(30);
/// The least that the host is given to close a device.
const CLOSING: Duration = Duration::from_secs(1);
const TIMED_OUT_RANGES_KEPT: usize = 16;

/// What outlives the actors at one location. The supervisor holds it, and lends it to each of them in turn.
pub(super) struct Site {
    pub spec: DiskSpec,
    pub env: Rc<Env>,
    /// This process's claim on the pool, once it has made one.
    pub claim: Cell<Option<(PoolId, OwnerStamp)>>,
    /// Why the disk was last of no use. It stands until the pool takes the disk back.
    pub absence: RefCell<Option<OpenError>>,
    /// The pool counts on the disk's present actor.
    pub is_member: Cell<bool>,
    /// The disk has stopped answering, and has been neither taken back nor found to be gone.
    is_silent: Cell<bool>,
    /// As of the last look.
    pub size_bytes: Cell<u64>,
    pub idleness: RefCell<Idleness>,
    timed_out: RefCell<VecDeque<Range<u64>>>,
    /// Holds the supervising task and the operations in flight.
    scope: Rc<Scope>,
    in_flight: Cell<usize>,
    landed: Notify,
    stats: RefCell<DiskStats>,
}

impl Site {
    pub fn stats(&self) -> RefMut<'_, DiskStats> {
        self.stats.borrow_mut()
    }

    pub fn count(&self, op: &Op) {
        let (stats, bytes) = (&mut *self.stats(), op.span().map_or(0, |bytes| bytes.end - bytes.start));
        match op {
            Op::Read { .. } => (stats.reads, stats.read_bytes) = (stats.reads + 1, stats.read_bytes + bytes),
            Op::Write { .. } => (stats.writes, stats.written_bytes) = (stats.writes + 1, stats.written_bytes + bytes),
            Op::Flush => stats.flushes += 1,
            Op::Discard { .. } | Op::Allocate { .. } => {}
        }
    }

    pub fn set_silent(&self, is_silent: bool) {
        if self.is_silent.replace(is_silent) != is_silent {
            self.env.count_silence(is_silent);
        }
    }

    /// Remembers a range that has timed out, and says whether a part of it had done so before.
    pub fn has_timed_out_before(&self, bytes: &Range<u64>) -> bool {
        let mut ranges = self.timed_out.borrow_mut();
        let is_known = ranges.iter().any(|known| overlap(known, bytes));
        if !is_known {
            ranges.truncate(TIMED_OUT_RANGES_KEPT - 1);
            ranges.push_front(bytes.clone());
        }
        is_known
    }

    /// Runs an operation to its end, whatever becomes of the actor that started it.
    pub fn see_through(self: &Rc<Self>, operation: impl Future<Output = ()> + 'static) {
        self.in_flight.update(|count| count + 1);
        let site = self.clone();
        self.scope.spawn(async move {
            operation.await;
            site.in_flight.update(|count| count - 1);
            site.landed.notify_waiters();
        });
    }

    async fn drained(&self) {
        while self.in_flight.get() > 0 {
            self.landed.notified().await;
        }
    }
}

struct Running {
    link: Link,
    actor: Peer<Message, Disk>,
}

pub(crate) struct DiskSupervisor {
    pub(super) site: Rc<Site>,
    provider: Rc<dyn Provider>,
    /// The last link id that any disk was given.
    last_link: Rc<Cell<u64>>,
    running: RefCell<Option<Running>>,
    /// It counts among the disks whose blocks the host does not cache.
    is_uncached: Cell<bool>,
    /// It counts among the disks that seek.
    rotates: Cell<bool>,
    /// The pool cannot write, and this disk may be what it lacks.
    pub(super) is_urgent: Cell<bool>,
}

impl DiskSupervisor {
    pub(super) fn new(env: Rc<Env>, spec: DiskSpec, provider: Rc<dyn Provider>, last_link: Rc<Cell<u64>>) -> Self {
        let stats = DiskStats { name: spec.name.clone(), path: spec.location.clone(), ..Default::default() };
        let site = Site {
            spec,
            env,
            claim: Cell::default(),
            absence: RefCell::default(),
            is_member: Cell::new(false),
            is_silent: Cell::new(false),
            size_bytes: Cell::new(0),
            idleness: RefCell::new(Idleness::new(Instant::now())),
            timed_out: RefCell::default(),
            scope: Scope::new(),
            in_flight: Cell::new(0),
            landed: Notify::new(),
            stats: RefCell::new(stats),
        };
        let (running, is_uncached, rotates, is_urgent) = Default::default();
        Self { site: Rc::new(site), provider, last_link, running, is_uncached, rotates, is_urgent }
    }

    pub fn spec(&self) -> &DiskSpec {
        &self.site.spec
    }

    pub fn link(&self) -> Option<Link> {
        self.running.borrow().as_ref().map(|running| running.link.clone())
    }

    /// Why the disk was last of no use, unless the pool has taken it back since.
    pub fn absence(&self) -> Option<OpenError> {
        let ejected = self.link().and_then(|link| Some(OpenError::Failed(link.ending()?.why.clone())));
        ejected.or_else(|| self.site.absence.borrow().clone())
    }

    pub fn report(&self) -> PathReport {
        let sector_bytes = self.link().map_or(0, |link| link.traits.sector_bytes);
        PathReport {
            absence: self.absence().map(|why| why.to_string()),
            size_bytes: self.site.size_bytes.get(),
            sector_bytes,
        }
    }

    pub fn stats(&self) -> DiskStats {
        self.site.stats().clone()
    }

    pub(super) fn actor(&self, link: LinkId) -> Option<Peer<Message, Disk>> {
        self.running.borrow().as_ref().filter(|running| running.link.id == link).map(|running| running.actor.clone())
    }

    /// Opens the device and starts its actor. Yields the actor's end.
    pub(super) async fn open(self: &Rc<Self>, mode: Mode) -> Option<oneshot::Receiver<Cause>> {
        let limit = self.site.env.options.io_timeout;
        let opened = tokio::time::timeout(limit, self.provider.open(&self.site.spec.location, mode)).await;
        if !matches!(opened, Ok(Ok(_))) {
            self.site.set_silent(opened.is_err());
        }
        match opened.unwrap_or_else(|_| Err(OpenError::Failed(format!("it did not answer within {limit:?}")))) {
            Ok(device) => Some(self.run(device)),
            Err(error) => {
                self.site.absence.replace(Some(error));
                None
            }
        }
    }

    fn run(self: &Rc<Self>, device: Rc<dyn Device>) -> oneshot::Receiver<Cause> {
        let (scope, size_bytes, traits) = (Scope::new(), device.size(), device.traits());
        self.site.size_bytes.set(size_bytes);
        self.count_as(!device.is_cached(), traits.rotates);
        let disk = Disk::new(self.site.clone(), scope.clone(), device);
        let actor = Peer::start(disk.clone(), disk, &scope);
        self.last_link.update(|last| last + 1);
        let link =
            Link::new(LinkId(self.last_link.get()), self.spec().location.clone(), size_bytes, traits, actor.mailbox());
        self.running.replace(Some(Running { link: link.clone(), actor }));
        let (supervisor, (ended, end)) = (self.clone(), oneshot::channel());
        scope.on_end(move |cause| {
            let site = &supervisor.site;
            supervisor.running.take();
            site.absence.replace(Some(OpenError::Failed(cause.to_string())));
            let how = match cause {
                Cause::Silent(_) => Departure::Silence,
                Cause::Stalled(_) => Departure::Stall,
                Cause::FailedSync(_) => Departure::FailedSync,
                _ => Departure::Other,
            };
            site.set_silent(how.is_silent());
            link.set_ending(Ending { why: cause.to_string(), how });
            site.env.stats().actor_deaths += u64::from(matches!(cause, Cause::Killed | Cause::Panicked));
            site.env.notify(Notice::DiskDown(link));
            let _ = ended.send(cause.clone());
        });
        end
    }

    fn count_as(&self, is_uncached: bool, rotates: bool) {
        let env = &self.site.env;
        for (own, all, is) in
            [(&self.is_uncached, &env.uncached_disks, is_uncached), (&self.rotates, &env.rotating_disks, rotates)]
        {
            all.set(all.get() + usize::from(is) - usize::from(own.replace(is)));
        }
    }

    /// Opens the device again after `end`, or soon if it is not open, and so on for ever.
    pub(super) fn supervise(self: &Rc<Self>, end: Option<oneshot::Receiver<Cause>>) {
        self.site.scope.spawn(self.clone().reopen_forever(end));
    }

    async fn reopen_forever(self: Rc<Self>, mut end: Option<oneshot::Receiver<Cause>>) {
        let mode = if self.site.env.options.read_only { Mode::Read } else { Mode::Write };
        let mut backoff = FIRST_BACKOFF;
        loop {
            let began = Instant::now();
            let cause = if let Some(end) = end { end.await.ok() } else { None };
            // A disk that was only spinning up is opened again at once, before it falls asleep.
            let was_waking = matches!(cause, Some(Cause::Silent(_) | Cause::Stalled(_)))
                && self.site.idleness.borrow().follows_pause();
            if was_waking || began.elapsed() > LAST_BACKOFF {
                backoff = FIRST_BACKOFF;
            }
            // A write that is still in flight could otherwise land on space that has been used again.
            self.site.drained().await;
            if !matches!(cause, Some(Cause::Faulted(_) | Cause::FailedSync(_) | Cause::Silent(_) | Cause::Stalled(_))) {
                backoff = backoff.min(EAGER_BACKOFF);
            }
            let due = Instant::now() + backoff;
            loop {
                tokio::time::sleep_until(due.min(Instant::now() + EAGER_BACKOFF)).await;
                if Instant::now() >= due || self.is_urgent.get() {
                    break;
                }
            }
            backoff = (backoff * 2).min(LAST_BACKOFF);
            end = self.open(mode).await;
            if let Some(link) = self.link() {
                self.site.env.notify(Notice::DiskUp(link));
            }
        }
    }

    /// Releases the device for good, after giving the operations in flight `patience` to end.
    pub(super) async fn close(&self, patience: Duration) {
        let stop = || self.running.take().map(|running| running.actor.scope().end(Cause::Closed)).is_some();
        if stop() && !patience.is_zero() {
            let _ = tokio::time::timeout(patience, self.site.drained()).await;
        }
        // The device may have been opened again during the wait.
        stop();
        self.count_as(false, false);
        self.site.set_silent(false);
        self.site.scope.end(Cause::Closed);
        // The aborted tasks drop the device when they are next scheduled.
        tokio::task::yield_now().await;
        let _ = tokio::time::timeout(patience.max(CLOSING), self.provider.closed(&self.spec().location)).await;
    }
}
