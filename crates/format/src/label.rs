//! A member's identity, and where everything lies on it.

use serde::{Deserialize, Serialize};

use crate::envelope::{Trailing, seal, unseal};
use crate::{BLOCK_BYTES, DecodeError, MemberId, PoolId, Segment, Slab};

/// The room for one copy of the root. A root leaves the last block of it free, for the spare label.
pub const ROOT_BYTES: u64 = 64 << 10;

/// The first and the last block of a member.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub pool: PoolId,
    pub member: MemberId,
    pub size_blocks: u64,
    pub slab_blocks: u32,
    pub log_blocks: u32,
}

impl Label {
    const MAGIC: [u8; 4] = *b"HFlb";
    pub const MAX_BLOCKS: u64 = 1 << 50;
    pub const MAX_LOG_BLOCKS: u32 = 1 << 10;
    pub const STAMP_OFFSET: u64 = BLOCK_BYTES;
    pub const LOG_OFFSET: u64 = 2 * BLOCK_BYTES + ROOT_BYTES;
    /// A third copy lies here, where an empty partition table does not reach. It may be absent.
    pub const SPARE_OFFSET: u64 = Self::LOG_OFFSET - BLOCK_BYTES;

    pub fn encode(&self) -> Vec<u8> {
        seal(Self::MAGIC, 0, self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let label: Self = unseal(Self::MAGIC, 0, bytes)?;
        let sane = (2..=Segment::MAX_ROWS).contains(&label.slab_blocks)
            && (1..=Self::MAX_LOG_BLOCKS).contains(&label.log_blocks)
            && label.size_blocks < Self::MAX_BLOCKS
            && label.slabs() > 0;
        if sane { Ok(label) } else { Err(DecodeError::Damaged) }
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_blocks * BLOCK_BYTES
    }

    pub fn slab_bytes(&self) -> u64 {
        u64::from(self.slab_blocks) * BLOCK_BYTES
    }

    pub fn log_bytes(&self) -> u64 {
        u64::from(self.log_blocks) * BLOCK_BYTES
    }

    pub fn label_offsets(&self) -> [u64; 2] {
        [0, self.size_bytes().saturating_sub(BLOCK_BYTES)]
    }

    pub fn root_offsets(&self) -> [u64; 2] {
        [2 * BLOCK_BYTES, self.size_bytes().saturating_sub(BLOCK_BYTES + ROOT_BYTES)]
    }

    /// Where a row of the column that starts at `slab` lies. The first slab starts on a 64 KiB boundary.
    pub fn offset(&self, slab: Slab, row: u32) -> u64 {
        let first = (Self::LOG_OFFSET + self.log_bytes()).next_multiple_of(64 << 10);
        first + slab.0 * self.slab_bytes() + u64::from(row) * BLOCK_BYTES
    }

    pub fn slabs(&self) -> u64 {
        let room = self.root_offsets()[1].saturating_sub(self.offset(Slab(0), 0));
        room / self.slab_bytes()
    }
}

/// Says which process opened the pool last. A writer that finds a later one stops.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct OwnerStamp {
    /// Counts the times the pool has been opened for writing.
    pub openings: u64,
    /// Drawn at random by each process.
    pub owner: u64,
}

/// The second block of a member.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StampBlock {
    pub stamp: OwnerStamp,
    /// The generation of the pool's root when this member's labels or roots were found damaged. It keeps the evidence
    /// from their repair until a later root, which lists the member as suspect, has reached the member.
    pub damaged_at: Option<u64>,
}

impl StampBlock {
    const MAGIC: [u8; 4] = *b"HFow";

    pub fn encode(&self, pool: PoolId) -> Vec<u8> {
        seal(Self::MAGIC, pool.0, &(self.stamp, Trailing(self.damaged_at)))
    }

    pub fn decode(bytes: &[u8], pool: PoolId) -> Result<Self, DecodeError> {
        unseal(Self::MAGIC, pool.0, bytes).map(|(stamp, Trailing(damaged_at))| Self { stamp, damaged_at })
    }
}

impl OwnerStamp {
    /// Whether another process has opened the pool since `ours` did.
    pub fn supersedes(&self, ours: &Self) -> bool {
        self.owner != ours.owner && self.openings > ours.openings
    }
}
