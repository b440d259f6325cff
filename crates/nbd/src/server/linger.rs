//! Keeps the thread awake for a moment when a busy client is about to send again.
//!
//! Waking a sleeping thread costs the sender more than a small request costs the server, above all in a virtual
//! machine. Lingering yields to the runtime's other tasks and to other threads, and stops once a client pauses.

use std::pin::pin;
use std::task::Context;
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_micros(100);
/// Longer requests gain nothing: their time goes in copying.
const SMALL_BYTES: u32 = 64 << 10;

#[derive(Default)]
pub struct Linger {
    idle_since: Option<Instant>,
    /// Whether the client's last pause was shorter than the window, and ended with a small request.
    worthwhile: bool,
}

impl Linger {
    pub fn note_arrival(&mut self, length: u32) {
        if let Some(since) = self.idle_since.take() {
            self.worthwhile = length <= SMALL_BYTES && since.elapsed() < WINDOW;
        }
    }

    /// Call it when the connection has nothing to do. It may ask for another turn after the runtime has polled for I/O.
    pub fn idle(&mut self, cx: &mut Context<'_>) {
        let since = *self.idle_since.get_or_insert_with(Instant::now);
        if self.worthwhile && since.elapsed() < WINDOW {
            std::thread::yield_now();
            let _ = pin!(tokio::task::yield_now()).poll(cx);
        }
    }
}
