//! The log: clients' writes as they were made, to be made again after a crash, and checkpoints between two roots.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::envelope::{seal, unseal};
use crate::{BLOCK, BLOCK_BYTES, DecodeError, Key, Lsn, ManifestRoot, Root, Seal, Segment, ViewId, ZEROS, field};

/// One block as the pool keeps it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct StoredBlock {
    pub data: Bytes,
    /// If there is one, the data is ciphertext.
    pub seal: Option<Seal>,
}

impl StoredBlock {
    pub const HOLE: Self = Self { data: Bytes::from_static(&ZEROS), seal: None };
}

/// A run of whole blocks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "LoggedPiece", from = "LoggedPiece")]
pub struct Piece {
    pub block: u64,
    pub count: u64,
    /// `None` for zeros.
    pub data: Option<Bytes>,
    /// If the data is ciphertext, the seals of its blocks end to end.
    pub seals: Option<Bytes>,
}

#[derive(Serialize, Deserialize)]
struct LoggedPiece(u64, u64, Contents);

#[derive(Serialize, Deserialize)]
enum Contents {
    Zeros,
    Plain(Bytes),
    Sealed(Bytes, Bytes),
}

impl From<Piece> for LoggedPiece {
    fn from(Piece { block, count, data, seals }: Piece) -> Self {
        let contents = match (data, seals) {
            (None, _) => Contents::Zeros,
            (Some(data), None) => Contents::Plain(data),
            (Some(data), Some(seals)) => Contents::Sealed(data, seals),
        };
        Self(block, count, contents)
    }
}

impl From<LoggedPiece> for Piece {
    fn from(LoggedPiece(block, count, contents): LoggedPiece) -> Self {
        let (data, seals) = match contents {
            Contents::Zeros => (None, None),
            Contents::Plain(data) => (Some(data), None),
            Contents::Sealed(data, seals) => (Some(data), Some(seals)),
        };
        Self { block, count, data, seals }
    }
}

impl Piece {
    /// Data that is not encrypted, or zeros.
    pub fn new(block: u64, count: u64, data: Option<Bytes>) -> Self {
        Self { block, count, data, seals: None }
    }

    /// That of a block within it.
    #[inline]
    pub fn seal_of(&self, block: u64) -> Option<Seal> {
        Seal(field(self.seals.as_ref()?, (block - self.block) as usize * Seal::BYTES)).present()
    }

    /// A block within it.
    pub fn stored(&self, block: u64) -> StoredBlock {
        let Some(data) = &self.data else { return StoredBlock::HOLE };
        let at = (block - self.block) as usize * BLOCK;
        StoredBlock { data: data.slice(at..at + BLOCK), seal: self.seal_of(block) }
    }

    /// A copy that keeps no larger buffer alive.
    pub fn detached(&self) -> Self {
        let copy = |bytes: &Option<Bytes>| bytes.as_deref().map(Bytes::copy_from_slice);
        Self { data: copy(&self.data), seals: copy(&self.seals), ..*self }
    }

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
        let (start, end) = ((from - self.block) as usize, (to - self.block) as usize);
        let part = |bytes: &Option<Bytes>, each: usize| bytes.as_ref().map(|it| it.slice(start * each..end * each));
        Self { block: from, count: to - from, data: part(&self.data, BLOCK), seals: part(&self.seals, Seal::BYTES) }
    }

    pub fn is_sane(&self) -> bool {
        let within = self.count > 0 && self.block.saturating_add(self.count) <= Key::END_BLOCK;
        let fits = |seals: &Bytes| self.data.is_some() && seals.len() as u64 == self.count * Seal::BYTES as u64;
        within
            && self.data.as_ref().is_none_or(|data| data.len() as u64 == self.count * BLOCK_BYTES)
            && self.seals.as_ref().is_none_or(fits)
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
