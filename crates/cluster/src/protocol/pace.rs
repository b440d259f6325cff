//! Keeps background work to a quarter of the time while clients are busy, and tells when they have fallen quiet.

use std::time::Duration;

use tokio::time::Instant;

use super::Env;

#[derive(Clone, Copy)]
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

/// Notices for how long no client has made a request. It only knows of the times that it has looked.
#[derive(Default)]
pub(crate) struct Quiet(Option<(u64, Instant)>);

impl Quiet {
    pub fn since(&mut self, env: &Env) -> Instant {
        let requests = env.requests.get();
        self.0.take_if(|(seen, _)| *seen != requests);
        self.0.get_or_insert_with(|| (requests, Instant::now())).1
    }
}
