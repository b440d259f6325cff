//! The manifest: the segment table and the volume manager's state, written whole at each checkpoint.

use serde::{Deserialize, Serialize};

use crate::{DecodeError, MemberId, SegmentId, Slab, decode, encode};

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Manifest {
    pub segments: Vec<Segment>,
    /// Slabs that failed, and are never used again.
    pub retired: Vec<(MemberId, Slab)>,
    /// Counts the stripes ever allocated, so that parity goes on rotating from one segment to the next.
    pub stripes: u64,
    /// The next segment of a scrub under way.
    pub scrub: Option<SegmentId>,
    /// An encoded [`crate::MapState`].
    pub map: bytes::Bytes,
    /// For each member that a scrub has passed over, the first such segment. It follows the other fields if it is not
    /// empty, where a reader of version 1 does not look.
    #[serde(skip)]
    pub scrub_missed: Vec<(MemberId, SegmentId)>,
}

impl Manifest {
    pub fn encode(&self) -> Vec<u8> {
        if self.scrub_missed.is_empty() { encode(self) } else { encode(&(self, &self.scrub_missed)) }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let (manifest, rest) = postcard::take_from_bytes(bytes).map_err(|_| DecodeError::Damaged)?;
        Ok(Self { scrub_missed: if rest.is_empty() { Vec::new() } else { decode(rest)? }, ..manifest })
    }
}

/// One slab on each of several disks, with its own geometry.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub id: SegmentId,
    /// Seeds the checksums of its summaries, so that none from an earlier use of a slab can pass.
    pub nonce: u64,
    /// How many of the columns in each row are parity.
    pub parity: u8,
    /// The first stripe's parity column; `None` if parity stays in the last columns.
    pub rotation: Option<u8>,
    /// Opened for metadata, which a linear pool mirrors.
    pub is_metadata: bool,
    pub columns: Vec<Column>,
    /// A copy, on a joining member, of its source's column.
    pub shadow: Option<Column>,
    /// Rows written so far.
    pub rows: u32,
    /// Blocks that the map or the journal refers to.
    pub live: u32,
    /// Some row cannot be rebuilt, so the readable blocks are to be moved out.
    pub damaged: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub member: MemberId,
    pub slab: Slab,
    pub state: ColumnState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ColumnState {
    Good,
    /// It may have missed writes, and counts as no redundancy until it is rewritten.
    Stale,
    /// A read failed. It is to be moved to another slab.
    Unreadable,
    /// A write failed. It is stale, and to be moved to another slab.
    Unwritable,
}

impl Column {
    /// Whether its slab is to be retired.
    pub fn has_failed(&self) -> bool {
        matches!(self.state, ColumnState::Unreadable | ColumnState::Unwritable)
    }
}

impl Segment {
    /// Whether the geometry is one that this format can hold.
    pub fn is_sane(&self, slab_blocks: u32) -> bool {
        let (width, parity) = (self.columns.len(), usize::from(self.parity));
        parity < width && width <= 64 && (parity <= 2 || width == parity + 1) && self.rows <= slab_blocks
    }

    pub fn column_of(&self, member: MemberId) -> Option<usize> {
        self.columns.iter().position(|column| column.member == member)
    }
}
