//! Counts what deleting each volume or snapshot would free, so that the lists need no scan.
//!
//! A tally follows every change to a group. When views come or go, the few tallies that this can affect start again
//! from nothing, and a background pass counts them over the blocks in which their views differ from a neighbour.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_format::{FamilyId, Key, LayerId, LayerSet, Tally, Value, View, ViewId};

use super::family::Neighbour;
use super::lineage::Entry;
use super::{VolumeState, Volumes, family};

/// With more tallies than this in one pass, it visits all that differs within their family.
const MOST_SOUGHT: usize = 32;

#[derive(Default)]
pub(super) struct Counting {
    /// The families that may have a tally to count.
    due: BTreeSet<FamilyId>,
    /// Those whose pass waits for a page.
    stalled: BTreeSet<FamilyId>,
}

impl Counting {
    pub fn resume_stalled(&mut self) {
        self.due.append(&mut self.stalled);
    }
}

/// The tallies of a family that have got least far, and how to take them further.
struct Step {
    family: FamilyId,
    /// `None` stands for the family's own.
    tallies: BTreeSet<Option<ViewId>>,
    /// It ends where other tallies have got to, which then join these.
    blocks: std::ops::Range<u64>,
    layers: LayerSet,
}

impl VolumeState {
    /// A group leaves the map (-1) or enters it (1).
    pub(super) fn follow_tallies(&mut self, group: &[Entry], change: i64) {
        for owner in self.lineage.owners(group) {
            if let Some(tally) = self.catalog.tallies.get_mut(&owner) {
                tally.follow(group[0].0.block(), change);
            }
        }
    }

    pub(super) fn tally(&self, view: ViewId) -> Tally {
        self.catalog.tallies.get(&view).copied().unwrap_or_default()
    }

    /// Drops the tallies that are no longer followed, and looks again for those that are to be counted.
    pub(super) fn review_tallies(&mut self) {
        self.catalog.tallies.retain(|&id, _| {
            self.directory.get(id).is_some_and(|it| it.is_snapshot || self.lineage.size_of(it.family).volumes > 1)
        });
        self.counting = Counting { due: self.catalog.families.keys().copied().collect(), stalled: BTreeSet::new() };
    }

    /// These views of a volume have left the catalog. A block that they shared may now be one neighbour's alone.
    pub(super) fn recount_around(&mut self, volume: ViewId, views: &[View], neighbours: &[Neighbour]) {
        let (freed, own) = (self.tally(views[0].id), self.tally(volume));
        for neighbour in neighbours {
            self.catalog.tallies.remove(&neighbour.view);
            self.catalog.tallies.remove(&neighbour.volume);
        }
        self.catalog.tallies.remove(&volume);
        let is_one_snapshot = views.len() == 1 && views[0].id != volume;
        if is_one_snapshot && freed.is_complete() && own.is_complete() {
            self.catalog.tallies.insert(volume, Tally { blocks: own.blocks.saturating_sub(freed.blocks), ..own });
        }
    }

    fn next_count(&mut self) -> Option<Step> {
        loop {
            let family = *self.counting.due.first()?;
            if let Some(step) = self.plan_count(family) {
                return Some(step);
            }
            self.counting.due.remove(&family);
        }
    }

    fn plan_count(&self, family: FamilyId) -> Option<Step> {
        let (catalog, has_clones) = (&self.catalog, self.lineage.size_of(family).volumes > 1);
        let volumes = || catalog.volumes.values().filter(|volume| volume.head.family == family);
        let layers_of = |volume: &holdfast_format::VolumeRecord| volume.views().map(|view| view.layer).collect();
        // Each tally, how far it has got, and the layers of the views that it is for.
        let mut open: Vec<(Option<ViewId>, u64, Vec<LayerId>)> = Vec::new();
        open.extend(volumes().next().map(|_| (None, catalog.families[&family].data.counted_to, Vec::new())));
        for volume in volumes() {
            for view in volume.views().filter(|view| !self.tally(view.id).is_complete()) {
                let counted_to = self.tally(view.id).counted_to;
                if view.id != volume.head.id {
                    open.push((Some(view.id), counted_to, vec![view.layer]));
                } else if has_clones {
                    open.push((Some(view.id), counted_to, layers_of(volume)));
                }
            }
        }
        let from = open.iter().map(|it| it.1).min().filter(|&from| from < Key::END_BLOCK)?;
        let end = open.iter().map(|it| it.1).filter(|&block| block > from).min().unwrap_or(Key::END_BLOCK);
        open.retain(|it| it.1 == from);
        let layers = if open[0].0.is_none() {
            LayerSet::all()
        } else if open.len() > MOST_SOUGHT {
            family::paths_between(catalog, &volumes().flat_map(layers_of).collect::<Vec<_>>())
        } else {
            LayerSet::union(&open.iter().map(|it| family::distinguishing(catalog, family, &it.2)).collect::<Vec<_>>())
        };
        Some(Step { family, tallies: open.into_iter().map(|it| it.0).collect(), blocks: from..end, layers })
    }
}

/// Takes some tallies further, by so many scans at most, and says whether there were any. It needs the committer's turn.
pub(super) async fn count(volumes: &Volumes, most_scans: usize) -> bool {
    let Some(Step { family, tallies, mut blocks, layers }) = volumes.state().next_count() else { return false };
    let mut counts: BTreeMap<Option<ViewId>, u64> = BTreeMap::new();
    for _ in 0..most_scans {
        let weigh = |state: &VolumeState, group: &[Entry]| {
            Some((group.iter().filter(|entry| entry.1 != Value::ZERO).count() as u64, state.lineage.owners(group)))
        };
        let Ok((groups, end)) = volumes.visit_layers(family, blocks.clone(), &layers, weigh).await else {
            let counting = &mut volumes.state().counting;
            counting.due.remove(&family);
            counting.stalled.insert(family);
            break;
        };
        *counts.entry(None).or_default() += groups.iter().map(|group| group.0).sum::<u64>();
        for owner in groups.into_iter().flat_map(|group| group.1) {
            *counts.entry(Some(owner)).or_default() += 1;
        }
        blocks.start = end;
        if blocks.is_empty() {
            break;
        }
        crate::runtime::yield_now().await;
    }
    let catalog = &mut volumes.state().catalog;
    for id in tallies {
        let tally = match id {
            Some(view) => catalog.tallies.entry(view).or_default(),
            None => &mut catalog.families.entry(family).or_default().data,
        };
        *tally = Tally { blocks: tally.blocks + counts.get(&id).copied().unwrap_or(0), counted_to: blocks.start };
    }
    true
}
