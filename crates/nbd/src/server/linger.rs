//! Keeps the thread awake for a moment when a busy client is about to send again.
//!
//! Waking a sleeping thread costs the sender more than a small request costs the server, above all in a virtual
//! machine. Lingering yields to the runtime's other tasks and to other threads, and stops once a client pauses.

use std::pin::pin;
use std::task::Context;
use std::time::{Duration, Instant};

const SHORTEST_WINDOW: Duration = Duration::from_micros(100);
const LONGEST_WINDOW: Duration = Duration::from_millis(2);
/// A client with many requests outstanding takes longer to get through its replies. So each request earns this much
/// lingering, and each pause spends what it lasts.
const EARNED: Duration = Duration::from_micros(40);
/// Longer requests gain nothing: their time goes in copying.
const SMALL_BYTES: u32 = 64 << 10;

#[derive(Default)]
pub struct Linger {
    idle_since: Option<Instant>,
    credit: Duration,
    /// Whether the client's last pause was shorter than the window, and ended with a small request.
    worthwhile: bool,
}

impl Linger {
    fn window(&self) -> Duration {
        self.credit.max(SHORTEST_WINDOW)
    }

    pub fn note_arrival(&mut self, length: u32) {
        let pause = self.idle_since.take().map(|since| since.elapsed());
        self.note(pause, length);
    }

    fn note(&mut self, pause: Option<Duration>, length: u32) {
        if let Some(pause) = pause {
            self.worthwhile = length <= SMALL_BYTES && pause < self.window();
            self.credit = self.credit.saturating_sub(pause);
        }
        self.credit = (self.credit + EARNED).min(LONGEST_WINDOW);
    }

    /// Call it when the connection has nothing to do. It may ask for another turn after the runtime has polled for I/O.
    pub fn idle(&mut self, cx: &mut Context<'_>) {
        let since = *self.idle_since.get_or_insert_with(Instant::now);
        if self.worthwhile && since.elapsed() < self.window() {
            std::thread::yield_now();
            let _ = pin!(tokio::task::yield_now()).poll(cx);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether it lingers for a client that sends `burst` requests after each pause.
    fn lingers(burst: usize, pause_us: u64, length: u32) -> bool {
        let mut linger = Linger::default();
        for index in 0..100 * burst {
            linger.note((index % burst == 0).then_some(Duration::from_micros(pause_us)), length);
        }
        linger.worthwhile
    }

    #[test]
    fn only_a_busy_client_is_waited_for() {
        assert!(lingers(1, 50, 4096) && lingers(32, 1000, 4096));
        assert!(!lingers(1, 200, 4096) && !lingers(32, 5000, 4096) && !lingers(1, 50, 1 << 20));
    }
}
