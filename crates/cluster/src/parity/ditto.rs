//! The manifest, the journal and the map's branches survive one more fault than data, since so much depends on each.

use bytes::Bytes;
use holdfast_format::{DittoPointer, Owner, Pointer};

use super::Parity;
use super::read::read;
use super::write::write;
use crate::api::Result;
use crate::protocol::parity::{Blocks, ReadFault, Stream};

/// A block whose row has no more parity than data's gets a second copy, in another stream's segment.
pub(super) async fn write_vital(parity: &Parity, blocks: Vec<(Owner, Bytes)>) -> Result<Vec<DittoPointer>> {
    let firsts = write(parity, Stream::Vital, blocks.clone()).await?;
    let needs_second: Vec<bool> = {
        let pool = parity.pool();
        let parity_of = |it: &Pointer| pool.segments.get(it.address.segment()).map_or(0, |segment| segment.parity);
        firsts.iter().map(|first| usize::from(parity_of(first)) <= pool.sizing.layout.redundancy()).collect()
    };
    let again = blocks.into_iter().zip(&needs_second).filter(|(_, is_needed)| **is_needed).map(|(block, _)| block);
    let mut seconds = write(parity, Stream::Cleaned, again.collect()).await?.into_iter().map(|it| it.address);
    let pair = |(first, is_needed)| DittoPointer { first, second: if is_needed { seconds.next() } else { None } };
    Ok(firsts.into_iter().zip(needs_second).map(pair).collect())
}

/// Reads a block's second copy if the first fails.
pub(crate) async fn read_ditto(parity: &Parity, pointers: &[DittoPointer]) -> Blocks {
    let mut blocks = read(parity, &pointers.iter().map(|pointer| pointer.first).collect::<Vec<_>>()).await;
    let failed = (0..blocks.len()).filter(|&index| blocks[index].is_err());
    let (indices, seconds): (Vec<usize>, Vec<Pointer>) =
        failed.filter_map(|index| Some((index, pointers[index].copies().nth(1)?))).unzip();
    for (index, second) in indices.into_iter().zip(read(parity, &seconds).await) {
        // An outage says nothing about a copy, so the block does not count as damaged.
        if second.is_ok() || blocks[index] != Err(ReadFault::Outage) {
            blocks[index] = second;
        }
    }
    blocks
}
