//! Range tombstones, which make a trim of any length quick.
//!
//! A checkpoint zeroes only so many entries. What is left of its trims becomes tombstones of the volume's layer: those
//! blocks are zeros in that layer, whatever the map has. Readers lay them over each group that they find. They are
//! *resolved* in the background, and whenever a group changes: the zeros are entered, and what they hid is freed.
//!
//! Over blocks that a snapshot keeps, resolving frees nothing and may take hours. So for a writer that lacks space, the
//! tombstones are *searched* for just the entries that only their own layer may read.
//!
//! Every count follows the map as it is stored, so it shows a trim as that is resolved.

use std::collections::BTreeMap;
use std::ops::Range;

use holdfast_format::{FamilyId, Key, LayerId, LayerSet, Value};
use rangemap::RangeSet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::VolumeState;
use super::apply::scan_readable;
use super::changes::branch;
use super::committer::Committer;
use super::lineage::{Content, Entry, Group, groups};
use super::scan::SCAN_ENTRIES;
use crate::api::Result;
use crate::protocol::Listing;
use crate::protocol::parity::ReadFault;

/// With this many tombstones, further long trims wait.
const MOST_RANGES: usize = 8192;
/// Tombstones are resolved so many at a time, as long as their scans can find no more than so many entries together.
const BATCH_RANGES: usize = 128;
const BATCH_ENTRIES: u64 = 4 * SCAN_ENTRIES as u64;
/// Tombstones are searched one after another, so a step takes fewer.
const SEARCHED_RANGES: usize = 16;

/// For each layer, the parts of its tombstones that have nothing left to free. A recovery searches them again.
#[derive(Default)]
pub(super) struct Searched(BTreeMap<(FamilyId, LayerId), RangeSet<u64>>);

impl Searched {
    /// A view of this family has gone, so the tombstones may now free what it kept.
    pub fn forget(&mut self, family: FamilyId) {
        self.keep_only(|key| key.0 != family);
    }

    pub fn keep_only(&mut self, is_kept: impl Fn(&(FamilyId, LayerId)) -> bool) {
        self.0.retain(|key, _| is_kept(key));
    }

    fn remove(&mut self, key: (FamilyId, LayerId), blocks: Range<u64>) {
        if let Some(searched) = self.0.get_mut(&key) {
            searched.remove(blocks);
        }
    }
}

/// What resolving has done to the contents of the views at or below each layer, and that their counts
/// do not show yet. It is gathered over a scan, so that the views are gone through once and not for each block.
#[derive(Default)]
pub(super) struct Unmapped(FxHashMap<LayerId, Content>);

/// Sets the entry for a key, which may be new to its group.
pub(super) fn set_entry(group: &mut Group, key: Key, value: Value) {
    match group.binary_search_by_key(&key, |entry| entry.0) {
        Ok(index) => group[index].1 = value,
        Err(index) => group.insert(index, (key, value)),
    }
}

impl VolumeState {
    pub(super) fn trims_of(&self, family: FamilyId) -> impl Iterator<Item = (LayerId, &RangeSet<u64>)> {
        let trims = self.catalog.trims.range((family, LayerId(0))..=(family, LayerId(u64::MAX)));
        trims.map(|(&(_, layer), blocks)| (layer, blocks))
    }

    /// A group with its tombstones laid over it. `None` if it has none.
    #[inline]
    pub(super) fn with_trims(&self, group: &[Entry]) -> Option<Group> {
        let (&(key, _), mut trimmed) = (group.first().filter(|_| !self.catalog.trims.is_empty())?, None);
        for (layer, _) in self.trims_of(key.family()).filter(|(_, blocks)| blocks.contains(&key.block())) {
            let group = trimmed.get_or_insert_with(|| Group::from_slice(group));
            set_entry(group, Key::new(key.family(), key.block(), layer), Value::ZERO);
        }
        trimmed
    }

    /// The entry that a view at `layer` reads.
    #[inline]
    pub(super) fn visible(&self, group: &[Entry], layer: LayerId) -> Option<Entry> {
        let trimmed = self.with_trims(group);
        let group = trimmed.as_deref().unwrap_or(group);
        Some(group[self.lineage.visible(group, layer)?])
    }

    /// The group to store in place of this one. [`Self::count_unmapped`] must follow before the next wait.
    pub(super) fn resolve_trims(&mut self, group: &[Entry]) -> Group {
        let Some(resolved) = self.with_trims(group) else { return Group::from_slice(group) };
        for (layer, change) in self.lineage.content_changes(group) {
            *self.unmapped.0.entry(layer).or_default() += Content::default() - change;
        }
        for (layer, change) in self.lineage.content_changes(&resolved) {
            *self.unmapped.0.entry(layer).or_default() += change;
        }
        resolved
    }

    pub(super) fn count_unmapped(&mut self) {
        if self.unmapped.0.is_empty() {
            return;
        }
        let changes: Vec<_> = self.unmapped.0.drain().filter(|&(_, change)| change != Content::default()).collect();
        for view in self.catalog.views_mut() {
            let (layer, mut sum) = (view.layer, Content::default());
            for &(_, change) in changes.iter().filter(|(above, _)| self.lineage.descends(layer, *above)) {
                sum += change;
            }
            sum.add_to(view);
        }
    }

    /// Resolves the tombstones over these groups, and drops their entries that no view reads.
    pub(super) fn tidy_groups<'a>(&mut self, groups: impl Iterator<Item = &'a [Entry]>) {
        for group in groups {
            let resolved = self.resolve_trims(group);
            self.regroup(group, resolved);
        }
        self.count_unmapped();
    }

    pub(super) fn add_trim(&mut self, volume: &Listing, blocks: Range<u64>) {
        self.catalog.trims.entry((volume.family, volume.layer)).or_default().insert(blocks);
    }

    /// The map has, or is about to get, the right entries for these blocks in a layer.
    pub(super) fn remove_trim(&mut self, family: FamilyId, layer: LayerId, blocks: Range<u64>) {
        if let Some(trimmed) = self.catalog.trims.get_mut(&(family, layer)).filter(|_| !blocks.is_empty()) {
            trimmed.remove(blocks.clone());
            self.reclaiming.searched.remove((family, layer), blocks);
            if trimmed.is_empty() {
                self.catalog.trims.remove(&(family, layer));
            }
        }
    }

    /// Each write splits the tombstone that it lands in. A volume that has this many goes on in a new layer.
    pub(super) fn stop_splitting(&mut self, volume: &Listing, most_ranges: usize) {
        let ranges = self.catalog.trims.get(&(volume.family, volume.layer)).map_or(0, RangeSet::len);
        // The summary of a deferred write's data names the layer that it will enter.
        if ranges < most_ranges || self.deferred.has(volume.id) {
            return;
        }
        let head = self.catalog.volumes[&volume.name].head;
        let head = branch(&mut self.catalog, head, head.id);
        self.catalog.volumes.get_mut(&volume.name).expect("a listed volume exists").head = head;
        self.reindex();
    }

    /// The parts of a family's tombstones that lie under no unreadable page.
    pub(super) fn resolvable(&self, family: FamilyId) -> impl Iterator<Item = (LayerId, Range<u64>)> {
        let blocked = self.losses.blocked(family);
        let ranges = self.trims_of(family).flat_map(|(layer, trimmed)| trimmed.iter().map(move |it| (layer, it)));
        ranges.filter_map(move |(layer, blocks)| Some((layer, blocked.gaps(blocks).next()?)))
    }

    /// Those of the resolvable parts that may yet free something.
    pub(super) fn unsearched(&self, family: FamilyId) -> impl Iterator<Item = (LayerId, Range<u64>)> {
        self.resolvable(family).filter_map(move |(layer, blocks)| {
            match self.reclaiming.searched.0.get(&(family, layer)) {
                Some(searched) => Some((layer, searched.gaps(&blocks).next()?)),
                None => Some((layer, blocks)),
            }
        })
    }

    /// The layers whose entries a tombstone may free: its own, and its ancestors below the first that has a view.
    /// `None` if no ancestor has one.
    fn freed_by_trims_in(&self, layer: LayerId) -> Option<LayerSet> {
        let named: FxHashSet<LayerId> = self.directory.iter().map(|view| view.layer).collect();
        let mut layers = vec![layer];
        loop {
            let parent = self.catalog.layers[layers.last()?].parent?;
            if named.contains(&parent) {
                return Some(layers.into_iter().collect());
            }
            layers.push(parent);
        }
    }

    pub(super) fn has_resolvable_trims(&self) -> bool {
        self.catalog.trims.keys().any(|&(family, _)| self.resolvable(family).next().is_some())
    }

    pub(super) fn has_too_many_trims(&self) -> bool {
        self.catalog.trims.values().map(RangeSet::len).sum::<usize>() >= MOST_RANGES
    }

    /// The most blocks of data that a family's layer can have under these tombstones.
    pub(super) fn trimmed_blocks(&self, family: FamilyId, trimmed: &RangeSet<u64>) -> u64 {
        let tally = self.catalog.families.get(&family).map(|it| it.data).filter(|tally| tally.is_complete());
        let stored = tally.map_or(self.catalog.data_blocks, |tally| tally.blocks);
        trimmed.iter().map(|blocks| blocks.end - blocks.start).sum::<u64>().min(stored)
    }

    /// What the map may yet grow by, for the marks that hide blocks which other views keep.
    pub(super) fn pages_for_trims(&self) -> u64 {
        let shared = self.catalog.trims.iter().filter(|&(&(family, _), _)| self.lineage.size_of(family).views > 1);
        // Leaves that are split are left half full.
        shared.map(|(key, trimmed)| self.trimmed_blocks(key.0, trimmed) / (self.tree.page_entries as u64 / 2)).sum()
    }
}

/// Resolves a family's tombstones over `budget` entries at most. Says whether that has left their layer with none.
pub(super) async fn resolve_some(committer: &Committer, family: FamilyId, budget: usize) -> Result<bool> {
    let Some((layer, ranges)) = next_batch(committer.state().resolvable(family)) else { return Ok(false) };
    resolve(committer, (family, layer), ranges, budget).await
}

/// As [`resolve_some`], but only as far as that may free space.
pub(super) async fn free_some(committer: &Committer, family: FamilyId, mut budget: usize) -> Result<bool> {
    let Some((layer, ranges)) = next_batch(committer.state().unsearched(family)) else { return Ok(false) };
    let Some(layers) = committer.state().freed_by_trims_in(layer) else {
        return resolve(committer, (family, layer), ranges, budget).await;
    };
    let with_data = |_: &VolumeState, group: &[Entry]| {
        group
            .iter()
            .any(|&(key, value)| value != Value::ZERO && layers.contains(key.layer()))
            .then(|| Group::from(group))
    };
    for blocks in ranges.into_iter().take(SEARCHED_RANGES) {
        let (mut groups, mut end) = match committer.visit_layers(family, blocks.clone(), &layers, with_data).await {
            Ok(found) => found,
            Err(fault) if fault.fault == ReadFault::Outage => return Err(committer.halt_for_map().await),
            Err(_) => continue,
        };
        if let Some(next) = groups.get(budget) {
            end = next[0].0.block();
            groups.truncate(budget);
        }
        budget -= groups.len();
        let state = &mut *committer.state();
        state.tidy_groups(groups.iter().map(|group| &group[..]));
        state.reclaiming.searched.0.entry((family, layer)).or_default().insert(blocks.start..end);
        if budget == 0 || end < blocks.end {
            break;
        }
    }
    Ok(false)
}

/// Some of the shortest of these tombstones, all of one layer. Those who wait for the backlog wait least that way.
fn next_batch(trims: impl Iterator<Item = (LayerId, Range<u64>)>) -> Option<(LayerId, Vec<Range<u64>>)> {
    let length = |blocks: &Range<u64>| blocks.end - blocks.start;
    let mut trims: Vec<_> = trims.collect();
    trims.sort_by_key(|(_, blocks)| length(blocks));
    let (layer, mut entries) = (trims.first()?.0, 0);
    let ranges = trims.into_iter().filter(|it| it.0 == layer).map(|it| it.1);
    let batch = ranges.take(BATCH_RANGES).take_while(|blocks| {
        entries += length(blocks).min(SCAN_ENTRIES as u64);
        entries <= BATCH_ENTRIES
    });
    Some((layer, batch.collect()))
}

async fn resolve(
    committer: &Committer,
    (family, layer): (FamilyId, LayerId),
    ranges: Vec<Range<u64>>,
    mut budget: usize,
) -> Result<bool> {
    let scans = scan_readable(committer, family, ranges.iter().cloned()).await?;
    let state = &mut *committer.state();
    for (blocks, scan) in ranges.into_iter().zip(scans) {
        let Some(mut scan) = scan.filter(|_| budget > 0) else { continue };
        scan.truncate(budget);
        budget = budget.saturating_sub(scan.entries.len());
        state.tidy_groups(groups(&scan.entries));
        state.remove_trim(family, layer, blocks.start..scan.end.block());
    }
    let is_last = !state.catalog.trims.contains_key(&(family, layer));
    if is_last {
        state.tidy_layers();
    }
    Ok(is_last)
}
