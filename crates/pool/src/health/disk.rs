//! Whether a disk has had so many errors that it should be taken out.
//!
//! A disk that is taken out gets no new data. It keeps what it holds, and is still read as a last resort.

use std::time::Duration;

use crate::Uptime;

const MINUTE: Duration = Duration::from_secs(60);

/// A disk with errors in this many different seconds is failing.
const ERROR_SECONDS: u32 = 32;
/// So is one with errors in this many, once it has used up its allowance of retired slabs.
const ERROR_SECONDS_WHEN_WORN: u32 = 3;
/// So is one that has failed a sync this often. Silence is not counted, since a disk is silent while it spins up.
const FAILED_SYNCS: u32 = 3;
/// So is one that has stopped taking writes this often while it was awake and answered reads.
const STALLS: u32 = 4;
/// So is one on which this many different slabs have timed out.
const SLOW_SLABS: u32 = 8;
/// This many wrong blocks, with no week between two of them, are a run.
const RUN_BLOCKS: u32 = 8;
const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);

/// Counts events, and starts again after a calm spell.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
struct Streak {
    count: u32,
    last: Uptime,
}

impl Streak {
    fn add(&mut self, now: Uptime, calm: Duration) {
        *self = Self { count: if now.since(self.last) < calm { self.count + 1 } else { 1 }, last: now };
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct DiskHealth {
    error_seconds: Streak,
    failed_syncs: Streak,
    stalls: Streak,
    slow_slabs: Streak,
    wrong_blocks: Streak,
}

impl DiskHealth {
    /// Counts an I/O error or a wrong block, unless there has been one in the last second. Says whether it did.
    pub fn note_error(&mut self, now: Uptime) -> bool {
        let is_new = self.error_seconds.count == 0 || now.since(self.error_seconds.last) >= Duration::from_secs(1);
        if is_new {
            self.error_seconds.add(now, WEEK);
        }
        is_new
    }

    /// Says whether these complete a run. The count then starts again.
    pub fn note_wrong_blocks(&mut self, count: u64, now: Uptime) -> bool {
        for _ in 0..count.min(RUN_BLOCKS.into()) {
            self.wrong_blocks.add(now, WEEK);
        }
        let is_run = self.wrong_blocks.count >= RUN_BLOCKS;
        if is_run {
            self.wrong_blocks = Streak::default();
        }
        is_run
    }

    pub fn note_failed_sync(&mut self, now: Uptime) {
        self.failed_syncs.add(now, 10 * MINUTE);
    }

    pub fn note_stall(&mut self, now: Uptime) {
        self.stalls.add(now, 10 * MINUTE);
    }

    /// One more slab has timed out while the rest of the disk answered.
    pub fn note_slow_slab(&mut self, now: Uptime) {
        self.slow_slabs.add(now, 10 * MINUTE);
    }

    pub fn is_failing(&self, is_worn_out: bool) -> bool {
        self.error_seconds.count >= if is_worn_out { ERROR_SECONDS_WHEN_WORN } else { ERROR_SECONDS }
            || self.failed_syncs.count >= FAILED_SYNCS
            || self.stalls.count >= STALLS
            || self.slow_slabs.count >= SLOW_SLABS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(times: u32, interval: Duration, note: impl Fn(&mut DiskHealth, Uptime)) -> DiskHealth {
        let mut health = DiskHealth::default();
        (1..=times).for_each(|index| note(&mut health, Uptime(interval * index)));
        health
    }

    #[test]
    fn a_burst_of_errors_counts_once_and_a_steady_run_fails_the_disk() {
        let error = |health: &mut DiskHealth, now| _ = health.note_error(now);
        assert!(!after(900, Duration::from_millis(1), error).is_failing(true));
        assert!(!after(31, MINUTE, error).is_failing(false));
        assert!(after(32, MINUTE, error).is_failing(false));
        assert!(after(3, MINUTE, error).is_failing(true));
    }

    #[test]
    fn rare_faults_never_add_up_over_the_years() {
        let month = 30 * 24 * 60 * MINUTE;
        assert!(!after(120, month, |health, now| _ = health.note_error(now)).is_failing(true));
        assert!(!after(120, 11 * MINUTE, DiskHealth::note_failed_sync).is_failing(false));
        assert!(after(3, MINUTE, DiskHealth::note_failed_sync).is_failing(false));
    }
}
