//! The timing of a spinning disk with no cache of its own.
//!
//! Time is counted in ticks: one tick is how long a sector takes to pass under the head. The platter's angle is then
//! simply the time modulo a track, and a sequential transfer never misses a turn through rounding.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use holdfast_device::Op;
use holdfast_device::sim::Timing;

const SECTOR_BYTES: u64 = 512;
const SECTORS_PER_TRACK: u64 = 3250;
const TURNS_PER_MINUTE: u64 = 7200;
const TICKS_PER_MS: u64 = SECTORS_PER_TRACK * TURNS_PER_MINUTE / 60_000;
/// Moving one cylinder. Each track starts this much later than the one before.
const SETTLE: u64 = TICKS_PER_MS;
const FULL_STROKE: u64 = 15 * TICKS_PER_MS;

/// Cylinders crossed, summed over the disks that share it.
pub(super) type Odometer = Rc<Cell<u64>>;

pub(super) struct HardDisk {
    cylinders: u64,
    /// Under the head now.
    track: u64,
    busy_until: u64,
    travel: Odometer,
}

impl HardDisk {
    pub fn new(size_bytes: u64, travel: Odometer) -> Self {
        let cylinders = size_bytes.div_ceil(SECTOR_BYTES * SECTORS_PER_TRACK);
        Self { cylinders, track: 0, busy_until: 0, travel }
    }

    pub fn describe() -> String {
        format!(
            "Each disk turns at {TURNS_PER_MINUTE} rpm, with one head and {SECTORS_PER_TRACK} sectors of \
             {SECTOR_BYTES} bytes a track. A seek takes from {} ms for one cylinder to {} ms for the whole stroke. \
             It serves one operation at a time and has no cache.",
            SETTLE / TICKS_PER_MS,
            FULL_STROKE / TICKS_PER_MS
        )
    }

    /// Moves the arm and tells how long that took. It accelerates, so the time follows the root of the distance.
    fn seek(&mut self, track: u64) -> u64 {
        let from = std::mem::replace(&mut self.track, track);
        let distance = from.abs_diff(track);
        self.travel.set(self.travel.get() + distance);
        let stroke = distance.saturating_sub(1) as f64 / self.cylinders.saturating_sub(2).max(1) as f64;
        if from == track { 0 } else { SETTLE + ((FULL_STROKE - SETTLE) as f64 * stroke.sqrt()) as u64 }
    }

    /// Seeks, waits for the first sector and transfers, a track at a time. Yields the time at the end.
    fn transfer(&mut self, mut time: u64, offset: u64, length: u64) -> u64 {
        let (mut sector, end) = (offset / SECTOR_BYTES, (offset + length).div_ceil(SECTOR_BYTES));
        while sector < end {
            let track = sector / SECTORS_PER_TRACK;
            time += self.seek(track);
            let angle = (sector + track * SETTLE) % SECTORS_PER_TRACK;
            time += (angle + SECTORS_PER_TRACK - time % SECTORS_PER_TRACK) % SECTORS_PER_TRACK;
            let run = end.min((track + 1) * SECTORS_PER_TRACK) - sector;
            (time, sector) = (time + run, sector + run);
        }
        time
    }
}

impl Timing for HardDisk {
    fn latency(&mut self, now: Duration, op: &Op) -> Duration {
        let (offset, length) = match op {
            Op::Read { offset, length, .. } => (*offset, *length),
            Op::Write { offset, buffers, .. } => (*offset, buffers.iter().map(|buffer| buffer.len()).sum()),
            Op::Flush | Op::Discard { .. } | Op::Allocate { .. } => (0, 0),
        };
        let now = now.as_micros() as u64 * TICKS_PER_MS / 1000;
        // Timers report a completion up to a millisecond late. An operation that follows within that time was
        // waiting for it, and starts when the disk really became free.
        let start = if now < self.busy_until + TICKS_PER_MS { self.busy_until } else { now };
        self.busy_until = self.transfer(start, offset, length as u64);
        let latency = self.busy_until.saturating_sub(now);
        // Nothing is queued behind a sync, so what follows it comes too late for the next sector.
        self.busy_until += u64::from(matches!(op, Op::Flush | Op::Write { durable: true, .. }));
        Duration::from_micros(latency * 1000 / TICKS_PER_MS)
    }

    /// The disk actor does all the ordering.
    fn depth(&self) -> usize {
        1
    }

    fn rotates(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::{GIB, PAGE};

    /// Reads pages one after another under a millisecond timer. Yields the milliseconds and the cylinders crossed.
    fn read(offsets: impl Iterator<Item = u64>) -> (u64, u64) {
        let travel = Odometer::default();
        let mut disk = HardDisk::new(GIB, travel.clone());
        let ms = offsets.fold(0, |ms, offset| {
            let latency =
                disk.latency(Duration::from_millis(ms), &Op::Read { offset, length: PAGE as usize, uncached: false });
            ms + (latency.as_micros() as u64).div_ceil(1000)
        });
        (ms, travel.get())
    }

    #[test]
    fn sequential_pages_lose_no_turns() {
        // Eight tracks at 8.33 ms, and seven steps between them.
        assert_eq!(read((0..3250).map(|page| page * PAGE)), (74, 7));
    }

    #[test]
    fn durable_writes_in_a_row_take_a_turn_each() {
        let mut disk = HardDisk::new(GIB, Odometer::default());
        let ms = (0..120).fold(0, |ms, page| {
            let buffers = vec![vec![0; PAGE as usize].into()];
            let write = Op::Write { offset: page * PAGE, buffers, durable: true, uncached: true };
            ms + (disk.latency(Duration::from_millis(ms), &write).as_micros() as u64).div_ceil(1000)
        });
        assert!((990..=1000).contains(&ms), "{ms}");
    }

    #[test]
    fn the_same_page_comes_round_once_a_turn() {
        assert_eq!(read(std::iter::repeat_n(0, 121)), (1001, 0));
    }

    #[test]
    fn a_random_read_costs_a_mean_seek_and_half_a_turn() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (ms, cylinders) = read((0..10_000).map(|_| rng.random_range(0..GIB / PAGE) * PAGE));
        let expected_ms = 1.0 + 14.0 * 8.0 / 15.0 + 8.333 / 2.0;
        assert!((ms as f64 / 10_000.0 - expected_ms).abs() < 0.2, "{ms}");
        assert!((cylinders / 10_000).abs_diff(GIB / (SECTORS_PER_TRACK * SECTOR_BYTES) / 3) < 20, "{cylinders}");
    }
}
