//! Holds each request to a bound on what the disks do between its submission and its answer.
//!
//! Every operation counts, whoever it is for: a request that waits for a pass over the map has taken that long. The
//! bound follows from the lengths of the open requests, a checkpoint, the journal and a few segments. None of those
//! depends on how much the pool holds.

use std::cell::Cell;
use std::rc::Rc;

use holdfast_text::format_size;

use crate::checker::BLOCK;
use crate::scenario::Pool;

/// A request may wait for the checkpoint under way, and then need one of its own.
const CHECKPOINTS: u64 = 2;
/// What the cleaner keeps free, and so may have to empty first.
const SEGMENTS: u64 = 4;
/// The syncs, roots and manifest of a checkpoint, counted as blocks for each disk.
const BLOCKS_PER_DISK: u64 = 4;
/// What each of those blocks may cost: reading and writing it with its parity and its pages of the map, and the work of
/// other clients and of repairs in that time.
const OPERATIONS_PER_BLOCK: u64 = 8;
const BYTES_PER_BLOCK: u64 = 24 * BLOCK;

#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    pub operations: u64,
    pub bytes: u64,
}

#[derive(Default)]
pub struct Meter {
    total: Cell<Traffic>,
    /// The part of the bound that every request has. Zero if there is no bound.
    common_blocks: Cell<u64>,
    /// The lengths of the requests that are open.
    open_blocks: Rc<Cell<u64>>,
    /// How many recoveries the running process is known to have begun.
    pub recoveries: Cell<u64>,
    /// Giving data up reads the whole map while writers wait, which is a stated limit.
    pub is_giving_up: Cell<bool>,
}

/// A request that is being measured.
pub struct Measurement {
    before: Traffic,
    recoveries_before: u64,
    own_blocks: u64,
    /// Its own length, and those of the requests that it may have to wait for.
    queued_blocks: u64,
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
        let checkpoint = pool.epoch_blocks.unwrap_or((raw_blocks / 48).clamp(64, 8192));
        let journal = pool.journal_entries.map_or((raw_blocks / 16).clamp(256, 1 << 18), |entries| entries as u64);
        // Each entry of the journal may change a page.
        let per_checkpoint = checkpoint + journal / 2 + BLOCKS_PER_DISK * disk_bytes.len() as u64;
        self.common_blocks.update(|old| old.max(CHECKPOINTS * per_checkpoint + SEGMENTS * segment_bytes / BLOCK));
    }

    pub fn count(&self, bytes: u64) {
        self.total.update(|total| Traffic { operations: total.operations + 1, bytes: total.bytes + bytes });
    }

    pub fn begin(&self, length: u64) -> Measurement {
        let own_blocks = length.div_ceil(BLOCK) + 1;
        self.open_blocks.update(|open| open + own_blocks);
        Measurement {
            before: self.total.get(),
            recoveries_before: self.recoveries.get(),
            own_blocks,
            queued_blocks: self.open_blocks.get(),
            open_blocks: self.open_blocks.clone(),
        }
    }

    pub fn spent(&self, request: &Measurement) -> Traffic {
        let total = self.total.get();
        Traffic { operations: total.operations - request.before.operations, bytes: total.bytes - request.before.bytes }
    }

    /// Each recovery since the request began has replayed the writes and started it again, and earns it the same again.
    pub fn check(&self, request: &Measurement, spent: Traffic) -> Result<(), String> {
        let attempts = 1 + self.recoveries.get().saturating_sub(request.recoveries_before);
        let blocks = attempts * (self.common_blocks.get() + request.queued_blocks);
        let bound = Traffic { operations: blocks * OPERATIONS_PER_BLOCK, bytes: blocks * BYTES_PER_BLOCK };
        if std::env::var_os("HF_RATIO").is_some()
            && self.common_blocks.get() > 0
            && (spent.operations > blocks || spent.bytes > 3 * blocks * BLOCK)
        {
            eprintln!(
                "RATIO {:.1} {:.1} {} {}",
                spent.operations as f64 / blocks as f64,
                spent.bytes as f64 / (blocks * BLOCK) as f64,
                self.common_blocks.get(),
                request.queued_blocks
            );
        }
        if self.common_blocks.get() == 0 || (spent.operations <= bound.operations && spent.bytes <= bound.bytes) {
            return Ok(());
        }
        let [spent, bound] =
            [spent, bound].map(|it| format!("{} operations, {}", it.operations, format_size(it.bytes)));
        Err(format!("waited for too much work of the disks ({spent}; its bound is {bound})"))
    }
}
