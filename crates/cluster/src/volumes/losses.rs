//! Damage beyond the redundancy: lost blocks, lost map pages, and how `status` lists them.
//!
//! A lost block keeps its pointer, so that it reads again if a disk comes back. A lost map page has to go before
//! anything under it can change. It leaves a *scar*: those blocks read as errors, not as zeros, until written again.

use std::collections::BTreeMap;
use std::ops::Range;

use holdfast_format::{BLOCK_BYTES, FamilyId, Key, LayerId, LostBlock, Scar};

use super::committer::Committer;
use super::lineage::{Entry, groups};
use super::merge::MergeError;
use super::scan::{PageFault, Place, keys_of};
use super::{Books, Listing, Volumes};
use crate::parity::{Message, ReadFault};
use crate::{Error, LostRange, Result};

pub(super) const MOST_LOST_BLOCKS: usize = 1 << 14;

/// The blocks of a family that have keys in the range.
fn blocks_within(family: FamilyId, keys: &Range<Key>) -> Range<u64> {
    let all = keys_of(family, &(0..Key::END_BLOCK));
    let (start, end) = (keys.start.max(all.start), keys.end.min(all.end));
    if start < end { start.block()..(end.block() + 1).min(Key::END_BLOCK) } else { 0..0 }
}

impl Books {
    /// Whether a lost map page may have held a newer entry for this block than the one that the view finds.
    pub(super) fn is_in_doubt(&self, view: &Listing, block: u64, found: Option<Key>) -> bool {
        let scars = self.catalog.families.get(&view.family).map_or(&[][..], |family| &family.scars);
        scars.iter().filter(|scar| scar.blocks.contains(&block)).any(|scar| {
            let Some(found) = found else { return true };
            let chain = std::iter::successors(Some(view.layer), |layer| self.catalog.layers.get(layer)?.parent);
            chain.take_while(|&layer| layer > found.layer()).any(|layer| layer <= scar.last_layer)
        })
    }
}

impl Volumes {
    pub(super) fn note_lost(&self, block: LostBlock) {
        let lost = &mut self.books().lost;
        if lost.len() < MOST_LOST_BLOCKS && lost.insert(block) {
            self.bell.notify_one();
        }
    }

    /// Works out which ranges of which volumes and snapshots read as errors.
    pub(super) async fn list_losses(&self) {
        let directory = self.books().directory.clone();
        let lost = self.books().lost.clone();
        let mut found: BTreeMap<&str, Vec<Range<u64>>> = BTreeMap::new();
        for LostBlock { key, address } in lost {
            let Ok(scan) = self.scan(keys_of(key.family(), &(key.block()..key.block() + 1)), |_, scan| scan).await
            else {
                continue;
            };
            let mut books = self.books();
            let is_it = |entry: &Entry| entry.0 == key && entry.1.pointer().is_some_and(|it| it.address == address);
            let Some(index) = scan.entries.iter().position(is_it) else {
                books.lost.remove(&LostBlock { key, address });
                continue;
            };
            for view in directory.iter().filter(|it| books.lineage.visible(&scan.entries, it.layer) == Some(index)) {
                found.entry(&view.name).or_default().push(key.block()..key.block() + 1);
            }
        }
        let has_scars = self.books().catalog.families.values().any(|family| !family.scars.is_empty());
        let pages: Vec<Range<Key>> = self.books().unreadable_pages.values().cloned().collect();
        for view in directory.iter().take(if has_scars || !pages.is_empty() { usize::MAX } else { 0 }) {
            let scars = self.books().catalog.families.get(&view.family).map(|it| it.scars.clone()).unwrap_or_default();
            let ranges = found.entry(&view.name).or_default();
            ranges.extend(pages.iter().map(|keys| blocks_within(view.family, keys)));
            for scar in scars {
                ranges.extend(self.unhealed(view, scar.blocks).await);
            }
        }
        let list = found.into_iter().flat_map(|(name, mut ranges)| {
            let size = directory.named(name).map_or(0, |view| view.size_bytes);
            ranges.sort_by_key(|range| range.start);
            ranges.dedup_by(|next, last| (next.start <= last.end).then(|| last.end = last.end.max(next.end)).is_some());
            let bytes = ranges.into_iter().map(move |it| it.start * BLOCK_BYTES..(it.end * BLOCK_BYTES).min(size));
            bytes.filter(|it| !it.is_empty()).map(|it| LostRange {
                volume: name.to_owned(),
                offset: it.start,
                length: it.end - it.start,
            })
        });
        self.books().lost_ranges = list.take(MOST_LOST_BLOCKS).collect();
    }

    /// The parts of a scar that the view has not written since.
    async fn unhealed(&self, view: &Listing, mut blocks: Range<u64>) -> Vec<Range<u64>> {
        let (mut ranges, mut start) = (Vec::new(), blocks.start);
        while !blocks.is_empty() {
            let scan = self.scan(keys_of(view.family, &blocks), |books, scan| {
                for group in groups(&scan.entries) {
                    let (block, found) =
                        (group[0].0.block(), books.lineage.visible(group, view.layer).map(|at| group[at].0));
                    if !books.is_in_doubt(view, block, found) {
                        ranges.extend((start < block).then_some(start..block));
                        start = block + 1;
                    }
                }
                scan.end.block()
            });
            blocks.start = scan.await.unwrap_or(blocks.end);
        }
        ranges.push(start..blocks.end);
        ranges
    }
}

impl Committer {
    /// Deals with a map page that is needed and cannot be read. If it may come back, the pool waits for it.
    pub async fn give_up_or_halt(&mut self, fault: PageFault) -> Result<()> {
        let mut due = vec![fault];
        while let Some(PageFault { place, fault }) = due.pop() {
            if fault != ReadFault::Corrupt {
                let why = Error::Unavailable("a page of the block map cannot be read".to_owned());
                return Err(self.parity.ask(|reply| Message::Halt(why, reply)).await);
            }
            match self.merge(&[(place.keys.start, None)], Some(place.pointer)).await {
                Ok(()) => self.scar(&place),
                Err(MergeError::Page(above)) => {
                    due.push(above);
                    continue;
                }
                Err(MergeError::Write(why)) => return Err(why),
            }
            // What the page pointed to is unknown, so everything is counted again.
            match self.census().await {
                Ok(census) => self.adopt(census),
                Err(next) => due.push(next),
            }
        }
        Ok(())
    }

    fn scar(&self, place: &Place) {
        self.env.event(
            "a page of the block map is damaged beyond repair; `status` lists the ranges that are lost".to_owned(),
        );
        let books = &mut *self.books();
        let last_layer = LayerId(books.catalog.last_id);
        for (&id, family) in &mut books.catalog.families {
            let size = books.directory.iter().filter(|view| view.family == id).map(|view| view.size_bytes).max();
            let blocks = blocks_within(id, &place.keys);
            let blocks = blocks.start..blocks.end.min(size.unwrap_or(0).div_ceil(BLOCK_BYTES));
            family.scars.extend((!blocks.is_empty()).then_some(Scar { blocks, last_layer }));
        }
    }
}
