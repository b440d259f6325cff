//! What every actor is given: the options, the counters, and the way to its supervisor.
//!
//! Beside the lease and the ring's size, which each have one writer, counters are the only state that actors share and
//! change. They decide only how much is cached and read ahead, how long requests wait, and when background work runs.

use std::cell::{Cell, RefCell, RefMut};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use holdfast_format::Root;
use holdfast_pool::Uptime;
use tokio::time::Instant;

use super::{Gauge, Notice, Severity};
use crate::api::{Event, LastSeen, Options, Stats};

/// Dirty blocks allowed even with no cache.
pub(crate) const LEAST_DIRTY_BLOCKS: u64 = 2048;
/// What a request waits for disks that are silent, in multiples of `io_timeout`.
const SILENT_TIMEOUTS: u32 = 12;

pub(crate) struct Env {
    pub options: Options,
    /// Names this process in the owner stamps.
    pub owner: u64,
    pub gauge: Arc<Gauge>,
    /// Clients' requests so far, so that background work can yield to them.
    pub requests: Cell<u64>,
    /// The memory that the map's pages take, in blocks. It counts against the cache's size.
    pub map_blocks: Cell<u64>,
    /// Disks whose blocks the host does not cache.
    pub uncached_disks: Cell<usize>,
    /// Disks that seek.
    pub rotating_disks: Cell<usize>,
    /// A write checks the owner stamp if no check began within this time. It is no longer than the root says.
    pub lease: Cell<Duration>,
    /// The weight of writes that the replay ring holds, set once before the first write. Zero if none could be made.
    pub ring_blocks: Cell<Option<u64>>,
    /// How many disks are silent, and when one last ceased to be.
    silence: Cell<(usize, Option<Instant>)>,
    stats: RefCell<Stats>,
    started: Instant,
    notify: Box<dyn Fn(Notice)>,
}

impl Env {
    pub fn new(options: Options, owner: u64, notify: impl Fn(Notice) + 'static) -> Self {
        Self {
            options,
            owner,
            gauge: Arc::default(),
            requests: Cell::default(),
            map_blocks: Cell::default(),
            uncached_disks: Cell::default(),
            rotating_disks: Cell::default(),
            lease: Cell::new(Duration::from_millis(Root::LEAST_LEASE_MS.into())),
            ring_blocks: Cell::new(None),
            silence: Cell::default(),
            stats: RefCell::default(),
            started: Instant::now(),
            notify: Box::new(notify),
        }
    }

    pub fn stats(&self) -> RefMut<'_, Stats> {
        self.stats.borrow_mut()
    }

    pub fn notify(&self, notice: Notice) {
        (self.notify)(notice);
    }

    /// How long requests wait for missing disks before they fail.
    pub fn patience(&self) -> Duration {
        self.options.io_timeout.saturating_mul(2)
    }

    /// How long requests wait for silent disks, which may be spinning up.
    pub fn long_patience(&self) -> Duration {
        self.options.io_timeout.saturating_mul(SILENT_TIMEOUTS)
    }

    /// Whether a disk is silent, or has answered too lately to be in use again.
    pub fn has_silent_disk(&self) -> bool {
        let (silent, ended) = self.silence.get();
        silent > 0 || ended.is_some_and(|ended| ended.elapsed() < self.patience())
    }

    /// How long requests wait for the disks that are away now.
    pub fn outage_patience(&self) -> Duration {
        if self.has_silent_disk() { self.long_patience() } else { self.patience() }
    }

    /// A disk has fallen silent, or has ceased to be.
    pub fn count_silence(&self, is_silent: bool) {
        self.silence
            .update(|(silent, ended)| if is_silent { (silent + 1, ended) } else { (silent - 1, Some(Instant::now())) });
    }

    /// Whether a write is acknowledged only once it is durable. With no room for a ring, nothing else keeps it safe.
    pub fn is_write_through(&self) -> bool {
        self.options.write_through || self.ring_blocks.get() == Some(0)
    }

    /// Has the host note how new the pool is. A host that hangs only delays the pool.
    pub async fn note_seen(&self, seen: LastSeen) {
        if let Some(on_seen) = &self.options.on_seen
            && tokio::time::timeout(self.options.io_timeout, on_seen(seen)).await.is_err()
        {
            let text = "the note beside the topology is slow to be written, so the pool goes on without waiting for it";
            self.event(Severity::Warning, text.to_owned());
        }
    }

    pub fn has_uncached_disk(&self) -> bool {
        self.uncached_disks.get() > 0
    }

    pub fn has_rotating_disk(&self) -> bool {
        self.rotating_disks.get() > 0
    }

    pub fn now(&self) -> Uptime {
        Uptime(self.started.elapsed())
    }

    /// The time of day. A seeded pool does not use the system's clock.
    pub fn unix_seconds(&self) -> u64 {
        let since = if self.options.seed.is_some() { self.now().0 } else { UNIX_EPOCH.elapsed().unwrap_or_default() };
        since.as_secs()
    }

    pub fn uptime_ms(&self) -> u64 {
        self.now().0.as_millis() as u64
    }

    /// Logs something that an operator should know, and has it kept for `status`.
    pub fn event(&self, severity: Severity, text: String) {
        match severity {
            Severity::Info => tracing::info!("{text}"),
            Severity::Warning => tracing::warn!("{text}"),
            Severity::Error => tracing::error!("{text}"),
        }
        self.notify(Notice::Event(Event { at_ms: self.uptime_ms(), text }));
    }
}
