//! Turns the blocks in which two snapshots differ into ranges of bytes, a page at a time.

use holdfast_format::{BLOCK_BYTES, ViewId};
use smallvec::smallvec;

use super::{Volumes, queries};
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
    let (mut blocks, reached) = volumes.differences([base, target], from..total_bytes.div_ceil(BLOCK_BYTES)).await?;

    // Where the base ends within a block, the two can read one entry and still differ in the bytes past that end.
    let cut = base_bytes / BLOCK_BYTES;
    let is_cut_here =
        base_bytes < total_bytes && !base_bytes.is_multiple_of(BLOCK_BYTES) && (from..reached).contains(&cut);
    if is_cut_here && let Err(index) = blocks.binary_search_by_key(&cut, |&(block, _)| block) {
        let contents = queries::read(volumes, target, smallvec![cut..cut + 1]).await?;
        let end = BLOCK_BYTES.min(total_bytes - cut * BLOCK_BYTES);
        if contents[0][(base_bytes % BLOCK_BYTES) as usize..end as usize].iter().any(|&byte| byte != 0) {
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
