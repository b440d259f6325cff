//! Finds the blocks that have an entry in some layers, and reads only the pages that may hold one.
//!
//! A block's entries can lie in two leaves, of which only one has such a layer. So the search yields only block numbers,
//! and an ordinary scan then gets their whole groups.

use std::ops::Range;

use holdfast_format::{FamilyId, LayerSet};

use super::lineage::{Entry, groups};
use super::scan::{PageFault, Scan, keys_of};
use super::{VolumeState, Volumes};

/// Blocks that lie this close together are scanned as one run.
const BRIDGE_BLOCKS: u64 = 64;
const MOST_RUNS: usize = 128;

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
