//! The runs of a frame and their bytes, to and from ranges of a volume.

use bytes::Bytes;
use holdfast_cluster::{Difference, Edit, Seal, StoredBlock};

use crate::channel::MOST_BODY_BYTES;
use crate::message::{Encoding, Header, Message, Run};
use crate::{BLOCK_BYTES, Error, Result};

/// Compression is kept if it saves this share of the bytes.
const LEAST_SAVING: usize = 8;

/// How far a stream has got in its snapshot.
#[derive(Debug, Clone, Copy)]
pub struct Cursor {
    pub block: u64,
    pub size_bytes: u64,
    pub is_encrypted: bool,
}

/// The ranges of a frame that are not zeros, end to end.
pub struct Contents {
    pub bytes: Vec<u8>,
    seals: Vec<u8>,
}

impl Contents {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), seals: Vec::new() }
    }

    /// Takes the blocks of a range that has so many bytes.
    pub fn append(&mut self, blocks: &[StoredBlock], length: u64) {
        let end = self.bytes.len() + length as usize;
        for StoredBlock { data, seal } in blocks {
            self.bytes.extend_from_slice(&data[..data.len().min(end - self.bytes.len())]);
            self.seals.extend_from_slice(&seal.unwrap_or(Seal::NONE).0);
        }
    }
}

fn seal_bytes(data_bytes: usize) -> usize {
    data_bytes / BLOCK_BYTES as usize * Seal::BYTES
}

fn compressed(bytes: Vec<u8>) -> (Encoding, Vec<u8>) {
    let compressed = lz4_flex::block::compress(&bytes);
    match compressed.len() < bytes.len() - bytes.len() / LEAST_SAVING {
        true => (Encoding::Lz4, compressed),
        false => (Encoding::Plain, bytes),
    }
}

impl Cursor {
    pub fn at_start(header: &Header) -> Self {
        Self { block: header.first_block, size_bytes: header.size_bytes, is_encrypted: header.keys.is_some() }
    }

    /// Makes the next frame of ranges that start on blocks.
    pub fn pack(&mut self, ranges: &[Difference], Contents { bytes, seals }: Contents) -> (Message, Bytes) {
        let run = |&Difference { offset, length, zero }: &Difference| {
            let run = Run { skipped: offset / BLOCK_BYTES - self.block, blocks: length.div_ceil(BLOCK_BYTES), zero };
            self.block += run.skipped + run.blocks;
            run
        };
        let runs = ranges.iter().map(run).collect();
        let (encoding, body) =
            if self.is_encrypted { (Encoding::Sealed(seals.into()), bytes) } else { compressed(bytes) };
        (Message::Data { runs, encoding }, body.into())
    }

    /// The edits that a frame stands for, once all that it says has been checked.
    pub fn unpack(&mut self, runs: &[Run], encoding: Encoding, body: Bytes) -> Result<Vec<Edit>> {
        let ranges = runs.iter().map(|run| self.advance(run)).collect::<Option<Vec<_>>>();
        let ranges = ranges.ok_or_else(|| Error::damaged("a run lies outside the snapshot"))?;
        let length: u64 = ranges.iter().filter(|range| !range.zero).map(|range| range.length).sum();
        let mut seals = if let Encoding::Sealed(seals) = &encoding { Some(seals.clone()) } else { None };
        let bytes = match encoding {
            _ if length > MOST_BODY_BYTES as u64 || seals.is_some() != self.is_encrypted => None,
            Encoding::Sealed(seals) => Some(body).filter(|body| seals.len() == seal_bytes(body.len())),
            Encoding::Plain => Some(body),
            Encoding::Lz4 => lz4_flex::block::decompress(&body, length as usize).ok().map(Bytes::from),
        };
        let bytes = bytes.filter(|bytes| bytes.len() as u64 == length);
        let mut bytes = bytes.ok_or_else(|| Error::damaged("a frame's data does not fit its runs"))?;
        let edit = |Difference { offset, length, zero }| {
            if zero {
                return Edit::Zero { offset, length };
            }
            let data = bytes.split_to(length as usize);
            match &mut seals {
                Some(seals) => Edit::Sealed { offset, seals: seals.split_to(seal_bytes(data.len())), data },
                None => Edit::Write { offset, data },
            }
        };
        Ok(ranges.into_iter().map(edit).collect())
    }

    fn advance(&mut self, run: &Run) -> Option<Difference> {
        let first = self.block.checked_add(run.skipped)?;
        let is_within = |&end: &u64| first < end && end <= self.size_bytes.div_ceil(BLOCK_BYTES);
        self.block = first.checked_add(run.blocks).filter(is_within)?;
        let offset = first * BLOCK_BYTES;
        Some(Difference { offset, length: self.size_bytes.min(self.block * BLOCK_BYTES) - offset, zero: run.zero })
    }
}

/// Leaves out what lies before `from`, and splits the rest into batches of so many blocks. Zeros count as one.
pub fn batches(edits: Vec<Edit>, from: u64, most_blocks: u64) -> Vec<Vec<Edit>> {
    let (mut batches, mut room) = (Vec::<Vec<Edit>>::new(), 0);
    let mut push = |edit, blocks| {
        if blocks > room {
            batches.push(Vec::new());
            room = most_blocks;
        }
        batches.last_mut().expect("there is a batch with room").push(edit);
        room -= blocks;
    };
    for edit in edits {
        let (offset, data, seals) = match edit {
            Edit::Zero { offset, length } => {
                if offset + length > from {
                    push(Edit::Zero { offset: offset.max(from), length: offset + length - offset.max(from) }, 1);
                }
                continue;
            }
            Edit::Write { offset, data } => (offset, data, None),
            Edit::Sealed { offset, data, seals } => (offset, data, Some(seals)),
        };
        let step = (most_blocks * BLOCK_BYTES) as usize;
        for start in (from.saturating_sub(offset) as usize..data.len()).step_by(step) {
            let (offset, end) = (offset + start as u64, data.len().min(start + step));
            let blocks = ((end - start) as u64).div_ceil(BLOCK_BYTES);
            // The cache may keep a lone block as it is, and would keep the whole frame with it.
            let data = if blocks == 1 { Bytes::copy_from_slice(&data[start..end]) } else { data.slice(start..end) };
            let edit = match &seals {
                Some(seals) => Edit::Sealed { offset, data, seals: seals.slice(seal_bytes(start)..seal_bytes(end)) },
                None => Edit::Write { offset, data },
            };
            push(edit, blocks);
        }
    }
    batches
}
