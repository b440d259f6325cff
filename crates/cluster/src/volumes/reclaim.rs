//! Takes out of the map the entries that deleted volumes and snapshots leave behind.
//!
//! A pass goes through one family in order of block. If it has to skip a page that cannot be read, another pass stays
//! due, and is made once some page has become readable.

use std::collections::BTreeSet;

use holdfast_format::{Family, FamilyId, Key, LostBlock, PAGE_ENTRIES, Value};

use super::VolumeState;
use super::apply::{next_span, scan_readable};
use super::committer::Committer;
use super::lineage::{Group, groups};
use crate::api::Result;
use crate::runtime::yield_now;

#[derive(Default)]
pub(super) struct Reclaiming {
    /// The family whose turn it is. They take turns, a pass each.
    turn: FamilyId,
    /// Families whose pass under way has skipped a page.
    skipping: BTreeSet<FamilyId>,
    /// Families whose next pass waits for a page.
    stalled: BTreeSet<FamilyId>,
}

impl Reclaiming {
    pub fn resume_stalled(&mut self) {
        self.stalled.clear();
        self.skipping.clear();
    }
}

/// A pass that is under way goes on to its end, so that frequent deletions cannot keep it from getting there.
fn start_pass(family: &mut Family) {
    family.reclaim_again = *family.reclaim_from.get_or_insert(0) > 0;
}

impl VolumeState {
    pub(super) fn start_reclaiming(&mut self, family: FamilyId) {
        start_pass(self.catalog.families.entry(family).or_default());
        self.reclaiming.stalled.remove(&family);
        self.reclaiming.skipping.remove(&family);
    }

    pub(super) fn start_reclaiming_all(&mut self) {
        self.catalog.families.values_mut().for_each(start_pass);
        self.reclaiming.resume_stalled();
    }

    /// The family to work on, and the block to go on from.
    pub(super) fn next_to_reclaim(&self) -> Option<(FamilyId, u64)> {
        let families = self.catalog.families.range(self.reclaiming.turn..).chain(&self.catalog.families);
        families
            .filter(|(id, _)| !self.reclaiming.stalled.contains(id))
            .find_map(|(&id, it)| Some((id, it.reclaim_from?)))
    }

    /// Forgets the layers that have neither a name nor an entry, and the families that have no layer.
    fn tidy_layers(&mut self) {
        let named: rustc_hash::FxHashSet<_> = self.directory.iter().map(|listing| listing.layer).collect();
        let (catalog, mut heirs) = (&mut self.catalog, rustc_hash::FxHashMap::default());
        catalog.layers.retain(|id, layer| {
            layer.parent = layer.parent.and_then(|parent| heirs.get(&parent).copied().unwrap_or(Some(parent)));
            // Under a lost range, an empty layer stands for the entries that it may have had.
            let has_lost = self.lineage.views[id] > 0 && !catalog.families[&layer.family].lost_ranges.is_empty();
            let stays = layer.entries > 0 || named.contains(id) || has_lost;
            heirs.extend((!stays).then_some((*id, layer.parent)));
            stays
        });
        let peopled: rustc_hash::FxHashSet<_> = catalog.layers.values().map(|layer| layer.family).collect();
        catalog.families.retain(|id, _| peopled.contains(id));
        if !heirs.is_empty() {
            self.reindex();
        }
    }

    fn end_pass(&mut self, family: FamilyId) {
        let record = self.catalog.families.entry(family).or_default();
        record.reclaim_from = std::mem::take(&mut record.reclaim_again).then_some(0);
        if self.reclaiming.skipping.remove(&family) {
            self.reclaiming.stalled.insert(family);
        }
        self.reclaiming.turn = FamilyId(family.0 + 1);
        self.tidy_layers();
    }
}

/// Drops some of the entries that no view reads. Says whether there is anything to commit.
pub(super) async fn reclaim(committer: &mut Committer) -> Result<bool> {
    let limit = (committer.journal_limit() / 8).max(PAGE_ENTRIES);
    for _ in 0..4 {
        let Some((family, from)) = committer.state().next_to_reclaim() else { break };
        let (mut end, is_blocked) = next_span(&committer.state(), family, &(from..Key::END_BLOCK));
        if !is_blocked {
            let Some(scan) = scan_readable(committer, family, std::iter::once(from..end)).await?.remove(0) else {
                continue;
            };
            let state = &mut *committer.state();
            for &(key, value) in scan.entries.iter().filter(|entry| entry.1 == Value::LOST) {
                state.losses.note_block(LostBlock { key, address: value.address() });
            }
            groups(&scan.entries).for_each(|group| state.regroup(group, Group::from_slice(group)));
            end = scan.end.block();
        }
        {
            let state = &mut *committer.state();
            let record = state.catalog.families.entry(family).or_default();
            (record.reclaim_from, state.reclaiming.turn) = (Some(end), family);
            if is_blocked {
                record.reclaim_again = true;
                state.reclaiming.skipping.insert(family);
            }
            if end == Key::END_BLOCK {
                state.end_pass(family);
            }
            if end == Key::END_BLOCK || state.unjournalled.len() >= limit {
                return Ok(true);
            }
        }
        yield_now().await;
    }
    Ok(false)
}
