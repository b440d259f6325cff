//! Which records of the manifest are in its pages, and which pages have to be written again.
//!
//! A checkpoint puts the records that differ from the pages into the root. When those are too many, it rewrites the
//! pages that they belong in, and the index. So what it writes follows what has changed, and not what the pool holds.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use holdfast_format::{Address, BLOCK, Changes, DittoPointer, ManifestIndex, RecordKey, Records, SegmentId};

/// The root describes each segment that holds a page. With more of them than this, each rewrite empties one.
const MOST_SEGMENTS: usize = 8;

#[derive(Debug, Clone)]
struct Slot {
    /// The least key that belongs in this page.
    least: RecordKey,
    /// `None` while the page is due to be written.
    pointer: Option<DittoPointer>,
}

#[derive(Debug, Clone, Default)]
pub struct ManifestPages {
    /// What the pages hold.
    records: Records,
    slots: Vec<Slot>,
    index: Vec<DittoPointer>,
    /// A page or the index has been let go, so the next root must not be written without a rewrite.
    is_rewrite_due: bool,
}

impl ManifestPages {
    pub fn loaded(records: Records, pages: ManifestIndex, index: Vec<DittoPointer>) -> Self {
        let slots = pages.0.into_iter().map(|(least, pointer)| Slot { least, pointer: Some(pointer) }).collect();
        Self { records, slots, index, is_rewrite_due: false }
    }

    /// The blocks that it keeps live.
    pub fn blocks(&self) -> impl Iterator<Item = Address> {
        let pages = self.slots.iter().filter_map(|slot| slot.pointer);
        pages.chain(self.index.iter().copied()).flat_map(DittoPointer::addresses)
    }

    pub fn segments(&self) -> BTreeSet<SegmentId> {
        self.blocks().map(Address::segment).collect()
    }

    pub fn index(&self) -> &[DittoPointer] {
        &self.index
    }

    /// What the root needs to make the pages into `records`. `None` if that is more than so many bytes, or if a rewrite
    /// is due anyway.
    pub fn changes(&self, records: &Records, most_bytes: usize) -> Option<Changes> {
        if self.is_rewrite_due {
            return None;
        }
        let mut bytes = 0;
        let changes = records.changes_from(&self.records).map(|(key, value)| {
            bytes += 12 + value.map_or(0, <[u8]>::len);
            (bytes <= most_bytes).then(|| (key, value.map(Bytes::copy_from_slice)))
        });
        changes.collect()
    }

    /// Lets go of what lies in a segment, and yields its blocks. The next checkpoint writes it elsewhere.
    pub fn evict(&mut self, segment: SegmentId) -> Vec<Address> {
        let is_there = |pointer: &DittoPointer| pointer.addresses().any(|address| address.segment() == segment);
        let mut evicted: Vec<_> =
            self.slots.iter_mut().filter_map(|it| it.pointer.take_if(|it| is_there(it))).collect();
        if self.index.iter().any(is_there) {
            evicted.append(&mut self.index);
        }
        self.is_rewrite_due |= !evicted.is_empty();
        evicted.into_iter().flat_map(DittoPointer::addresses).collect()
    }

    /// Starts to store `records`. Yields the pages to write, and the blocks that are no longer needed.
    pub fn begin_rewrite(&mut self, records: Records) -> (Vec<Bytes>, Vec<Address>) {
        let mut released = self.sparsest_segment().map_or_else(Vec::new, |segment| self.evict(segment));
        let mut dropped = std::mem::take(&mut self.index);
        if self.slots.is_empty() {
            self.slots.push(Slot { least: RecordKey::MIN, pointer: None });
        }
        for (key, _) in records.changes_from(&self.records) {
            let slot = self.slots.partition_point(|slot| slot.least <= key).saturating_sub(1);
            dropped.extend(self.slots[slot].pointer.take());
        }
        let (mut old, mut pages) = (std::mem::take(&mut self.slots).into_iter().peekable(), Vec::new());
        while let Some(slot) = old.next() {
            if slot.pointer.is_some() {
                self.slots.push(slot);
                continue;
            }
            // Neighbours are laid out together, and a page that is nearly empty takes in the next.
            let first = if self.slots.is_empty() { 0 } else { records.rank(slot.least) };
            let is_sparse = |next: &Slot| (1..BLOCK / 4).contains(&records.bytes_of(first..records.rank(next.least)));
            while let Some(next) = old.next_if(|next| next.pointer.is_none() || is_sparse(next)) {
                dropped.extend(next.pointer);
            }
            let end = old.peek().map_or(records.len(), |next| records.rank(next.least));
            for (least, page) in records.pages(first..end) {
                self.slots.push(Slot { least, pointer: None });
                pages.push(page);
            }
        }
        self.records = records;
        released.extend(dropped.into_iter().flat_map(DittoPointer::addresses));
        (pages, released)
    }

    /// The pages have been written, in their order. Yields the blocks of the index.
    pub fn pages_written(&mut self, pointers: Vec<DittoPointer>) -> Vec<Bytes> {
        let mut pointers = pointers.into_iter();
        let pages = self.slots.iter_mut().map(|slot| {
            (slot.least, *slot.pointer.get_or_insert_with(|| pointers.next().expect("every page has been written")))
        });
        ManifestIndex(pages.collect()).encode()
    }

    pub fn index_written(&mut self, index: Vec<DittoPointer>) {
        (self.index, self.is_rewrite_due) = (index, false);
    }

    /// The segment with the fewest of its blocks, if they lie in too many.
    fn sparsest_segment(&self) -> Option<SegmentId> {
        let mut counts: BTreeMap<SegmentId, usize> = BTreeMap::new();
        for address in self.blocks() {
            *counts.entry(address.segment()).or_default() += 1;
        }
        let sparsest = counts.iter().min_by_key(|(_, count)| **count);
        sparsest.filter(|_| counts.len() > MOST_SEGMENTS).map(|(&segment, _)| segment)
    }
}

#[cfg(test)]
mod tests {
    use holdfast_format::{FamilyId, Layer, LayerId, MapState, Pointer, checksum};
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// The blocks that are live. Each write goes to a segment of its own.
    #[derive(Default)]
    struct Disk {
        blocks: BTreeMap<Address, Bytes>,
        writes: u32,
    }

    impl Disk {
        fn write(&mut self, blocks: Vec<Bytes>) -> Vec<DittoPointer> {
            self.writes += 1;
            let write = |(block, row): (Bytes, u32)| {
                let pointer =
                    Pointer { address: Address::new(SegmentId(self.writes), 0, row), checksum: checksum(&block) };
                self.blocks.insert(pointer.address, block);
                pointer.into()
            };
            blocks.into_iter().zip(0..).map(write).collect()
        }

        fn release(&mut self, addresses: Vec<Address>) {
            assert!(addresses.iter().all(|address| self.blocks.remove(address).is_some()));
        }

        /// Yields the root's changes, and how many pages were written.
        fn checkpoint(&mut self, pages: &mut ManifestPages, state: &MapState) -> (Changes, usize) {
            if let Some(changes) = pages.changes(&state.records(), 200) {
                return (changes, 0);
            }
            let (blocks, released) = pages.begin_rewrite(state.records());
            self.release(released);
            let (count, index) = (blocks.len(), pages.pages_written(self.write(blocks)));
            pages.index_written(self.write(index));
            (Vec::new(), count)
        }

        fn load(&self, index: &[DittoPointer], changes: &Changes) -> MapState {
            let index: Vec<Bytes> = index.iter().map(|it| self.blocks[&it.first.address].clone()).collect();
            let mut records = Records::default();
            for (_, page) in ManifestIndex::decode(&index).unwrap().0 {
                records.add_page(&self.blocks[&page.first.address]).unwrap();
            }
            MapState::load(&records.with_changes(changes).unwrap()).unwrap()
        }
    }

    fn layer(entries: u64) -> Layer {
        Layer { family: FamilyId(0), parent: None, entries }
    }

    #[test]
    fn the_pages_and_the_root_always_give_the_records_and_no_block_leaks() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut disk, mut pages, mut state) = (Disk::default(), ManifestPages::default(), MapState::default());
        for _ in 0..400 {
            let (first, is_added) = (rng.random_range(1..4000), rng.random_bool(0.6));
            for id in (first..).take([1, 3, 30, 900][rng.random_range(0..4)]).map(LayerId) {
                match is_added {
                    true => state.catalog.layers.insert(id, layer(rng.random())),
                    false => state.catalog.layers.remove(&id),
                };
            }
            if rng.random_bool(0.1) {
                disk.release(pages.evict(SegmentId(disk.writes.saturating_sub(rng.random_range(0..6)))));
            }
            let (changes, _) = disk.checkpoint(&mut pages, &state);
            assert_eq!(disk.load(pages.index(), &changes), state);
            assert_eq!(pages.blocks().count(), disk.blocks.len());
            assert!(pages.segments().len() <= MOST_SEGMENTS + 2);
        }
    }

    #[test]
    fn a_small_change_to_a_large_manifest_writes_a_page_at_most() {
        let (mut disk, mut pages, mut state) = (Disk::default(), ManifestPages::default(), MapState::default());
        state.catalog.layers.extend((1..50_000).map(|id| (LayerId(id), layer(9))));
        assert!(disk.checkpoint(&mut pages, &state).1 > 100);
        let written = (0..20).map(|id| {
            state.catalog.layers.insert(LayerId(1 + id), layer(10));
            disk.checkpoint(&mut pages, &state).1
        });
        assert_eq!(written.sum::<usize>(), 1);
    }
}
