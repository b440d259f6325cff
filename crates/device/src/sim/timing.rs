//! How long simulated operations take.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::Op;

/// A model of one disk's speed. Tokio's timers round each completion up to a millisecond.
pub trait Timing {
    /// How long from its submission until the operation completes. `now` counts from the rack's creation.
    fn latency(&mut self, now: Duration, op: &Op) -> Duration;

    /// See [`crate::Device::depth`].
    fn depth(&self) -> usize;

    fn rotates(&self) -> bool {
        false
    }
}

/// Seeded latencies of a few milliseconds with a long tail, so that operations in flight overtake each other.
pub struct Jitter {
    rng: ChaCha8Rng,
    depth: usize,
}

impl Jitter {
    pub fn new(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        Self { depth: [1, 2, 4, 8][rng.random_range(0..4)], rng }
    }
}

impl Timing for Jitter {
    fn latency(&mut self, _now: Duration, op: &Op) -> Duration {
        let usual = if matches!(op, Op::Flush) { 6 } else { 3 };
        let longest = if self.rng.random_ratio(1, 32) { 25 } else { usual };
        Duration::from_millis(self.rng.random_range(1..=longest))
    }

    fn depth(&self) -> usize {
        self.depth
    }
}
