//! Notices a peer that has stopped taking its replies or sending its payload.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use tokio::time::{Sleep, sleep};

/// A peer that moves less than this in a whole period counts as stalled, so a trickle does not hide a stall.
const PROGRESS_BYTES: u64 = 256 << 10;

/// Looks once a period, and only while a connection waits for its peer, so a busy or idle one pays almost nothing.
pub struct Watchdog {
    period: Duration,
    timer: Option<Pin<Box<Sleep>>>,
    /// The bytes moved when the period began.
    mark: u64,
    /// Whether the connection has waited for its peer throughout the period.
    unbroken: bool,
}

impl Watchdog {
    pub fn new(period: Duration) -> Self {
        Self { period, timer: None, mark: 0, unbroken: false }
    }

    /// Whether a period of waiting without progress has just ended. Call it each time the connection goes to sleep.
    pub fn poll_stalled(&mut self, cx: &mut Context<'_>, waiting: bool, moved_bytes: u64) -> bool {
        self.unbroken &= waiting;
        if !waiting {
            return false;
        }
        if self.timer.as_mut().is_some_and(|timer| timer.as_mut().poll(cx).is_pending()) {
            return false;
        }
        let stalled = self.unbroken && moved_bytes - self.mark < PROGRESS_BYTES;
        (self.mark, self.unbroken) = (moved_bytes, true);
        if self.timer.insert(Box::pin(sleep(self.period))).as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
        stalled
    }
}
