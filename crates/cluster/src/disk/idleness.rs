//! How long a disk was left alone before the operations that it now has. One that has slept needs time to spin up.

use std::time::Duration;

use tokio::time::Instant;

/// A disk may have spun down after this many times `io_timeout`, and is then given as long to answer.
const SLEEP_TIMEOUTS: u32 = 6;
/// A disk that is retried because of a slow sector has been busy more recently than this.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
pub(super) struct Idleness {
    answered_at: Instant,
    /// When the first operation after a rest was sent, for as long as none has been answered.
    woken_at: Option<Instant>,
}

impl Idleness {
    pub fn new(now: Instant) -> Self {
        Self { answered_at: now, woken_at: None }
    }

    /// An operation goes to a disk that has no other.
    pub fn wake(&mut self, now: Instant) {
        self.woken_at = Some(now);
    }

    pub fn answered(&mut self, now: Instant) {
        *self = Self::new(now);
    }

    /// When the clock starts for an operation that is sent now, if the disk may be spinning up.
    pub fn spun_up_at(self, io_timeout: Duration) -> Option<Instant> {
        let has_slept = |woken_at: &Instant| *woken_at - self.answered_at >= io_timeout.saturating_mul(SLEEP_TIMEOUTS);
        self.woken_at.filter(has_slept)?.checked_add(io_timeout.saturating_mul(SLEEP_TIMEOUTS - 1))
    }

    /// Whether it has not answered since a pause, so that its silence says nothing about any one range.
    pub fn follows_pause(self) -> bool {
        self.woken_at.is_some_and(|woken_at| woken_at - self.answered_at >= PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_operations_after_a_long_rest_get_time_to_spin_up() {
        let (start, io_timeout) = (Instant::now(), Duration::from_secs(5));
        let (at, mut idleness) = (|seconds| start + Duration::from_secs(seconds), Idleness::new(start));
        idleness.wake(at(29));
        assert_eq!((idleness.spun_up_at(io_timeout), idleness.follows_pause()), (None, true));
        idleness.answered(at(30));
        idleness.wake(at(60));
        assert_eq!(idleness.spun_up_at(io_timeout), Some(at(85)));
        idleness.answered(at(68));
        assert_eq!((idleness.spun_up_at(io_timeout), idleness.follows_pause()), (None, false));
    }
}
