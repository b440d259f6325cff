//! What cannot be read, and how `status` lists it.
//!
//! A block or a page of the map that cannot be read keeps its pointer, so that it reads again when its disks answer.
//! Only the operator gives one up. A block that is given up becomes a mark in the map. A page that is given up leaves
//! a *lost range*, whose blocks read as errors, not as zeros, until they are written again.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use holdfast_format::{BLOCK_BYTES, FamilyId, Key, LostBlock, Pointer, SegmentId, Value, ViewId};
use rangemap::RangeSet;

use super::lineage::groups;
use super::scan::{Place, keys_of};
use super::{VolumeState, Volumes};
use crate::api::LostRange;
use crate::protocol::{Directory, Listing, Severity};

/// The most that are listed of unreadable blocks, of blocks that have been given up, and of ranges.
pub(super) const MOST_LISTED: usize = 1 << 14;

/// The blocks of a family whose lookup needs a page with these keys.
pub(super) fn blocks_within(family: FamilyId, keys: &Range<Key>) -> Range<u64> {
    let all = keys_of(family, &(0..Key::END_BLOCK));
    let (start, end) = (keys.start.max(all.start), keys.end.min(all.end));
    if start < end { start.block()..(end.block() + 1).min(Key::END_BLOCK) } else { 0..0 }
}

fn is_mark(block: LostBlock) -> bool {
    block.address == Value::LOST.address()
}

#[derive(Default)]
pub(super) struct Losses {
    /// Blocks that could not be read or have been given up. Stored with each checkpoint.
    blocks: BTreeSet<LostBlock>,
    /// How many of those have been given up. They are counted apart, so that they crowd out no new loss.
    marks: usize,
    /// Pages of the map that could not be read.
    pages: BTreeMap<Pointer, Place>,
    /// For each view, the blocks that read as errors. Writes take theirs out, so that they cost no new listing.
    listed: BTreeMap<ViewId, RangeSet<u64>>,
    /// `listed` is to be worked out again.
    pub is_stale: bool,
    /// A page has become readable, so work that waited for one may go on.
    pub has_page_returned: bool,
    /// The list was full and has room again. There may be marks in the map that it lacks.
    pub may_lack_marks: bool,
}

impl Losses {
    pub fn new(blocks: BTreeSet<LostBlock>) -> Self {
        let marks = blocks.iter().filter(|&&block| is_mark(block)).count();
        Self { blocks, marks, is_stale: true, has_page_returned: true, ..Self::default() }
    }

    pub fn blocks(&self) -> &BTreeSet<LostBlock> {
        &self.blocks
    }

    pub fn may_lack_unreadable(&self) -> bool {
        self.blocks.len() - self.marks >= MOST_LISTED
    }

    /// Whether there may be lost blocks that are not listed.
    pub fn is_full(&self) -> bool {
        self.may_lack_unreadable() || self.marks >= MOST_LISTED
    }

    /// Says whether that is news.
    pub fn note_block(&mut self, block: LostBlock) -> bool {
        let has_room = if is_mark(block) { self.marks < MOST_LISTED } else { !self.may_lack_unreadable() };
        let is_new = has_room && self.blocks.insert(block);
        self.marks += usize::from(is_new && is_mark(block));
        self.is_stale |= is_new;
        is_new
    }

    /// The map no longer has this block. Says whether it was listed.
    pub fn forget_block(&mut self, block: LostBlock) -> bool {
        let was_listed = self.blocks.remove(&block);
        if was_listed && is_mark(block) {
            self.may_lack_marks |= self.marks >= MOST_LISTED;
            self.marks -= 1;
        }
        was_listed
    }

    /// A block has been read. Says whether it was listed.
    pub fn block_is_readable(&mut self, block: LostBlock) -> bool {
        let was_listed = self.forget_block(block);
        self.is_stale |= was_listed;
        was_listed
    }

    pub fn has_pages(&self) -> bool {
        !self.pages.is_empty()
    }

    pub fn pages(&self) -> impl Iterator<Item = Place> {
        self.pages.values().cloned()
    }

    /// Says whether that is news.
    pub fn note_page(&mut self, place: &Place) -> bool {
        let is_new = self.pages.insert(place.pointer, place.clone()).is_none_or(|known| known.keys != place.keys);
        self.is_stale |= is_new;
        is_new
    }

    /// A page has been read, or has left the tree. Says whether it was listed.
    pub fn forget_page(&mut self, pointer: Pointer) -> bool {
        let was_listed = self.pages.remove(&pointer).is_some();
        (self.is_stale, self.has_page_returned) = (self.is_stale || was_listed, self.has_page_returned || was_listed);
        was_listed
    }

    /// Forgets whatever lies outside these segments, since every row of the others has been solved.
    pub fn keep_only_within(&mut self, damaged: &BTreeSet<SegmentId>) {
        let before = (self.blocks.len(), self.pages.len());
        self.blocks.retain(|&it| is_mark(it) || damaged.contains(&it.address.segment()));
        self.pages.retain(|_, place| place.ditto().addresses().all(|address| damaged.contains(&address.segment())));
        self.is_stale |= before != (self.blocks.len(), self.pages.len());
        self.has_page_returned |= before.1 != self.pages.len();
    }

    /// The blocks of a family that lie under pages which could not be read.
    pub fn blocked(&self, family: FamilyId) -> RangeSet<u64> {
        self.pages.values().map(|it| blocks_within(family, &it.keys)).filter(|blocks| !blocks.is_empty()).collect()
    }

    /// A view has new contents for these blocks. `lost_ranges` are those of its family.
    pub fn overwritten(&mut self, view: ViewId, blocks: Range<u64>, lost_ranges: &[holdfast_format::LostRange]) {
        let Some(listed) = self.listed.get_mut(&view).filter(|it| !blocks.is_empty() && it.overlaps(&blocks)) else {
            return;
        };
        listed.remove(blocks.clone());
        // This view has written the last of a lost range, which can then go unless another view needs it.
        let mut touched = lost_ranges.iter().filter(|it| it.blocks.start < blocks.end && blocks.start < it.blocks.end);
        self.is_stale |= touched.any(|range| !listed.overlaps(&range.blocks));
    }

    pub fn ranges(&self, directory: &Directory) -> Vec<LostRange> {
        let ranges = directory.iter().filter_map(|view| Some((view, self.listed.get(&view.id)?)));
        let ranges = ranges.flat_map(|(view, listed)| {
            listed.iter().map(|blocks| {
                let (offset, end) = (blocks.start * BLOCK_BYTES, (blocks.end * BLOCK_BYTES).min(view.size_bytes));
                LostRange { volume: view.name.clone(), offset, length: end.saturating_sub(offset) }
            })
        });
        ranges.filter(|range| range.length > 0).take(MOST_LISTED).collect()
    }
}

impl VolumeState {
    /// Whether a page that was given up may have held a newer entry for this block than the one that the view finds.
    pub(super) fn is_in_lost_range(&self, view: &Listing, block: u64, found: Option<Key>) -> bool {
        self.lost_ranges(view.family).iter().filter(|range| range.blocks.contains(&block)).any(|range| {
            let Some(found) = found else { return true };
            let chain = std::iter::successors(Some(view.layer), |layer| self.catalog.layers.get(layer)?.parent);
            chain.take_while(|&layer| layer > found.layer()).any(|layer| layer <= range.last_layer)
        })
    }
}

type Listed = BTreeMap<ViewId, RangeSet<u64>>;

fn list(listed: &mut Listed, view: &Listing, blocks: Range<u64>) {
    let blocks = blocks.start..blocks.end.min(view.size_bytes.div_ceil(BLOCK_BYTES));
    if !blocks.is_empty() {
        listed.entry(view.id).or_default().insert(blocks);
    }
}

/// Works out again which blocks of which views read as errors, if that may have changed. Only the committer calls it.
pub(super) async fn refresh(volumes: &Volumes) {
    if !std::mem::take(&mut volumes.state().losses.is_stale) {
        return;
    }
    let (directory, mut listed) = (volumes.state().directory.clone(), Listed::new());
    list_blocks(volumes, &directory, &mut listed).await;
    let families = volumes.state().catalog.families.clone();
    for (id, family) in families {
        for range in family.lost_ranges {
            if !list_lost_range(volumes, &directory, id, range.blocks.clone(), &mut listed).await {
                volumes.state().retire_lost_range(id, &range);
            }
        }
    }
    let VolumeState { losses, deferred, damage, .. } = &mut *volumes.state();
    for view in directory.iter() {
        let under_pages = losses.pages.values().map(|place| blocks_within(view.family, &place.keys));
        for blocks in under_pages.chain(damage.untrusted(view.family)) {
            list(&mut listed, view, blocks);
        }
    }
    let unreadable: BTreeSet<_> = losses.blocks.iter().map(|block| block.address).collect();
    let is_unreadable = |pointer: Pointer| unreadable.contains(&pointer.address);
    for write in deferred.iter() {
        if let Some(listed) = listed.get_mut(&write.view).filter(|_| !write.value.pointer().is_some_and(is_unreadable))
        {
            listed.remove(write.blocks);
        }
    }
    let count = |listed: &Listed| listed.values().flat_map(RangeSet::iter).map(|it| it.end - it.start).sum::<u64>();
    let (before, after) = (count(&losses.listed), count(&listed));
    losses.listed = listed;
    if after > before {
        let text = format!("{} KiB of data cannot be read; `status` lists the ranges", after * (BLOCK_BYTES >> 10));
        volumes.env.event(Severity::Error, text);
    } else if after == 0 && before > 0 {
        volumes.env.event(Severity::Info, "no data is unreadable any more".to_owned());
    }
}

async fn list_blocks(volumes: &Volumes, directory: &Directory, listed: &mut Listed) {
    let blocks = volumes.state().losses.blocks.clone();
    for lost @ LostBlock { key, address } in blocks {
        let blocks = key.block()..key.block() + 1;
        // The page's whole range is listed, and asking for it again could take long.
        if volumes.state().losses.pages.values().any(|place| place.keys.contains(&key)) {
            continue;
        }
        let Ok(scan) = volumes.scan(keys_of(key.family(), &blocks), |_, scan| scan).await else { continue };
        let mut state = volumes.state();
        let Some(&entry) = scan.entries.iter().find(|entry| entry.0 == key && entry.1.address() == address) else {
            state.losses.forget_block(lost);
            continue;
        };
        for view in directory.iter().filter(|it| state.visible(&scan.entries, it.layer) == Some(entry)) {
            list(listed, view, blocks.clone());
        }
    }
}

/// Lists the parts of a lost range that each view has not written since. Says whether the range is still needed.
async fn list_lost_range(
    volumes: &Volumes,
    directory: &Directory,
    family: FamilyId,
    mut blocks: Range<u64>,
    listed: &mut Listed,
) -> bool {
    // For each view, the first block that has not been looked at.
    let mut views: Vec<_> = directory.iter().filter(|it| it.family == family).map(|it| (it, blocks.start)).collect();
    let (end, mut found, mut is_needed) = (blocks.end, Listed::new(), false);
    while !blocks.is_empty() {
        let scan = volumes.scan(keys_of(family, &blocks), |state, scan| {
            for group in groups(&scan.entries) {
                let block = group[0].0.block();
                for (view, next) in &mut views {
                    let entry = state.visible(group, view.layer).map(|entry| entry.0);
                    let is_lost = state.is_in_lost_range(view, block, entry);
                    // Even past the view's end an entry may be out of date, and growing would uncover it.
                    is_needed |= is_lost && entry.is_some();
                    if !is_lost {
                        list(&mut found, view, std::mem::replace(next, block + 1)..block);
                    }
                }
            }
            scan.end.block()
        });
        let reached = scan.await.ok();
        is_needed |= reached.is_none();
        blocks.start = reached.unwrap_or(end);
        crate::runtime::yield_now().await;
    }
    for (view, next) in views {
        list(&mut found, view, next..end);
    }
    is_needed |= !found.is_empty();
    for (view, ranges) in found {
        listed.entry(view).or_default().extend(ranges);
    }
    is_needed
}

#[cfg(test)]
mod tests {
    use holdfast_format::{Address, LayerId};

    use super::*;

    #[test]
    fn blocks_that_were_given_up_crowd_out_no_new_loss() {
        let at = |block: usize, address| LostBlock { key: Key::new(FamilyId(0), block as u64, LayerId(1)), address };
        let mut losses = Losses::new((0..MOST_LISTED).map(|block| at(block, Value::LOST.address())).collect());
        assert!(losses.is_full() && !losses.note_block(at(MOST_LISTED, Value::LOST.address())));
        assert!(losses.note_block(at(MOST_LISTED, Address::new(SegmentId(1), 0, 1))) && !losses.may_lack_unreadable());
        assert!(losses.forget_block(at(0, Value::LOST.address())) && losses.may_lack_marks && !losses.is_full());
    }
}
