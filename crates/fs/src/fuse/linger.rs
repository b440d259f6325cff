//! Keeps the serving thread awake for a moment after a reply.
//!
//! A program that works through many files sends its next request within microseconds. Waking a sleeping thread
//! takes several times as long as serving that request, above all in a virtual machine.
//!
//! On a busy machine the wait only keeps that program from running, so waits that come to nothing are made ever rarer.
//! Yielding instead would hand a whole time slice to whatever else is running.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

const LINGER_FOR: Duration = Duration::from_micros(150);
const MAX_MISSES: u32 = 8;

#[derive(Default)]
pub struct Linger {
    /// The connection to the kernel, once there is one.
    pub connection: OnceLock<OwnedFd>,
    /// Rises with each wait that times out, and falls with each that does not.
    misses: AtomicU32,
    /// How many replies are to pass without a wait.
    to_skip: AtomicU32,
}

impl Linger {
    /// Whether the kernel has nothing queued.
    pub fn is_quiet(&self) -> bool {
        let poll_now = |connection| poll(&mut [PollFd::new(connection, PollFlags::IN)], Some(&Timespec::default()));
        self.connection.get().is_some_and(|connection| poll_now(connection) == Ok(0))
    }

    /// Returns when a request is waiting or the moment has passed.
    pub fn until_next_request(&self) {
        let skipped = self.to_skip.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok();
        if skipped || !self.is_quiet() {
            return;
        }
        let (start, misses) = (Instant::now(), self.misses.load(Relaxed));
        while self.is_quiet() && start.elapsed() < LINGER_FOR {}
        if start.elapsed() < LINGER_FOR {
            self.misses.store(misses.saturating_sub(1), Relaxed);
        } else {
            self.misses.store(MAX_MISSES.min(misses + 1), Relaxed);
            self.to_skip.store((1 << misses) - 1, Relaxed);
        }
    }
}
