//! Takes out of the map the entries that deleted volumes and snapshots, and long trims, leave behind.
//!
//! A pass goes through one family in order of block, and visits only the blocks that have an entry in some layers. If
//! it has to skip a page that cannot be read, another pass stays due, and is made once some page has become readable.

use std::collections::BTreeSet;

use holdfast_format::{Family, FamilyId, Key, LayerSet, LostBlock, Pass, Value, View, ViewId};

use super::apply::next_span;
use super::committer::Committer;
use super::lineage::Group;
use super::{VolumeState, family, trims};
use crate::api::Result;
use crate::protocol::parity::ReadFault;
use crate::runtime::yield_now;

/// The most ranges in which a pass keeps its layers.
const LAYER_RANGES: usize = 32;
const STEP_SCANS: usize = 8;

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
        self.start_reclaiming(family, &family::distinguishing(&self.catalog, family, &layers));
        self.recount_around(volume, views);
        for view in views {
            self.catalog.identities.remove(&view.id);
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

    pub(super) fn next_to_reclaim(&self) -> Option<(FamilyId, &Pass)> {
        let families = self.catalog.families.range(self.reclaiming.turn..).chain(&self.catalog.families);
        families
            .filter(|(id, _)| !self.reclaiming.stalled.contains(id))
            .find_map(|(&id, it)| Some((id, it.reclaim.as_ref()?)))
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
        self.reclaiming.turn = family;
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
        self.reclaiming.turn = FamilyId(family.0 + 1);
        self.tidy_layers();
    }
}

/// Frees some of what has been trimmed or deleted. Says whether there is anything to commit.
pub(super) async fn reclaim(committer: &mut Committer) -> Result<bool> {
    for _ in 0..STEP_SCANS {
        let (trim, pass) = {
            let state = committer.state();
            (state.next_trim(), state.next_to_reclaim().map(|(family, pass)| (family, pass.clone())))
        };
        let has_ended = match (trim, pass) {
            (Some((family, layer, blocks)), _) => trims::resolve_some(committer, family, layer, blocks).await?,
            (None, Some((family, pass))) => continue_pass(committer, family, pass).await?,
            (None, None) => break,
        };
        if has_ended || committer.state().unjournalled.len() >= committer.step_entries() {
            return Ok(true);
        }
        yield_now().await;
    }
    Ok(false)
}

/// Says whether the pass has ended.
async fn continue_pass(committer: &Committer, family: FamilyId, Pass { from, layers }: Pass) -> Result<bool> {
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
