//! Writes that are on the disks but not in the map, because the page that they belong under cannot be read.
//!
//! A write is acknowledged before the map is looked at, so it cannot be refused by the time its page fails. Entering
//! it without the page would lose track of the block that it replaces. It waits here instead, is stored with each
//! checkpoint, and is read in place of what the map holds. New writes under that page are refused, so few gather.

use std::collections::BTreeMap;
use std::ops::Range;

use holdfast_format::{DeferredWrite, Pointer, Value, ViewId};
use rangemap::RangeMap;

/// For each volume, blocks and their values. A pointer covers one block.
#[derive(Default)]
pub(super) struct Deferred(BTreeMap<ViewId, RangeMap<u64, Value>>);

impl Deferred {
    /// `None` if a write covers no block, or has data for several.
    pub fn new(stored: Vec<DeferredWrite>) -> Option<Self> {
        let mut deferred = Self::default();
        for write in stored {
            let is_one_block =
                write.value.pointer().is_some() && write.blocks.end.checked_sub(write.blocks.start) == Some(1);
            if write.blocks.is_empty() || (write.value != Value::ZERO && !is_one_block) {
                return None;
            }
            deferred.insert(write);
        }
        Some(deferred)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, view: ViewId) -> bool {
        self.0.contains_key(&view)
    }

    pub fn iter(&self) -> impl Iterator<Item = DeferredWrite> {
        self.0.iter().flat_map(|(&view, writes)| {
            writes.iter().map(move |(blocks, &value)| DeferredWrite { view, blocks: blocks.clone(), value })
        })
    }

    pub fn pointers(&self) -> impl Iterator<Item = Pointer> {
        self.iter().filter_map(|write| write.value.pointer())
    }

    /// The writes within a range, cut to it and in order.
    pub fn within(&self, view: ViewId, blocks: &Range<u64>) -> Vec<DeferredWrite> {
        let writes = self.0.get(&view).into_iter().flat_map(|writes| writes.overlapping(blocks));
        let clip = |(it, &value): (&Range<u64>, _)| DeferredWrite {
            view,
            blocks: it.start.max(blocks.start)..it.end.min(blocks.end),
            value,
        };
        writes.map(clip).collect()
    }

    /// The volume whose deferred write to this block has its data here, and that write's value.
    pub fn owner_of(&self, block: u64, pointer: Pointer) -> Option<(ViewId, Value)> {
        let mut writes = self.0.iter().filter_map(|(&view, writes)| Some((view, *writes.get(&block)?)));
        writes.find(|(_, value)| value.pointer() == Some(pointer))
    }

    /// Replaces what was deferred for those blocks. The caller releases that first.
    pub fn insert(&mut self, DeferredWrite { view, blocks, value }: DeferredWrite) {
        self.0.entry(view).or_default().insert(blocks, value);
    }

    /// Yields the data of the writes that it removes.
    pub fn remove(&mut self, view: ViewId, blocks: &Range<u64>) -> Vec<Pointer> {
        let removed = self.within(view, blocks);
        if let Some(writes) = self.0.get_mut(&view).filter(|_| !removed.is_empty()) {
            writes.remove(blocks.clone());
            self.0.retain(|_, writes| !writes.is_empty());
        }
        removed.into_iter().filter_map(|write| write.value.pointer()).collect()
    }
}

#[cfg(test)]
mod tests {
    use holdfast_format::{Address, Checksum, Seal, SegmentId};

    use super::*;

    #[test]
    fn a_later_write_splits_a_deferred_trim_and_all_of_it_survives_being_stored() {
        let view = ViewId(1);
        let pointer = Pointer { address: Address::new(SegmentId(1), 0, 1), checksum: Checksum(7) };
        let (value, zero) = (Value::new(pointer, Some(Seal([1; 32]))), Value::ZERO);
        let writes = [(0..1 << 30, zero), (5..6, value)].map(|(blocks, value)| DeferredWrite { view, blocks, value });
        let mut deferred = Deferred::new(Deferred::new(writes.into()).unwrap().iter().collect()).unwrap();
        let found: Vec<_> = deferred.within(view, &(4..9)).into_iter().map(|it| (it.blocks, it.value)).collect();
        assert_eq!(found, [(4..5, zero), (5..6, value), (6..9, zero)]);
        assert_eq!(deferred.remove(view, &(0..u64::MAX)), [pointer]);
        assert!(deferred.is_empty() && Deferred::new(vec![DeferredWrite { view, blocks: 0..2, value }]).is_none());
    }
}
