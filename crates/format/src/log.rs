//! The log: clients' writes as they were made, to be made again after a crash, and checkpoints between two roots.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::envelope::{seal, unseal};
use crate::{BLOCK, BLOCK_BYTES, DecodeError, Key, Lsn, ManifestRoot, Root, Segment, ViewId};

/// A run of whole blocks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub block: u64,
    pub count: u64,
    /// `None` for zeros.
    pub data: Option<Bytes>,
}

impl Piece {
    pub fn end(&self) -> u64 {
        self.block + self.count
    }

    /// What it costs to keep, in blocks: a run of zeros counts as one.
    pub fn weight(&self) -> u64 {
        if self.data.is_some() { self.count } else { 1 }
    }

    /// The part of it within `from..to`, which must overlap it.
    pub fn clip(&self, from: u64, to: u64) -> Self {
        let (from, to) = (from.max(self.block), to.min(self.end()));
        let bytes = |block: u64| (block - self.block) as usize * BLOCK;
        Self { block: from, count: to - from, data: self.data.as_ref().map(|data| data.slice(bytes(from)..bytes(to))) }
    }

    pub(crate) fn is_sane(&self) -> bool {
        let within = self.count > 0 && self.block.saturating_add(self.count) <= Key::END_BLOCK;
        within && self.data.as_ref().is_none_or(|data| data.len() as u64 == self.count * BLOCK_BYTES)
    }
}

/// Most records have one.
pub type Pieces = smallvec::SmallVec<[Piece; 1]>;

/// Changes to one volume that become durable together. Later pieces win.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub lsn: Lsn,
    pub view: ViewId,
    pub pieces: Pieces,
}

impl Record {
    pub fn weight(&self) -> u64 {
        self.pieces.iter().map(Piece::weight).sum()
    }
}

/// One write to the log: records with consecutive numbers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogRecord {
    pub records: Vec<Record>,
}

impl LogRecord {
    const MAGIC: [u8; 4] = *b"HFlg";

    pub fn encode(&self, log_id: u64) -> Vec<u8> {
        seal(Self::MAGIC, log_id, self)
    }

    pub fn decode(bytes: &[u8], log_id: u64) -> Result<Self, DecodeError> {
        let log: Self = unseal(Self::MAGIC, log_id, bytes)?;
        let sane = log.records.iter().flat_map(|record| &record.pieces).all(Piece::is_sane);
        if sane { Ok(log) } else { Err(DecodeError::Damaged) }
    }
}

/// A checkpoint that changes nothing in the root but these fields.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LoggedCheckpoint {
    /// That of the root which it follows. Any other root makes it void.
    pub generation: u64,
    pub lsn: Lsn,
    pub manifest: ManifestRoot,
    pub manifest_segments: Vec<Segment>,
}

impl LoggedCheckpoint {
    const MAGIC: [u8; 4] = *b"HFck";

    pub fn encode(&self, log_id: u64) -> Vec<u8> {
        seal(Self::MAGIC, log_id, self)
    }

    pub fn decode(bytes: &[u8], log_id: u64) -> Result<Self, DecodeError> {
        let checkpoint: Self = unseal(Self::MAGIC, log_id, bytes)?;
        if checkpoint.lsn.0 < 1 << 62 { Ok(checkpoint) } else { Err(DecodeError::Damaged) }
    }

    pub fn apply_to(self, root: &mut Root) {
        (root.lsn, root.manifest, root.manifest_segments) = (self.lsn, self.manifest, self.manifest_segments);
    }
}
