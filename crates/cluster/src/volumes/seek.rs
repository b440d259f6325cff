//! Finds the blocks that have an entry in some layers, and reads only the pages that may hold one.
//!
//! A block's entries can lie in two leaves, of which only one has such a layer. So the search yields only block numbers,
//! and an ordinary scan then gets their whole groups.

use std::ops::Range;

use holdfast_format::{FamilyId, LayerSet, Value, ViewId};

use super::family::paths_between;
use super::lineage::{Entry, groups};
use super::scan::{PageFault, Scan, keys_of};
use super::{VolumeState, Volumes};
use crate::protocol::parity::ReadFault;

/// Blocks that lie this close together are scanned as one run.
const BRIDGE_BLOCKS: u64 = 64;
const MOST_RUNS: usize = 128;

/// A block that differs between two views, and whether the second reads zeros there.
pub(super) type Difference = (u64, bool);

impl Volumes {
    /// Shows `visit` the first groups in a range that have an entry in one of these layers, and perhaps others. Yields
    /// what it has made of them, in order, and the block to go on from.
    pub(super) async fn visit_layers<T>(
        &self,
        family: FamilyId,
        blocks: Range<u64>,
        layers: &LayerSet,
        mut visit: impl FnMut(&VolumeState, &[Entry]) -> Option<T>,
    ) -> Result<(Vec<T>, u64), PageFault> {
        let (runs, end) = match layers.is_all() {
            true => (vec![blocks.clone()], blocks.end),
            false => {
                let keys = [keys_of(family, &blocks)];
                self.scan_layers(&keys, Some(layers), |_, _, scan| runs_in(&scan, layers)).await.remove(0)?
            }
        };
        let ranges: Vec<_> = runs.iter().map(|run| keys_of(family, run)).collect();
        let scans = self.scan_each(&ranges, |state, _, scan| {
            (groups(&scan.entries).filter_map(|group| visit(state, group)).collect::<Vec<T>>(), scan.end.block())
        });
        let mut found = Vec::new();
        for (run, scan) in runs.iter().zip(scans.await) {
            let (results, reached) = scan?;
            found.extend(results);
            if reached < run.end {
                return Ok((found, reached));
            }
        }
        Ok((found, end))
    }

    /// The first blocks in a range for which two snapshots of one family read different entries, and the block to go on
    /// from. It fails where an entry in which they differ may have been lost.
    pub(super) async fn differences(
        &self,
        views: [ViewId; 2],
        mut blocks: Range<u64>,
    ) -> Result<(Vec<Difference>, u64), ReadFault> {
        let _epoch = self.enter_epoch();
        let (family, ends, path, layers) = {
            let state = self.state();
            let [Some(first), Some(second)] = views.map(|view| state.directory.get(view)) else {
                return Err(ReadFault::Unreachable);
            };
            let (family, path) = (first.family, paths_between(&state.catalog, &[first.layer, second.layer]));
            let mut layers = path.clone();
            // A range tombstone has no entries to look for, so all of its range is scanned.
            for (_, trimmed) in state.trims_of(family).filter(|&(layer, _)| path.contains(layer)) {
                match trimmed.overlapping(&blocks).next() {
                    Some(it) if it.start <= blocks.start => {
                        (blocks.end, layers) = (blocks.end.min(it.end), LayerSet::all())
                    }
                    Some(it) => blocks.end = it.start,
                    None => {}
                }
            }
            (family, [first.clone(), second.clone()], path, layers)
        };
        let compare = |state: &VolumeState, group: &[Entry]| {
            let [first, second] = ends.each_ref().map(|view| {
                let (key, entry) = (group[0].0, state.visible(group, view.layer));
                match state.is_in_lost_range(view, key.block(), entry.map(|entry| entry.0)) {
                    true => Some((key, Value::LOST)),
                    false => entry.filter(|entry| entry.1 != Value::ZERO),
                }
            });
            (first != second).then(|| (group[0].0.block(), second.is_none()))
        };
        let visited = self.visit_layers(family, blocks.clone(), &layers, compare).await;
        let ((found, end), state) = (visited.map_err(|fault| fault.fault)?, self.state());
        let mut lost_ranges = state.lost_ranges(family).iter().filter(|it| path.has_any_up_to(it.last_layer));
        let is_lost = lost_ranges.any(|it| it.blocks.start < end && blocks.start < it.blocks.end);
        if is_lost || state.damage.covers_any(family, &(blocks.start..end)) {
            return Err(ReadFault::Corrupt);
        }
        if views.iter().any(|&view| state.directory.get(view).is_none()) {
            return Err(ReadFault::Unreachable);
        }
        Ok((found, end))
    }
}

/// Runs that hold the blocks which a scan has in these layers, and the block up to which they hold them all.
fn runs_in(scan: &Scan, layers: &LayerSet) -> (Vec<Range<u64>>, u64) {
    let (mut runs, end) = (Vec::<Range<u64>>::new(), scan.end.block());
    let blocks = scan.entries.iter().filter(|entry| layers.contains(entry.0.layer())).map(|entry| entry.0.block());
    for block in blocks.take_while(|&block| block < end) {
        match (runs.len(), runs.last_mut()) {
            (_, Some(run)) if block < run.end + BRIDGE_BLOCKS => run.end = block + 1,
            (MOST_RUNS, _) => return (runs, block),
            _ => runs.push(block..block + 1),
        }
    }
    (runs, end)
}
