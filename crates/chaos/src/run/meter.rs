//! Holds each request to a bound on what the disks do between its submission and its answer.
//!
//! Every operation counts, whoever it is for: a request that waits for a pass over the map has taken that long. The
//! bound follows from the lengths of the open requests, a checkpoint, the journal and a few segments. None of those
//! depends on how much the pool holds.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use holdfast_text::format_size;

use crate::checker::BLOCK;
use crate::scenario::Pool;

/// A request may wait for the checkpoint under way, and then need one of its own. A long one needs more.
const CHECKPOINTS: u64 = 2;
/// What the cleaner keeps free, and so may have to empty first.
const SEGMENTS: u64 = 4;
/// The syncs, roots and manifest of a checkpoint, counted as blocks for each disk.
const BLOCKS_PER_DISK: u64 = 4;
/// What each of those blocks may cost: writing it with its parity and its pages of the map, the cleaning for it in a
/// full pool, and the work of other clients and of repairs in that time.
const OPERATIONS_PER_BLOCK: u64 = 12;
const BYTES_PER_BLOCK: u64 = 24 * BLOCK;
/// The pages of the map that one step of background work may read.
const STEP_PAGES: u64 = 512;

/// What the bound follows from, in blocks.
#[derive(Debug, Clone, Copy)]
struct Sizes {
    /// The clients' data in one checkpoint.
    batch: u64,
    /// All that a checkpoint may write, before redundancy.
    checkpoint: u64,
    segment: u64,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    pub operations: u64,
    pub bytes: u64,
}

#[derive(Default)]
pub struct Meter {
    total: Cell<Traffic>,
    /// `None` if there is no bound.
    sizes: Cell<Option<Sizes>>,
    /// The lengths of the requests that are open.
    open_blocks: Rc<Cell<u64>>,
    /// The `queued_blocks` of each.
    queues: RefCell<Vec<Weak<Cell<u64>>>>,
    /// The lengths of all transfers that have begun.
    transferred_blocks: Cell<u64>,
    /// How many recoveries the running process is known to have begun.
    pub recoveries: Cell<u64>,
    /// Giving data up reads the whole map while writers wait, which is a stated limit.
    pub is_giving_up: Cell<bool>,
}

/// A request that is being measured.
pub struct Measurement {
    before: Traffic,
    recoveries_before: u64,
    transferred_before: u64,
    own_blocks: u64,
    /// The most that has been open at once in its time. While it waits for a range or a read, later writes can pass it.
    queued_blocks: Rc<Cell<u64>>,
    open_blocks: Rc<Cell<u64>>,
}

impl Drop for Measurement {
    fn drop(&mut self) {
        self.open_blocks.update(|open| open - self.own_blocks);
    }
}

impl Meter {
    /// Takes the sizes of the disks that hold data. The bound never shrinks, since old segments outlive their layout.
    pub fn allow_for(&self, pool: &Pool, disk_bytes: &[u64], segment_bytes: u64) {
        let raw_blocks = disk_bytes.iter().sum::<u64>() / BLOCK;
        let batch = pool.epoch_blocks.unwrap_or((raw_blocks / 48).clamp(64, 8192));
        let journal = pool.journal_entries.map_or((raw_blocks / 16).clamp(256, 1 << 18), |entries| entries as u64);
        let checkpoint = batch + journal / 2 + BLOCKS_PER_DISK * disk_bytes.len() as u64;
        // The replay ring holds two checkpoints, so a small one makes them smaller.
        let batch = match pool.ring_bytes() / BLOCK / 2 {
            0 => batch,
            half_ring => batch.min(half_ring),
        };
        let (old, segment) = (self.sizes.get(), segment_bytes / BLOCK);
        self.sizes.set(Some(Sizes {
            batch,
            checkpoint: old.map_or(checkpoint, |old| old.checkpoint.max(checkpoint)),
            segment: old.map_or(segment, |old| old.segment.max(segment)),
        }));
    }

    pub fn count(&self, bytes: u64) {
        self.total.update(|total| Traffic { operations: total.operations + 1, bytes: total.bytes + bytes });
    }

    pub fn begin(&self, length: u64) -> Measurement {
        let own_blocks = length.div_ceil(BLOCK) + 1;
        self.open_blocks.update(|open| open + own_blocks);
        let (queued_blocks, mut queues) = (Rc::default(), self.queues.borrow_mut());
        queues.retain(|queue| queue.strong_count() > 0);
        queues.push(Rc::downgrade(&queued_blocks));
        queues.iter().filter_map(Weak::upgrade).for_each(|queue| queue.update(|most| most.max(self.open_blocks.get())));
        Measurement {
            before: self.total.get(),
            recoveries_before: self.recoveries.get(),
            transferred_before: self.transferred_blocks.get(),
            own_blocks,
            queued_blocks,
            open_blocks: self.open_blocks.clone(),
        }
    }

    /// A transfer reads at full speed beside the other requests, so it also counts for those that are open already.
    pub fn begin_transfer(&self, length: u64) -> Measurement {
        self.transferred_blocks.update(|blocks| blocks + length.div_ceil(BLOCK));
        self.begin(length)
    }

    pub fn spent(&self, request: &Measurement) -> Traffic {
        let total = self.total.get();
        Traffic { operations: total.operations - request.before.operations, bytes: total.bytes - request.before.bytes }
    }

    /// Each recovery since the request began has replayed the writes and started it again, and earns it the same again.
    pub fn check(&self, request: &Measurement, spent: Traffic) -> Result<(), String> {
        let Some(Sizes { batch, checkpoint, segment }) = self.sizes.get() else { return Ok(()) };
        let attempts = 1 + self.recoveries.get().saturating_sub(request.recoveries_before);
        let queued_blocks = request.queued_blocks.get() + self.transferred_blocks.get() - request.transferred_before;
        let blocks = CHECKPOINTS * checkpoint + queued_blocks * checkpoint / batch + SEGMENTS * segment;
        let bound = Traffic {
            operations: attempts * (blocks * OPERATIONS_PER_BLOCK + STEP_PAGES),
            bytes: attempts * (blocks * BYTES_PER_BLOCK + STEP_PAGES * BLOCK),
        };
        if spent.operations <= bound.operations && spent.bytes <= bound.bytes {
            return Ok(());
        }
        let [spent, bound] =
            [spent, bound].map(|it| format!("{} operations, {}", it.operations, format_size(it.bytes)));
        Err(format!("waited for too much work of the disks ({spent}; its bound is {bound})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_longer_queue_or_a_recovery_earns_a_request_more() {
        let (meter, pool) =
            (Meter::default(), Pool { epoch_blocks: Some(8), journal_entries: Some(8), ..Pool::default() });
        let allows =
            |request: &Measurement, operations, bytes| meter.check(request, Traffic { operations, bytes }).is_ok();
        for disk_bytes in [1 << 22, 1 << 30] {
            meter.allow_for(&pool, &[disk_bytes; 2], 8 * BLOCK);
            let short = meter.begin(BLOCK);
            assert!(allows(&short, 1000, 4 << 20) && !allows(&short, 2000, 0) && !allows(&short, 0, 16 << 20));
        }
        let alone = meter.begin(BLOCK);
        assert!(!allows(&alone, 2000, 0));
        meter.recoveries.set(1);
        assert!(allows(&alone, 2000, 0));
        let (first, long, behind) = (meter.begin(BLOCK), meter.begin(64 * BLOCK), meter.begin(BLOCK));
        assert_eq!([&first, &long, &behind].map(|request| allows(request, 2000, 0)), [true; 3]);
        drop((long, behind));
        for _ in 0..100 {
            meter.begin(64 * BLOCK);
        }
        assert!(!allows(&first, 4000, 0), "a request that is passed again and again is starved");
        assert!(!allows(&meter.begin(BLOCK), 2000, 0));
    }
}
