//! The parity manager's part of the manifest, and the way from the root to the manifest's pages.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    BLOCK, Changes, DecodeError, DittoPointer, MemberId, RecordKey, RecordKind as Kind, Records, SegmentId, Slab,
    decode, encode, padded, v1,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ManifestRoot {
    /// The blocks of the [`ManifestIndex`], and the records that differ from the pages.
    Paged { index: Vec<DittoPointer>, changes: Changes },
    /// The pool was written in format 1, and has had no checkpoint since.
    Unmigrated(v1::Blob),
}

/// The manifest's pages in order, each with the least key that belongs in it.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct ManifestIndex(pub Vec<(RecordKey, DittoPointer)>);

impl ManifestIndex {
    pub fn encode(&self) -> Vec<Bytes> {
        encode(self).chunks(BLOCK).map(|part| padded(part.to_vec())).collect()
    }

    /// Takes blocks whose checksums have been verified.
    pub fn decode(blocks: &[Bytes]) -> Result<Self, DecodeError> {
        let index: Self = if blocks.is_empty() { Self::default() } else { decode(&blocks.concat())? };
        if index.0.is_sorted_by(|a, b| a.0 < b.0) { Ok(index) } else { Err(DecodeError::Damaged) }
    }
}

#[derive(Debug, Clone, PartialEq, Default)]
pub struct Manifest {
    pub segments: Vec<Segment>,
    /// Slabs that failed, and are never used again.
    pub retired: Vec<(MemberId, Slab)>,
    /// Counts the stripes ever allocated, so that parity goes on rotating from one segment to the next.
    pub stripes: u64,
    /// The next segment of a scrub under way.
    pub scrub: Option<SegmentId>,
    /// For each member that a scrub has passed over, the first such segment.
    pub scrub_missed: Vec<(MemberId, SegmentId)>,
}

impl Manifest {
    /// Adds its records to the volume manager's.
    pub fn add_to(self, mut records: Records) -> Records {
        records.put(Kind::Pool, [0; 3], &(self.stripes, self.scrub, self.scrub_missed));
        for retired in BTreeMap::from_iter(self.retired.into_iter().map(|it| ((it.0, it.1), it))).into_values() {
            records.put(Kind::Retired, [retired.0.0.into(), u64::from(retired.1.0), 0], &retired);
        }
        // Scattered writes change the counts of many segments at once, so those lie together in few pages.
        let counts: Vec<_> = self.segments.iter().map(|segment| (segment.id, (segment.rows, segment.live))).collect();
        for segment in self.segments {
            records.put(Kind::Segment, [segment.id.0.into(), 0, 0], &Segment { rows: 0, live: 0, ..segment });
        }
        for (id, counts) in counts {
            records.put(Kind::SegmentUse, [id.0.into(), 0, 0], &counts);
        }
        records.sort();
        records
    }

    pub fn load(records: &Records) -> Result<Self, DecodeError> {
        let (stripes, scrub, scrub_missed) = records.of_kind(Kind::Pool)?.pop().unwrap_or_default().1;
        let retired = records.of_kind(Kind::Retired)?.into_iter().map(|(_, retired)| retired).collect();
        let counts: BTreeMap<_, (u32, u32)> = records.of_kind(Kind::SegmentUse)?.into_iter().collect();
        let segments = records.of_kind(Kind::Segment)?.into_iter().map(|(id, segment)| {
            let (rows, live) = counts.get(&id).copied().unwrap_or_default();
            Segment { rows, live, ..segment }
        });
        Ok(Self { segments: segments.collect(), retired, stripes, scrub, scrub_missed })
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
    /// Blocks that the map, the journal or the manifest refers to.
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
