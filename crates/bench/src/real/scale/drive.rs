//! The timing of a large hard disk with a write cache, under a host that reads ahead into its own cache.

use std::ops::Range;
use std::time::Duration;

use holdfast_device::Op;
use rangemap::RangeMap;
use tokio::time::Instant;

use crate::MIB;

const BYTES_PER_SECOND: f64 = 200e6;
const TURN: Duration = Duration::from_micros(8333);
const SHORTEST_SEEK: Duration = Duration::from_millis(1);
const LONGEST_SEEK: Duration = Duration::from_millis(15);
const READ_AHEAD_BYTES: u64 = 2 * MIB;
const WRITE_CACHE_BYTES: u64 = 32 * MIB;
/// Timers report a completion this much too late at most. An operation that follows so soon was waiting for it.
const TIMER_STEP: Duration = Duration::from_millis(1);

pub(super) const DESCRIPTION: &str = "Each disk turns at 7,200 rpm, transfers 200 MB/s, seeks in 1 to 15 ms by the \
    square root of the distance, reads 2 MiB ahead and caches 32 MiB of writes until a flush. It serves operations in the order in which \
    they reach it. The host caches whatever is read through it.";

pub(super) struct Drive {
    size_bytes: u64,
    head: u64,
    busy_until: Instant,
    was_reading: bool,
    has_stopped: bool,
    /// What the host has in memory, and from when on.
    cached: RangeMap<u64, Instant>,
}

fn transfer_time(bytes: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)
}

impl Drive {
    pub fn new(size_bytes: u64) -> Self {
        Self {
            size_bytes,
            head: 0,
            busy_until: Instant::now(),
            was_reading: false,
            has_stopped: false,
            cached: RangeMap::new(),
        }
    }

    pub fn empty_host_cache(&mut self) {
        self.cached.clear();
    }

    /// Yields when the head has passed over these bytes.
    fn transfer(&mut self, bytes: &Range<u64>, is_read: bool) -> Instant {
        let reads_on = std::mem::replace(&mut self.was_reading, is_read) && is_read && bytes.start == self.head;
        let is_idle =
            Instant::now() > self.busy_until + if reads_on { transfer_time(READ_AHEAD_BYTES) } else { TIMER_STEP };
        let has_stopped = std::mem::take(&mut self.has_stopped);
        let ahead = bytes.start.checked_sub(self.head).map(transfer_time).filter(|&gap| gap <= TURN);
        let stroke = (bytes.start.abs_diff(self.head) as f64 / self.size_bytes as f64).sqrt();
        let positioning = match ahead {
            Some(_) if is_idle || has_stopped => TURN / 2,
            Some(gap) => gap,
            None => SHORTEST_SEEK + (LONGEST_SEEK - SHORTEST_SEEK).mul_f64(stroke) + TURN / 2,
        };
        let start = if is_idle { Instant::now() } else { self.busy_until };
        (self.head, self.busy_until) = (bytes.end, start + positioning + transfer_time(bytes.end - bytes.start));
        self.busy_until
    }

    /// Yields when the host has all these bytes.
    pub fn fetch(&mut self, bytes: Range<u64>) -> Instant {
        for gap in self.cached.gaps(&bytes).collect::<Vec<_>>() {
            // A reader need not wait for the whole of a long read-ahead.
            for start in gap.clone().step_by(MIB as usize) {
                let part = start..gap.end.min(start + MIB);
                let ready = self.transfer(&part, true);
                self.cached.insert(part, ready);
            }
        }
        self.cached.overlapping(&bytes).map(|(_, &ready)| ready).fold(Instant::now(), Instant::max)
    }

    /// Yields when the operation completes.
    pub fn serve(&mut self, op: &Op) -> Instant {
        let bytes = op.span().unwrap_or_default();
        match *op {
            Op::Read { uncached: false, .. } => self.fetch(bytes),
            Op::Read { .. } => self.transfer(&bytes, true),
            Op::Write { durable, .. } => {
                self.cached.remove(bytes.clone());
                let done = self.transfer(&bytes, false);
                // Whatever follows a durable write comes too late for the next sector.
                self.has_stopped = durable;
                if durable { done } else { done - transfer_time(WRITE_CACHE_BYTES) }
            }
            Op::Flush => self.busy_until,
            Op::Discard { .. } | Op::Allocate { .. } => Instant::now(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_write_is_cached_until_a_flush_and_what_was_read_ahead_costs_nothing_more() {
        let (mut drive, start) = (Drive::new(1 << 40), Instant::now());
        let write = Op::Write { offset: 0, buffers: vec![vec![0; 2_000_000].into()], durable: false, uncached: true };
        assert!(drive.serve(&write) < start);
        assert_eq!((drive.serve(&Op::Flush) - start).as_millis(), 10);
        let ready = drive.fetch(1 << 38..(1 << 38) + 4096);
        assert_eq!((ready - start).as_millis(), 10 + 1 + 7 + 4);
        assert_eq!(drive.serve(&Op::Read { offset: 1 << 38, length: 4096, uncached: false }), ready);
    }
}
