//! The parity manager's part of the manifest, and the way from the root to the manifest's pages.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    BLOCK, Changes, DecodeError, DittoPointer, Label, MemberId, RecordKey, RecordKind as Kind, Records, SegmentId,
    Slab, decode, encode, padded, v1,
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

/// In seconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct ScrubTimes {
    /// When a scrub last came to its end, even without some disk. Before the first, when the pool got this record.
    pub ended: Option<u64>,
    /// When one last ended that had checked every disk.
    pub finished: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Default)]
pub struct Manifest {
    pub segments: Vec<Segment>,
    /// Slabs that failed, and are never used again.
    pub retired: Vec<Extent>,
    /// Counts the stripes ever allocated, so that parity goes on rotating from one segment to the next.
    pub stripes: u64,
    /// The next segment of a scrub under way.
    pub scrub: Option<SegmentId>,
    /// For each member that a scrub has passed over, the first such segment.
    pub scrub_missed: Vec<(MemberId, SegmentId)>,
    pub scrub_times: ScrubTimes,
    /// The segments that have grown since the root before this checkpoint. Only a root after it shows who has those rows.
    pub recent: BTreeSet<SegmentId>,
    /// Segments that were recent at a crash or when a member left, and have not been checked on every member since.
    pub unverified: BTreeSet<SegmentId>,
}

impl Manifest {
    /// Adds its records to the volume manager's.
    pub fn add_to(self, mut records: Records) -> Records {
        records.put(Kind::Pool, [0; 3], &(self.stripes, self.scrub, self.scrub_missed, self.scrub_times));
        for retired in BTreeMap::from_iter(self.retired.into_iter().map(|it| ((it.member, it.first), it))).into_values()
        {
            records.put(Kind::Retired, [retired.member.0.into(), retired.first.0, 0], &retired);
        }
        for (kind, ids) in [(Kind::Recent, self.recent), (Kind::Unverified, self.unverified)] {
            ids.iter().for_each(|id| records.put(kind, [id.0.into(), 0, 0], id));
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
        let (stripes, scrub, scrub_missed, scrub_times) = records.of_kind(Kind::Pool)?.pop().unwrap_or_default().1;
        let retired = records.of_kind(Kind::Retired)?.into_iter().map(|(_, retired)| retired).collect();
        let counts: BTreeMap<_, (u32, u32)> = records.of_kind(Kind::SegmentUse)?.into_iter().collect();
        let segments = records.of_kind(Kind::Segment)?.into_iter().map(|(id, segment)| {
            let (rows, live) = counts.get(&id).copied().unwrap_or_default();
            Segment { rows, live, ..segment }
        });
        let ids = |kind| Ok::<_, DecodeError>(records.of_kind(kind)?.into_iter().map(|(_, id)| id).collect());
        let (recent, unverified, segments) = (ids(Kind::Recent)?, ids(Kind::Unverified)?, segments.collect());
        Ok(Self { segments, retired, stripes, scrub, scrub_missed, scrub_times, recent, unverified })
    }
}

/// A run of slabs on each of several disks, with its own geometry.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub id: SegmentId,
    /// Seeds the checksums of its summaries, so that none from an earlier use of a slab can pass.
    pub nonce: u64,
    /// How many of the columns in each row are parity.
    pub parity: u8,
    /// The first stripe's parity column; `None` if parity stays in the last columns.
    pub rotation: Option<u8>,
    pub class: SegmentClass,
    /// The last write of the last checkpoint when it was opened.
    pub born: crate::Lsn,
    /// The length of each column, in consecutive slabs.
    pub slabs: u32,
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

/// What a segment was opened for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum SegmentClass {
    Data,
    /// The pool's own records.
    Metadata,
    /// Records of the pool, in a mirror that survives one more fault than the data does.
    Mirrored,
    /// Records of the pool, in a mirror on fast disks.
    Fast,
}

/// Consecutive slabs of one member.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Extent {
    pub member: MemberId,
    pub first: Slab,
    pub slabs: u64,
}

impl Extent {
    pub fn range(self) -> std::ops::Range<u64> {
        self.first.0..self.first.0.saturating_add(self.slabs)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub member: MemberId,
    /// The first of its slabs.
    pub slab: Slab,
    pub state: ColumnState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ColumnState {
    Good,
    /// It may have missed writes, and counts as no redundancy until it is rewritten.
    Stale,
    /// A read failed. It is to be moved to other slabs.
    Unreadable,
    /// A write failed. It is stale, and to be moved to other slabs.
    Unwritable,
}

impl Column {
    /// Where it lies, if it is so many slabs long.
    pub fn extent(self, slabs: u32) -> Extent {
        Extent { member: self.member, first: self.slab, slabs: slabs.into() }
    }

    /// Whether its slabs are to be retired.
    pub fn has_failed(&self) -> bool {
        matches!(self.state, ColumnState::Unreadable | ColumnState::Unwritable)
    }
}

impl Segment {
    /// The most blocks in a column: 4 GiB.
    pub const MAX_ROWS: u32 = 1 << 20;

    /// Whether the geometry is one that this format can hold.
    pub fn is_sane(&self, slab_blocks: u32) -> bool {
        let (width, parity) = (self.columns.len(), usize::from(self.parity));
        let height = u64::from(self.slabs) * u64::from(slab_blocks);
        let is_on_a_disk = |column: &Column| column.slab.0.saturating_mul(slab_blocks.into()) < Label::MAX_BLOCKS;
        (parity < width && width <= 64 && (parity <= 2 || width == parity + 1))
            && (u64::from(self.rows.max(1))..=Self::MAX_ROWS.into()).contains(&height)
            && self.columns.iter().chain(&self.shadow).all(is_on_a_disk)
    }

    pub fn column_of(&self, member: MemberId) -> Option<usize> {
        self.columns.iter().position(|column| column.member == member)
    }
}
