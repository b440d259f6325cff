//! The supervisor's replay ring: a copy of the writes that no checkpoint has, in memory that outlives the process.
//!
//! A write is copied at the instant that it takes effect, so it is there before anyone hears of it. Its place is used
//! again only after a checkpoint has it. The coordinator admits no more than fits, unless it waits for a checkpoint.

use std::collections::VecDeque;

use holdfast_device::RingMemory;
use holdfast_format::ring::{self, RingKey, UNIT_BYTES};
use holdfast_format::{BLOCK_BYTES, Lsn, Record};

use crate::protocol::{LEAST_DIRTY_BLOCKS, Notice};

/// Twice the longest checkpoint.
const MOST_BLOCKS: u64 = 16_384;

/// The ring's size, which takes half of the cache at most.
pub(super) fn wanted_bytes(cache_bytes: u64) -> usize {
    ring::bytes_for((cache_bytes / 2 / BLOCK_BYTES).clamp(LEAST_DIRTY_BLOCKS, MOST_BLOCKS))
}

#[derive(Default)]
pub(super) struct Ring {
    /// `None` until what an earlier process left has been checkpointed.
    memory: Option<Box<dyn RingMemory>>,
    key: RingKey,
    /// Where the next entry goes in the area.
    head: usize,
    /// The number and length of each entry that is still needed, and the sum of those lengths.
    entries: VecDeque<(Lsn, usize)>,
    used_bytes: usize,
    /// The last write that was left out, until a checkpoint has it.
    left_out: Option<Lsn>,
    scratch: Vec<u8>,
}

impl Ring {
    pub fn set_memory(&mut self, memory: Box<dyn RingMemory>) {
        self.memory = Some(memory);
    }

    /// Whether every write that has taken effect is in the ring or in a checkpoint.
    pub fn is_complete(&self) -> bool {
        self.left_out.is_none()
    }

    /// The memory's size, if it would no longer outlive the process.
    pub fn removed_size(&self) -> Option<usize> {
        self.memory.as_ref().filter(|memory| !memory.is_kept()).map(|memory| memory.size())
    }

    /// Goes on in memory of the same size, or else in none, and says which. Only a checkpoint saves the earlier writes.
    pub fn replace_memory(&mut self, memory: Option<Box<dyn RingMemory>>) -> bool {
        let size = self.memory.as_ref().map(|old| old.size());
        self.memory = memory.filter(|new| Some(new.size()) == size);
        self.memory.is_some()
    }

    /// Takes in a notice as it is sent.
    pub fn follow(&mut self, notice: &Notice) {
        match notice {
            Notice::Applied(_, record) => self.append(record),
            Notice::Checkpointed(checkpoint) => self.release(checkpoint.lsn),
            Notice::HandOver(handover) => self.key = handover.ring_key,
            _ => {}
        }
    }

    fn append(&mut self, record: &Record) {
        let Some(memory) = &mut self.memory else { return };
        self.key.encode_head(record, &mut self.scratch);
        let parts = || [&self.scratch[..]].into_iter().chain(record.pieces.iter().filter_map(|it| it.data.as_deref()));
        let (length, area) = (parts().map(<[u8]>::len).sum::<usize>(), ring::area_bytes(memory.size()));
        if self.left_out.is_some() || self.used_bytes + length > area {
            self.left_out = Some(record.lsn);
            return;
        }
        for part in parts() {
            let (before_the_end, rest) = part.split_at(part.len().min(area - self.head));
            memory.write(UNIT_BYTES + self.head, before_the_end);
            if !rest.is_empty() {
                memory.write(UNIT_BYTES, rest);
            }
            self.head = (self.head + part.len()) % area;
        }
        memory.write(0, &self.key.header(record.lsn));
        self.entries.push_back((record.lsn, length));
        self.used_bytes += length;
    }

    fn release(&mut self, checkpointed: Lsn) {
        while let Some((_, length)) = self.entries.pop_front_if(|&mut (lsn, _)| lsn <= checkpointed) {
            self.used_bytes -= length;
        }
        self.left_out.take_if(|lsn| *lsn <= checkpointed);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use holdfast_device::RingStore;
    use holdfast_device::sim::Ram;
    use holdfast_format::{BLOCK, Piece, Seal, ViewId};
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn ring_in(ram: &Ram, blocks: u64) -> Ring {
        let mut ring = Ring::default();
        ring.set_memory(ram.create(0, ring::bytes_for(blocks)).now_or_never().unwrap().unwrap());
        ring
    }

    #[test]
    fn all_that_the_coordinator_admits_is_found_again_however_the_ring_has_wrapped() {
        let (mut rng, ram) = (rand_chacha::ChaCha8Rng::seed_from_u64(1), Ram::new(usize::MAX));
        let (mut ring, mut held, mut checkpointed) = (ring_in(&ram, 16), VecDeque::<Record>::new(), Lsn(0));
        for lsn in (1..400).map(Lsn) {
            let (count, pieces) = (rng.random_range(1..=2), rng.random_range(1..=5));
            let piece = |block| {
                let data = rng.random_bool(0.7).then(|| vec![rng.random(); count as usize * BLOCK].into());
                let seals = (data.is_some() && rng.random()).then(|| vec![7; count as usize * Seal::BYTES].into());
                Piece { block, count, data, seals }
            };
            held.push_back(Record { lsn, view: ViewId(3), pieces: (0..pieces).map(piece).collect() });
            while held.iter().map(Record::weight).sum::<u64>() > 16 {
                checkpointed = held.pop_front().unwrap().lsn;
            }
            ring.release(checkpointed);
            ring.append(held.back().unwrap());
            let mut found = ring.key.decode(&ram.contents().unwrap(), checkpointed);
            found.records.sort_by_key(|record| record.lsn);
            assert!(ring.is_complete() && held == found.records && found.last == Some(lsn));
        }
    }

    #[test]
    fn no_write_follows_one_that_was_left_out() {
        let (ram, record) = (Ram::new(usize::MAX), |lsn, count| {
            let data = Some(vec![1; count as usize * BLOCK].into());
            Record { lsn: Lsn(lsn), view: ViewId(1), pieces: [Piece::new(0, count, data)].into() }
        });
        let mut ring = ring_in(&ram, 4);
        for (lsn, count) in [(1, 1), (2, 4), (3, 1)] {
            ring.append(&record(lsn, count));
        }
        assert!(!ring.is_complete() && ring.key.decode(&ram.contents().unwrap(), Lsn(0)).records == [record(1, 1)]);
        ring.release(Lsn(3));
        assert!(ring.is_complete());
    }
}
