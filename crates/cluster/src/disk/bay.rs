//! Supervision of disk actors. A bay is one location, whose device is opened again after each death.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use holdfast_device::{Device, Mode, Op, OpenError, Provider};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::{Disk, Link, span};
use crate::env::Env;
use crate::keeper::Notice;
use crate::runtime::{Cause, Neighbour, Scope};
use crate::{DiskSpec, DiskStats};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
/// The longest wait for a disk that is absent, was killed, or holds up the pool.
const EAGER_BACKOFF: Duration = Duration::from_secs(1);
/// The longest wait for a disk that keeps failing. One that lasts this long starts afresh.
const LAST_BACKOFF: Duration = Duration::from_secs(30);

/// A disk keeps failing if it lapses this often, each time within this long of the last.
const LAPSES: u32 = 3;
const LAPSES_WITHIN: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BayId(u64);

struct Running {
    link: Link,
    actor: Neighbour<Disk>,
    scope: Rc<Scope>,
}

pub(crate) struct Bay {
    pub id: BayId,
    pub spec: DiskSpec,
    pub(super) env: Rc<Env>,
    /// Holds the supervising task and the operations in flight.
    scope: Rc<Scope>,
    running: RefCell<Option<Running>>,
    /// Why there is no running actor.
    absence: RefCell<Option<OpenError>>,
    /// Time-outs and failed syncs, and when the last was.
    lapses: Cell<(u32, Instant)>,
    flying: Cell<usize>,
    landed: Notify,
    stats: RefCell<DiskStats>,
}

impl Bay {
    pub fn link(&self) -> Option<Link> {
        self.running.borrow().as_ref().map(|running| running.link.clone())
    }

    pub fn absence(&self) -> Option<OpenError> {
        self.absence.borrow().clone()
    }

    pub fn stats(&self) -> RefMut<'_, DiskStats> {
        self.stats.borrow_mut()
    }

    pub(super) fn note_lapse(&self) {
        let (count, last) = self.lapses.get();
        self.lapses.set((if last.elapsed() < LAPSES_WITHIN { count + 1 } else { 1 }, Instant::now()));
    }

    /// Whether it keeps timing out or failing syncs, although it answers in between.
    pub fn keeps_lapsing(&self) -> bool {
        self.lapses.get().0 >= LAPSES
    }

    pub fn forgive(&self) {
        self.lapses.set((0, Instant::now()));
    }

    pub(super) fn count(&self, op: &Op) {
        let (stats, bytes) = (&mut *self.stats(), span(op).map_or(0, |(_, length)| length as u64));
        match op {
            Op::Read { .. } => (stats.reads, stats.read_bytes) = (stats.reads + 1, stats.read_bytes + bytes),
            Op::Write { .. } => (stats.writes, stats.written_bytes) = (stats.writes + 1, stats.written_bytes + bytes),
            Op::Flush => stats.flushes += 1,
        }
    }

    pub(super) fn fly(self: &Rc<Self>, operation: impl Future<Output = ()> + 'static) {
        self.flying.set(self.flying.get() + 1);
        let bay = self.clone();
        self.scope.spawn(async move {
            operation.await;
            bay.flying.set(bay.flying.get() - 1);
            bay.landed.notify_waiters();
        });
    }

    async fn drained(&self) {
        while self.flying.get() > 0 {
            self.landed.notified().await;
        }
    }

    /// Opens the device and starts its actor. Yields the actor's end.
    async fn start(self: &Rc<Self>, provider: &dyn Provider, mode: Mode) -> Option<oneshot::Receiver<Cause>> {
        let limit = self.env.options.io_timeout;
        let opened = tokio::time::timeout(limit, provider.open(&self.spec.location, mode)).await;
        match opened.unwrap_or_else(|_| Err(OpenError::Failed(format!("it did not answer within {limit:?}")))) {
            Ok(device) => Some(self.run(device)),
            Err(error) => {
                self.absence.replace(Some(error));
                None
            }
        }
    }

    fn run(self: &Rc<Self>, device: Rc<dyn Device>) -> oneshot::Receiver<Cause> {
        let (scope, size_bytes) = (Scope::new(), device.size());
        self.env.uncached_bays.borrow_mut().extend((!device.is_cached()).then_some(self.id));
        let actor = Neighbour::start(Disk::new(self.clone(), scope.clone(), device), &scope);
        let link = Link { bay: self.id, size_bytes, mailbox: actor.mailbox() };
        self.running.replace(Some(Running { link: link.clone(), actor, scope: scope.clone() }));
        self.absence.take();
        let (ended, end) = oneshot::channel();
        let bay = self.clone();
        scope.on_end(move |cause| {
            bay.running.take();
            bay.absence.replace(Some(OpenError::Failed(cause.to_string())));
            if matches!(cause, Cause::Killed | Cause::Panicked) {
                bay.env.stats().actor_deaths += 1;
            }
            bay.env.notify(Notice::DiskDown(link));
            let _ = ended.send(cause.clone());
        });
        end
    }

    async fn supervise(self: Rc<Self>, provider: Rc<dyn Provider>, mut end: Option<oneshot::Receiver<Cause>>) {
        let mode = if self.env.options.read_only { Mode::Read } else { Mode::Write };
        let mut backoff = FIRST_BACKOFF;
        loop {
            let began = Instant::now();
            let cause = if let Some(end) = end { end.await.ok() } else { None };
            if began.elapsed() > LAST_BACKOFF {
                backoff = FIRST_BACKOFF;
            }
            // A write that is still in flight could otherwise land on space that has been used again.
            self.drained().await;
            if !matches!(cause, Some(Cause::Faulted(_))) {
                backoff = backoff.min(EAGER_BACKOFF);
            }
            let due = Instant::now() + backoff;
            loop {
                tokio::time::sleep_until(due.min(Instant::now() + EAGER_BACKOFF)).await;
                if Instant::now() >= due || self.env.stalled_at.get().is_some() {
                    break;
                }
            }
            backoff = (backoff * 2).min(LAST_BACKOFF);
            end = self.start(&*provider, mode).await;
            if let Some(link) = self.link() {
                self.env.notify(Notice::DiskUp(link));
            }
        }
    }
}

/// All the bays. It outlives the managers.
pub(crate) struct Shelf {
    env: Rc<Env>,
    pub provider: Rc<dyn Provider>,
    bays: RefCell<BTreeMap<BayId, Rc<Bay>>>,
    last_id: Cell<u64>,
}

impl Shelf {
    pub fn new(env: Rc<Env>, provider: Rc<dyn Provider>) -> Self {
        Self { env, provider, bays: RefCell::default(), last_id: Cell::new(0) }
    }

    pub fn bays(&self) -> Vec<Rc<Bay>> {
        self.bays.borrow().values().cloned().collect()
    }

    pub fn bay(&self, id: BayId) -> Option<Rc<Bay>> {
        self.bays.borrow().get(&id).cloned()
    }

    pub fn at(&self, location: &str) -> Option<Rc<Bay>> {
        self.bays.borrow().values().find(|bay| bay.spec.location == location).cloned()
    }

    /// Appends bytes that the host has in memory, if the link's actor can be asked at once.
    pub fn read_now(&self, link: &Link, offset: u64, length: usize, out: &mut Vec<u8>) -> Option<()> {
        let actor = self.bay(link.bay)?.running.borrow().as_ref().filter(|it| it.link == *link)?.actor.clone();
        actor.visit(|disk| disk.read_now(offset, length, out))
    }

    /// Adds a bay, and returns after the first attempt to open its device.
    pub async fn add(&self, spec: DiskSpec, mode: Mode) -> Rc<Bay> {
        let bay = self.insert(spec);
        let end = bay.start(&*self.provider, mode).await;
        bay.scope.spawn(bay.clone().supervise(self.provider.clone(), end));
        bay
    }

    /// Adds a bay that opens its device a little later.
    pub fn watch(&self, spec: DiskSpec) {
        let bay = self.insert(spec);
        bay.scope.spawn(bay.clone().supervise(self.provider.clone(), None));
    }

    fn insert(&self, spec: DiskSpec) -> Rc<Bay> {
        self.last_id.set(self.last_id.get() + 1);
        let bay = Rc::new(Bay {
            id: BayId(self.last_id.get()),
            stats: RefCell::new(DiskStats {
                name: spec.name.clone(),
                path: spec.location.clone(),
                ..Default::default()
            }),
            spec,
            env: self.env.clone(),
            scope: Scope::new(),
            running: RefCell::default(),
            absence: RefCell::default(),
            lapses: Cell::new((0, Instant::now())),
            flying: Cell::new(0),
            landed: Notify::new(),
        });
        self.bays.borrow_mut().insert(bay.id, bay.clone());
        bay
    }

    /// Releases a bay's device for good, after giving the operations in flight `patience` to end.
    pub async fn close(&self, id: BayId, patience: Duration) {
        let Some(bay) = self.bays.borrow_mut().remove(&id) else { return };
        self.env.uncached_bays.borrow_mut().remove(&id);
        let stop = || bay.running.take().into_iter().for_each(|running| running.scope.end(Cause::Closed));
        let was_running = bay.link().is_some();
        stop();
        if was_running && !patience.is_zero() {
            let _ = tokio::time::timeout(patience, bay.drained()).await;
        }
        stop();
        bay.scope.end(Cause::Closed);
        // The aborted tasks drop the device when they are next scheduled.
        tokio::task::yield_now().await;
    }

    pub async fn close_all(&self, patience: Duration) {
        futures_util::future::join_all(self.bays().iter().map(|bay| self.close(bay.id, patience))).await;
    }
}
