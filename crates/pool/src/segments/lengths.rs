//! How long the columns of segments are.
//!
//! Slabs are sized once, so it is the columns that follow the pool. They are long enough to bound the segment table,
//! and each is a small share of its disk, so that the cleaner has room to empty any segment however the pool shrinks.

use holdfast_format::{Label, Layout, Segment};
use holdfast_raid::placement;

use super::{Segments, Sizing};
use crate::members::Members;

/// New segments are sized to keep a full pool under this many columns.
pub const MOST_COLUMNS: u64 = 1 << 16;

impl Sizing {
    /// The slabs in each column of a new segment, in a pool whose members have these slabs.
    pub fn column_slabs(&self, layout: Layout, slabs: &[u64]) -> u64 {
        let wanted = placement::usable(layout, slabs).div_ceil(self.most_columns.max(1)).next_power_of_two();
        wanted.min((Segment::MAX_ROWS / self.slab_rows).into())
    }

    /// A disk has room for at least this many new columns, unless they are single slabs.
    pub(super) fn columns_per_disk(&self) -> u64 {
        (self.most_columns / 8).clamp(32, 256)
    }

    /// The longest new column on a disk with so many slabs.
    pub(super) fn longest_column_on(&self, slabs: u64) -> u64 {
        (slabs / self.columns_per_disk()).max(1)
    }

    /// Whether a segment's column is short enough to be moved to a disk. A disk of half the size takes any.
    pub fn suits(&self, segment: &Segment, disk: &Label) -> bool {
        u64::from(segment.slabs) <= self.longest_column_on(2 * disk.slabs())
    }
}

/// What the segments with columns of several slabs add to the questions of space.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct LongSegments {
    /// The most live blocks in one. It may date from when the pool was much larger.
    pub most_live: u64,
    /// The slabs on a disk being replaced that are in columns too long for its replacement. The cleaner empties those.
    pub uncopied_slabs: u64,
}

impl LongSegments {
    /// `replacement` is a disk, and the label of the one that is to take its place.
    pub(crate) fn measure(segments: &Segments, sizing: &Sizing, replacement: Option<(Label, Label)>) -> Self {
        let mut found = Self::default();
        for entry in segments.iter().filter(|entry| entry.slabs > 1) {
            found.most_live = found.most_live.max(entry.live.into());
            if let Some((source, target)) = replacement
                && entry.column_of(source.member).is_some()
                && !sizing.suits(entry, &target)
            {
                found.uncopied_slabs += u64::from(entry.slabs);
            }
        }
        found
    }

    pub(crate) fn of(segments: &Segments, sizing: &Sizing, members: &Members) -> Self {
        Self::measure(segments, sizing, members.replacement().map(|(source, target)| (source.label, target.label)))
    }
}
