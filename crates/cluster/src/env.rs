//! What outlives the actors: the options, the counters, and the line to the keeper.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use holdfast_format::{Errors, MemberId, OwnerStamp, PastTerm, Pointer, PoolId, Slab};
use rand::rngs::SysRng;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha12Rng;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::disk::BayId;
use crate::doubt::Doubt;
use crate::keeper::{Gauge, Notice};
use crate::{Death, Error, Event, LastSeen, Options, Result, Stats, Target};

const EVENTS_KEPT: usize = 100;

/// What this process knows of the pool beyond what a recovery would find on the disks.
#[derive(Default)]
pub(crate) struct Memory {
    /// Set once this process has claimed the pool.
    pub claim: Option<(PoolId, OwnerStamp)>,
    /// The last checkpoint that was reported durable. No recovery may start from an older one.
    pub commit: u64,
    pub seen: Option<LastSeen>,
    /// The history in the last root that was sent out, which may have reached members that are away now.
    pub history: Vec<PastTerm>,
    pub errors: BTreeMap<MemberId, Errors>,
    /// Slabs on which a write failed, perhaps in a checkpoint that was never finished.
    pub unwritable: BTreeSet<(MemberId, Slab)>,
    /// Members that have taken a root from this process. One that is away now may well come back.
    pub met: BTreeSet<MemberId>,
    /// The nonces of segments whose damage has lasted, so that no absence stops the pool for their sake.
    pub written_off: BTreeSet<u64>,
    /// The nonces of damaged segments that the cleaner could not empty.
    pub stranded: BTreeMap<u64, Doubt>,
    /// The operator has given up the members that were away at the opening.
    pub has_accepted_loss: bool,
    /// Map pages that a checkpoint needs and cannot reach.
    pub unreachable: BTreeMap<Pointer, Doubt>,
}

impl Memory {
    /// The segment with this nonce has proved whole, or is gone.
    pub fn forget_damage(&mut self, nonce: u64) {
        self.written_off.remove(&nonce);
        self.stranded.remove(&nonce);
    }

    /// Too many disks are away for anything to be tried again.
    pub fn note_outage(&mut self) {
        self.stranded.values_mut().chain(self.unreachable.values_mut()).for_each(Doubt::interrupt);
    }
}

pub(crate) struct Env {
    pub options: Options,
    pub started: Instant,
    pub gauge: Arc<Gauge>,
    /// Names this process in the owner stamps.
    pub owner: u64,
    /// When a disk last went away.
    pub disturbed_at: Cell<Option<Instant>>,
    /// Since when the pool has been unable to write.
    pub stalled_at: Cell<Option<Instant>>,
    /// Counts clients' requests, so that background work can yield to them.
    pub requests: Cell<u64>,
    /// Pages of the map that are in memory. They count against the cache's size.
    pub map_pages: Cell<u64>,
    /// The bays of disks whose blocks the host does not cache.
    pub uncached_bays: RefCell<BTreeSet<BayId>>,
    /// Deaths arranged for a step of the next checkpoint.
    pub tripwires: RefCell<Vec<(u8, Target, Death)>>,
    memory: RefCell<Memory>,
    stats: RefCell<Stats>,
    events: RefCell<VecDeque<Event>>,
    rng: RefCell<ChaCha12Rng>,
    notices: mpsc::UnboundedSender<Notice>,
}

impl Env {
    pub fn new(options: Options, notices: mpsc::UnboundedSender<Notice>) -> Result<Self> {
        let mut rng = match options.seed {
            Some(seed) => ChaCha12Rng::seed_from_u64(seed),
            None => ChaCha12Rng::try_from_rng(&mut SysRng)
                .map_err(|error| Error::Unavailable(format!("the system gives no random numbers: {error}")))?,
        };
        Ok(Self {
            options,
            started: Instant::now(),
            gauge: Arc::default(),
            owner: rng.next_u64(),
            disturbed_at: Cell::default(),
            stalled_at: Cell::default(),
            requests: Cell::default(),
            map_pages: Cell::default(),
            uncached_bays: RefCell::default(),
            tripwires: RefCell::default(),
            memory: RefCell::default(),
            stats: RefCell::default(),
            events: RefCell::default(),
            rng: RefCell::new(rng),
            notices,
        })
    }

    pub fn nonce(&self) -> u64 {
        self.rng.borrow_mut().next_u64()
    }

    pub fn memory(&self) -> RefMut<'_, Memory> {
        self.memory.borrow_mut()
    }

    pub fn stats(&self) -> RefMut<'_, Stats> {
        self.stats.borrow_mut()
    }

    pub fn notify(&self, notice: Notice) {
        let _ = self.notices.send(notice);
    }

    /// How long requests wait for missing disks before they fail.
    pub fn patience(&self) -> Duration {
        self.options.io_timeout.saturating_mul(2)
    }

    /// How long data that may only be out of reach is waited for, before the pool goes on without it.
    pub fn grace(&self) -> Duration {
        self.options.io_timeout.saturating_mul(12)
    }

    /// Whether a disk has gone so recently that requests should wait for it.
    pub fn is_disturbed(&self) -> bool {
        self.disturbed_at.get().is_some_and(|at| at.elapsed() < self.patience())
    }

    pub fn has_uncached_disk(&self) -> bool {
        !self.uncached_bays.borrow().is_empty()
    }

    pub fn uptime_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// Logs something that an operator should know, and keeps it for `status`.
    pub fn event(&self, text: String) {
        let mut events = self.events.borrow_mut();
        if events.back().is_some_and(|last| last.text == text) {
            return;
        }
        tracing::info!("{text}");
        if events.len() == EVENTS_KEPT {
            events.pop_front();
        }
        events.push_back(Event { at_ms: self.uptime_ms(), text });
    }

    pub fn events(&self) -> Vec<Event> {
        self.events.borrow().iter().cloned().collect()
    }

    /// Marks a step of a checkpoint, at which an actor may have been told to die.
    pub async fn trip(&self, step: u8) {
        let due: Vec<_> = self.tripwires.borrow_mut().extract_if(.., |wire| wire.0 == step).collect();
        for (_, target, death) in due {
            self.notify(Notice::Tripped(target, death));
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

/// Keeps background work to a quarter of the time while clients are busy.
pub(crate) struct Pace {
    began: Instant,
    requests: u64,
    was_busy: bool,
}

impl Pace {
    pub fn new(env: &Env) -> Self {
        Self { began: Instant::now(), requests: env.requests.get(), was_busy: false }
    }

    /// Whether no client has made a request during the last step or since.
    pub fn is_alone(&self, env: &Env) -> bool {
        !self.was_busy && self.requests == env.requests.get()
    }

    /// Starts timing a step.
    pub fn begin(&mut self) {
        self.began = Instant::now();
    }

    /// Ends a step, and says how long to rest before the next.
    pub fn rest(&mut self, env: &Env) -> Duration {
        self.was_busy = std::mem::replace(&mut self.requests, env.requests.get()) != self.requests;
        if self.was_busy { (self.began.elapsed() * 3).min(Duration::from_secs(2)) } else { Duration::ZERO }
    }
}
