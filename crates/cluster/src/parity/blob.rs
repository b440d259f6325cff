//! Bytes of any length, stored as blocks under a tree of pointer blocks.

use bytes::Bytes;
use holdfast_format::{BLOCK, BLOCK_BYTES, Blob, Owner, POINTER_BYTES, Pointer};

use super::Parity;
use super::read::{nth_block, read};
use super::write::write;
use crate::api::Result;
use crate::protocol::parity::{ReadFault, StoredBlob, Stream};

/// No blob that this program writes comes near this.
const MAX_BLOB_BYTES: u64 = 1 << 28;

pub(super) async fn write_blob(parity: &Parity, mut level: Bytes) -> Result<StoredBlob> {
    let (length, mut blocks) = (level.len() as u64, Vec::new());
    loop {
        let mut padded = Vec::from(level);
        padded.resize(padded.len().max(1).next_multiple_of(BLOCK), 0);
        let padded = Bytes::from(padded);
        let parts = (0..padded.len() / BLOCK).map(|index| (Owner::Blob, nth_block(&padded, index))).collect();
        let pointers = write(parity, Stream::Metadata, parts).await?;
        blocks.extend(pointers.iter().map(|pointer| pointer.address));
        if let [top] = pointers[..] {
            return Ok(StoredBlob { blob: Blob { length, top }, blocks });
        }
        level = pointers.iter().flat_map(|pointer| pointer.to_bytes()).collect();
    }
}

pub(crate) async fn read_blob(parity: &Parity, blob: Blob) -> Result<(Vec<u8>, StoredBlob), ReadFault> {
    if blob.length > MAX_BLOB_BYTES {
        return Err(ReadFault::Corrupt);
    }
    let mut lengths = vec![blob.length];
    while let Some(&length) = lengths.last().filter(|&&length| length > BLOCK_BYTES) {
        lengths.push(length.div_ceil(BLOCK_BYTES) * POINTER_BYTES as u64);
    }
    let (mut level, mut blocks) = (blob.top.to_bytes().to_vec(), Vec::new());
    for length in lengths.into_iter().rev() {
        let pointers: Vec<Pointer> = level.chunks_exact(POINTER_BYTES).map(Pointer::from_bytes).collect();
        blocks.extend(pointers.iter().map(|pointer| pointer.address));
        level = read(parity, &pointers).await.into_iter().collect::<Result<Vec<_>, _>>()?.concat();
        level.truncate(length as usize);
    }
    Ok((level, StoredBlob { blob, blocks }))
}
