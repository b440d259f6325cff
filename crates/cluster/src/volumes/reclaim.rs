//! Takes out of the map the entries that deleted volumes and snapshots, and long trims, leave behind.
//!
//! A pass goes through one family in order of block, and visits only the blocks that have an entry in some layers. If
//! it has to skip a page that cannot be read, another pass stays due, and is made once some page has become readable.

use std::collections::BTreeSet;

use holdfast_format::{Family, FamilyId, Key, LayerSet, LostBlock, Pass, Value, View, ViewId};

use super::apply::next_span;
use super::committer::Committer;
use super::lineage::Group;
use super::trims::Searched;
use super::{VolumeState, family, journal, trims};
use crate::api::Result;
use crate::protocol::parity::ReadFault;
use crate::runtime::yield_now;

/// The most ranges in which a pass keeps its layers.
const LAYER_RANGES: usize = 32;
const STEP_SCANS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Task {
    Trims,
    Pass,
}

/// What a step of reclaiming is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Aim {
    /// Everything, including the marks over blocks that other views keep.
    Completion,
    /// Only what may free space, since someone waits for that.
    Space,
}

#[derive(Default)]
pub(super) struct Reclaiming {
    /// What had the last scan. All take turns, so that a long task which frees little holds up no other.
    last: Option<(FamilyId, Task)>,
    /// Families whose pass under way has skipped a page.
    skipping: BTreeSet<FamilyId>,
    /// Families whose next pass waits for a page.
    stalled: BTreeSet<FamilyId>,
    pub searched: Searched,
}

impl Reclaiming {
    pub fn resume_stalled(&mut self) {
        self.stalled.clear();
        self.skipping.clear();
    }
}

fn widen(layers: &mut LayerSet, more: &LayerSet) {
    *layers = LayerSet::union([&*layers, more]).coarsened(LAYER_RANGES);
}

/// A pass that is under way goes on to its end, so that frequent deletions cannot keep it from getting there.
fn start_pass(family: &mut Family, layers: &LayerSet) {
    match family.reclaim.get_or_insert(Pass { from: 0, layers: LayerSet::default() }) {
        pass if pass.from == 0 => widen(&mut pass.layers, layers),
        _ => widen(&mut family.reclaim_next, layers),
    }
}

impl VolumeState {
    /// Follows the removal from the catalog of some views of one volume.
    pub(super) fn forget_views(&mut self, volume: ViewId, views: &[View]) {
        let (family, layers) = (views[0].family, views.iter().map(|view| view.layer).collect::<Vec<_>>());
        let neighbours = family::neighbours(&self.catalog, family, &layers);
        self.start_reclaiming(family, &family::paths_to_witness(&self.catalog, &layers, &neighbours));
        self.recount_around(volume, views, &neighbours);
        self.reclaiming.searched.forget(family);
        for view in views {
            self.catalog.identities.remove(&view.id);
            self.catalog.tags.remove(&view.id);
        }
    }

    pub(super) fn start_reclaiming(&mut self, family: FamilyId, layers: &LayerSet) {
        start_pass(self.catalog.families.entry(family).or_default(), layers);
        self.reclaiming.stalled.remove(&family);
        self.reclaiming.skipping.remove(&family);
    }

    pub(super) fn start_reclaiming_all(&mut self) {
        for family in self.catalog.families.values_mut() {
            start_pass(family, &LayerSet::all());
        }
        self.reclaiming.resume_stalled();
    }

    pub(super) fn next_to_reclaim(&self, aim: Aim) -> Option<(FamilyId, Task)> {
        let due = || {
            self.catalog.families.iter().flat_map(|(&id, family)| {
                let has_pass = family.reclaim.is_some() && !self.reclaiming.stalled.contains(&id);
                let has_trims = !self.catalog.trims.is_empty()
                    && match aim {
                        Aim::Completion => self.resolvable(id).next().is_some(),
                        Aim::Space => self.unsearched(id).next().is_some(),
                    };
                [has_trims.then_some((id, Task::Trims)), has_pass.then_some((id, Task::Pass))].into_iter().flatten()
            })
        };
        due().find(|&task| Some(task) > self.reclaiming.last).or_else(|| due().next())
    }

    /// Forgets the layers that have no name, entry or tombstone, and the families that have no layer.
    pub(super) fn tidy_layers(&mut self) {
        let named: rustc_hash::FxHashSet<_> = self.directory.iter().map(|listing| listing.layer).collect();
        let (catalog, mut heirs) = (&mut self.catalog, rustc_hash::FxHashMap::default());
        catalog.layers.retain(|id, layer| {
            layer.parent = layer.parent.and_then(|parent| heirs.get(&parent).copied().unwrap_or(Some(parent)));
            // Under a lost range, an empty layer stands for the entries that it may have had.
            let has_lost = self.lineage.below(*id).views > 0 && !catalog.families[&layer.family].lost_ranges.is_empty();
            let is_trimmed = catalog.trims.contains_key(&(layer.family, *id));
            let stays = layer.entries > 0 || named.contains(id) || has_lost || is_trimmed;
            heirs.extend((!stays).then_some((*id, layer.parent)));
            stays
        });
        let peopled: rustc_hash::FxHashSet<_> = catalog.layers.values().map(|layer| layer.family).collect();
        catalog.families.retain(|id, _| peopled.contains(id));
        if !heirs.is_empty() {
            self.reindex();
        }
    }

    /// A family's pass has got to this block, with `has_skipped` by passing over an unreadable page.
    fn advance_pass(&mut self, family: FamilyId, pass: Pass, has_skipped: bool) {
        let record = self.catalog.families.entry(family).or_default();
        if has_skipped {
            widen(&mut record.reclaim_next, &pass.layers);
            self.reclaiming.skipping.insert(family);
        }
        if pass.from < Key::END_BLOCK {
            record.reclaim = Some(pass);
            return;
        }
        let layers = std::mem::take(&mut record.reclaim_next);
        record.reclaim = (!layers.is_empty()).then_some(Pass { from: 0, layers });
        if self.reclaiming.skipping.remove(&family) {
            self.reclaiming.stalled.insert(family);
        }
        self.tidy_layers();
    }
}

/// Frees about so many entries of what has been trimmed or deleted. Says whether there is anything to commit.
pub(super) async fn reclaim(committer: &mut Committer, aim: Aim, entries: usize) -> Result<bool> {
    // It adds to the journal faster than any client, so it waits for a sweep instead of hurrying it.
    if journal::continue_sweep(committer).await? {
        return Ok(true);
    }
    for _ in 0..STEP_SCANS {
        let Some((family, task)) = committer.state().next_to_reclaim(aim) else { break };
        committer.state().reclaiming.last = Some((family, task));
        let has_ended = match task {
            Task::Trims if aim == Aim::Space => trims::free_some(committer, family, entries).await?,
            Task::Trims => trims::resolve_some(committer, family, entries).await?,
            Task::Pass => continue_pass(committer, family).await?,
        };
        if has_ended || committer.state().unjournalled.len() >= entries {
            return Ok(true);
        }
        yield_now().await;
    }
    Ok(false)
}

/// Says whether the pass has ended.
async fn continue_pass(committer: &Committer, family: FamilyId) -> Result<bool> {
    let Some(Pass { from, layers }) = committer.state().catalog.families[&family].reclaim.clone() else {
        return Ok(true);
    };
    let (mut end, is_blocked) = next_span(&committer.state(), family, &(from..Key::END_BLOCK));
    if !is_blocked {
        let groups;
        (groups, end) = match committer.visit_layers(family, from..end, &layers, |_, it| Some(Group::from(it))).await {
            Ok(found) => found,
            Err(fault) if fault.fault == ReadFault::Outage => return Err(committer.halt_for_map().await),
            Err(_) => return Ok(false),
        };
        let state = &mut *committer.state();
        for &(key, value) in groups.iter().flatten().filter(|entry| entry.1 == Value::LOST) {
            state.losses.note_block(LostBlock { key, address: value.address() });
        }
        state.tidy_groups(groups.iter().map(|group| &group[..]));
    }
    committer.state().advance_pass(family, Pass { from: end, layers }, is_blocked);
    Ok(end == Key::END_BLOCK)
}
