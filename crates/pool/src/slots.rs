//! An allocator of small numbers, for slabs and segment ids.

use std::collections::BTreeSet;
use std::ops::Range;

/// Hands out the lowest number that is not in use.
#[derive(Debug, Clone, Default)]
pub(crate) struct Slots {
    /// Every number from here up is free.
    end: u32,
    gaps: BTreeSet<u32>,
}

impl Slots {
    pub fn in_use(&self) -> u32 {
        self.end - self.gaps.len() as u32
    }

    pub fn is_free(&self, slot: u32) -> bool {
        slot >= self.end || self.gaps.contains(&slot)
    }

    /// The free numbers below `limit`, the highest first.
    pub fn free_from_the_top(&self, limit: u32) -> impl Iterator<Item = Range<u32>> {
        let above = (self.end < limit).then_some(self.end..limit);
        above.into_iter().chain(self.gaps.iter().rev().map(|&gap| gap..gap + 1))
    }

    pub fn take(&mut self) -> u32 {
        self.gaps.pop_first().unwrap_or_else(|| {
            self.end += 1;
            self.end - 1
        })
    }

    /// Takes a given number, and says whether it was free.
    pub fn claim(&mut self, slot: u32) -> bool {
        if slot < self.end {
            return self.gaps.remove(&slot);
        }
        self.gaps.extend(self.end..slot);
        self.end = slot + 1;
        true
    }

    pub fn give_back(&mut self, slot: u32) {
        assert!(slot < self.end && self.gaps.insert(slot), "slot {slot} was freed twice");
    }
}
