//! Tells faults that last from faults that pass.
//!
//! Time alone cannot: two short bursts of errors with an outage between them would look like one long one. So only
//! time in which the data is being tried again counts.

use std::time::Duration;

use tokio::time::Instant;

use crate::env::Env;

/// The record of something that has failed every attempt since its first failure.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Doubt {
    last_failure: Instant,
    watched: Duration,
    /// There has been an outage since the last failure.
    is_interrupted: bool,
}

impl Default for Doubt {
    fn default() -> Self {
        Self { last_failure: Instant::now(), watched: Duration::ZERO, is_interrupted: false }
    }
}

impl Doubt {
    /// Records a failed attempt, and yields whether the fault has lasted. A pause since the attempt before counts for
    /// no more than the usual wait between two, and for nothing if it held an outage.
    pub fn has_lasted_after_failure(&mut self, env: &Env) -> bool {
        if !std::mem::take(&mut self.is_interrupted) {
            self.watched = self.watched.saturating_add(self.last_failure.elapsed().min(env.patience()));
        }
        self.last_failure = Instant::now();
        self.watched >= env.grace()
    }

    pub fn interrupt(&mut self) {
        self.is_interrupted = true;
    }

    /// How long until the next attempt is due, unless the matter is decided.
    pub fn next_attempt(&self, env: &Env) -> Option<Duration> {
        (self.watched < env.grace()).then(|| env.patience().saturating_sub(self.last_failure.elapsed()))
    }

    /// Whether attempts are under way and have yet to decide.
    pub fn is_open(&self, env: &Env) -> bool {
        self.watched < env.grace() && self.last_failure.elapsed() < env.grace().saturating_mul(2)
    }
}
