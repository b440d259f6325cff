//! Where the next segment goes.

use holdfast_format::{Column, ColumnState, Layout, MemberId, Segment, SegmentId};
use holdfast_raid::{STRIPE_ROWS, placement};

use super::{Reach, Segments, Sizing, Space};
use crate::members::Members;

/// Blocks with a like life expectancy share segments.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    Fresh,
    Cleaned,
    Metadata,
}

impl Stream {
    pub const COUNT: usize = 3;

    /// The segment that the stream's next band goes into. One is opened if need be, with the nonce that `draw` gives.
    /// With no free slabs the streams share what is open, and `None` means that nothing is.
    pub(crate) fn segment(
        self,
        segments: &mut Segments,
        members: &mut Members,
        sizing: &Sizing,
        draw: impl FnOnce() -> u64,
    ) -> Option<SegmentId> {
        if let Some(id) = segments.open[self as usize] {
            return Some(id);
        }
        let Some((layout, disks)) = self.choose_disks(Space { members, sizing }) else {
            return segments.open.into_iter().flatten().next();
        };
        let (width, parity) = (disks.len(), layout.redundancy());
        let turn = (segments.stripes % width as u64) as usize;
        let rotates = matches!(layout, Layout::Raid5 | Layout::Raid6) && width > parity + 1;
        segments.stripes += if rotates { u64::from(sizing.slab_rows.div_ceil(STRIPE_ROWS)) } else { 1 };
        let (columns, shadow) = take_slabs(members, layout, disks, if rotates { 0 } else { turn });
        let id = segments.insert(|id| Segment {
            id,
            nonce: draw(),
            parity: parity as u8,
            rotation: rotates.then_some(turn as u8),
            is_metadata: self == Self::Metadata,
            columns,
            shadow,
            rows: 0,
            live: 0,
            damaged: false,
        });
        segments.open[self as usize] = Some(id);
        Some(id)
    }

    /// A new segment's layout, and the indices of its members.
    fn choose_disks(self, space: Space) -> Option<(Layout, Vec<usize>)> {
        let choose = |layout, reach| Some((layout, placement::choose(layout, &space.free_slabs(reach))?));
        // With its metadata mirrored, what is left of a linear pool can still be read.
        if self == Self::Metadata
            && space.sizing.layout == Layout::Linear
            && let Some(mirrored) = choose(Layout::Mirror { copies: 2 }, Reach::Writable)
        {
            return Some(mirrored);
        }
        space.reach().and_wider().find_map(|reach| choose(space.sizing.layout, reach))
    }
}

/// A new segment's columns, and a shadow if one of them is on a disk that is being replaced.
fn take_slabs(
    members: &mut Members,
    layout: Layout,
    mut disks: Vec<usize>,
    turn: usize,
) -> (Vec<Column>, Option<Column>) {
    if layout == Layout::Raid4 {
        // The parity is the last column, and goes on the largest disk.
        disks.sort_by_key(|&disk| (members[disk].label.size_blocks, std::cmp::Reverse(disk)));
    } else {
        // Reads go to a mirror's first column, so this spreads them.
        disks.rotate_left(turn);
    }
    let ids: Vec<MemberId> = disks.into_iter().map(|disk| members[disk].id()).collect();
    let target = ids.iter().find_map(|&id| members.successor_of(id)).filter(|target| target.has_room());
    let target = target.map(|target| target.id());
    let mut take = |id| {
        let member = members.by_id_mut(id).expect("slabs are taken from members");
        let state = if member.is_writable() { ColumnState::Good } else { ColumnState::Stale };
        Column { member: id, slab: member.take_slab(), state }
    };
    (ids.into_iter().map(&mut take).collect(), target.map(take))
}
