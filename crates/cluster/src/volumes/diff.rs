//! Finds the ranges of bytes in which two snapshots differ, a page at a time.

use std::ops::Range;

use holdfast_format::{BLOCK_BYTES, LayerSet, Value, ViewId};
use holdfast_pool::planted;
use smallvec::smallvec;

use super::family::paths_between;
use super::lineage::Entry;
use super::{VolumeState, Volumes, queries};
use crate::api::{DiffPage, Difference};
use crate::protocol::parity::ReadFault;

/// The differences in a bounded stretch of the map from `offset` on.
pub(super) async fn page(volumes: &Volumes, base: ViewId, target: ViewId, offset: u64) -> Result<DiffPage, ReadFault> {
    let size_of = |view| volumes.state().directory.get(view).map(|it| it.size_bytes).ok_or(ReadFault::Unreachable);
    let (base_bytes, total_bytes) = (size_of(base)?, size_of(target)?);
    if offset >= total_bytes {
        return Ok(DiffPage { ranges: Vec::new(), done_bytes: total_bytes, total_bytes });
    }
    let from = offset / BLOCK_BYTES;
    let (mut blocks, reached) =
        differing_blocks(volumes, [base, target], from..total_bytes.div_ceil(BLOCK_BYTES)).await?;

    // Where the base ends within a block, the two can read one entry and still differ in the bytes past that end.
    let cut = base_bytes / BLOCK_BYTES;
    let is_cut_here =
        base_bytes < total_bytes && !base_bytes.is_multiple_of(BLOCK_BYTES) && (from..reached).contains(&cut);
    if is_cut_here && let Err(index) = blocks.binary_search_by_key(&cut, |&(block, _)| block) {
        let contents = queries::read(volumes, target, smallvec![cut..cut + 1]).await?;
        let end = BLOCK_BYTES.min(total_bytes - cut * BLOCK_BYTES);
        if contents[0].data[(base_bytes % BLOCK_BYTES) as usize..end as usize].iter().any(|&byte| byte != 0) {
            blocks.insert(index, (cut, false));
        }
    }

    let mut ranges = Vec::new();
    for (block, zero) in blocks {
        let offset = block * BLOCK_BYTES;
        Difference { offset, length: BLOCK_BYTES.min(total_bytes - offset), zero }.append_to(&mut ranges);
    }
    Ok(DiffPage { ranges, done_bytes: total_bytes.min(reached * BLOCK_BYTES), total_bytes })
}

/// The first blocks in a range for which two snapshots of one family read different entries, each with whether the
/// second reads zeros there, and the block to go on from. It fails where an entry in which they differ may be lost.
async fn differing_blocks(
    volumes: &Volumes,
    views: [ViewId; 2],
    mut blocks: Range<u64>,
) -> Result<(Vec<(u64, bool)>, u64), ReadFault> {
    let _epoch = volumes.enter_epoch();
    let (family, ends, path, layers) = {
        let state = volumes.state();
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
        let is_overlooked = planted("lost-trim") && second.is_none();
        (first != second && !is_overlooked).then(|| (group[0].0.block(), second.is_none()))
    };
    let visited = volumes.visit_layers(family, blocks.clone(), &layers, compare).await;
    let ((found, end), state) = (visited.map_err(|fault| fault.fault)?, volumes.state());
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
