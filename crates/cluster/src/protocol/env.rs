//! What every actor is given: the options, the counters, and the way to its supervisor.
//!
//! The counters are the only state that actors share and change. No promise depends on them.

use std::cell::{Cell, RefCell, RefMut};
use std::sync::Arc;
use std::time::Duration;

use holdfast_pool::Uptime;
use tokio::time::Instant;

use super::{Gauge, Notice, Severity};
use crate::api::{Event, Options, Stats};

pub(crate) struct Env {
    pub options: Options,
    /// Names this process in the owner stamps.
    pub owner: u64,
    pub gauge: Arc<Gauge>,
    /// Clients' requests so far, so that background work can yield to them.
    pub requests: Cell<u64>,
    /// Pages of the map that are in memory. They count against the cache's size.
    pub map_pages: Cell<u64>,
    /// Disks whose blocks the host does not cache.
    pub uncached_disks: Cell<usize>,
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
            map_pages: Cell::default(),
            uncached_disks: Cell::default(),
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

    pub fn has_uncached_disk(&self) -> bool {
        self.uncached_disks.get() > 0
    }

    pub fn now(&self) -> Uptime {
        Uptime(self.started.elapsed())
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
