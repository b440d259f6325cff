//! Where the next segment goes.

use holdfast_format::{Column, ColumnState, Layout, Lsn, MemberId, Segment, SegmentClass, SegmentId};
use holdfast_raid::{STRIPE_ROWS, placement};

use super::{FastTier, Reach, Segments, Sizing, Space};
use crate::members::Members;

/// Blocks with a like life expectancy share segments.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    Fresh,
    Cleaned,
    Metadata,
    /// The manifest, the journal and the map's branches. They go with the other metadata where they cannot be mirrored.
    Vital,
}

impl Stream {
    pub const COUNT: usize = 4;

    /// The segment that the stream's next band goes into. One is opened if need be, with the nonce that `draw` gives.
    /// With no free slabs the streams share what is open, and `None` means that nothing is.
    pub(crate) fn segment(
        self,
        segments: &mut Segments,
        members: &mut Members,
        sizing: &Sizing,
        born: Lsn,
        draw: impl FnOnce() -> u64,
    ) -> Option<SegmentId> {
        if let Some(id) = segments.open[self as usize] {
            return Some(id);
        }
        let Some(plan) = self.plan(Space { members, sizing }) else {
            if self == Self::Vital {
                return Self::Metadata.segment(segments, members, sizing, born, draw);
            }
            return segments.open.into_iter().flatten().next();
        };
        let (layout, slabs, width, parity) = (plan.layout, plan.slabs, plan.disks.len(), plan.layout.redundancy());
        let class = match self {
            Self::Fresh | Self::Cleaned => SegmentClass::Data,
            _ if members[plan.disks[0]].record.fast => SegmentClass::Fast,
            _ if parity > sizing.layout.redundancy() => SegmentClass::Mirrored,
            _ => SegmentClass::Metadata,
        };
        let turn = (segments.stripes % width as u64) as usize;
        let rotates = matches!(layout, Layout::Raid5 | Layout::Raid6) && width > parity + 1;
        segments.stripes += if rotates { u64::from((slabs * sizing.slab_rows).div_ceil(STRIPE_ROWS)) } else { 1 };
        let (columns, shadow) = take_slabs(members, plan, if rotates { 0 } else { turn });
        let id = segments.insert(slabs - 1, |id| Segment {
            id,
            nonce: draw(),
            parity: parity as u8,
            rotation: rotates.then_some(turn as u8),
            class,
            born,
            slabs: 1,
            columns,
            shadow,
            rows: 0,
            live: 0,
            damaged: false,
        });
        segments.open[self as usize] = Some(id);
        Some(id)
    }

    fn plan(self, space: Space) -> Option<Plan> {
        if matches!(self, Self::Metadata | Self::Vital) {
            let tier = FastTier::of(space);
            let mut extra_copies = (0..=usize::from(self == Self::Vital)).rev();
            if let Some(plan) = extra_copies.find_map(|extra| Plan::new(space, tier.layout(extra), &tier.free_slabs()))
            {
                return Some(plan);
            }
        }
        let avoids_slow = space.can_avoid_slow_disks();
        let choose = |layout, reach| {
            Plan::new(space, layout, &if avoids_slow { space.prompt_slabs() } else { space.free_slabs(reach) })
        };
        if self == Self::Vital {
            return choose(space.vital_layout()?, Reach::Writable).filter(|plan| plan.leaves_the_floor(space));
        }
        // With its metadata mirrored, what is left of a linear pool can still be read.
        if self == Self::Metadata
            && space.sizing.layout == Layout::Linear
            && let Some(mirrored) = Plan::new(space, Layout::Mirror { copies: 2 }, &space.free_slabs(Reach::Writable))
        {
            return Some(mirrored);
        }
        space.reach().and_wider().find_map(|reach| choose(space.sizing.layout, reach))
    }
}

/// Where a new segment goes.
struct Plan {
    layout: Layout,
    /// Indices of members.
    disks: Vec<usize>,
    /// The length of its columns.
    slabs: u32,
}

impl Plan {
    fn new(space: Space, layout: Layout, free: &[u64]) -> Option<Self> {
        let disks = placement::choose(layout, free)?;
        let mut most = space.column_slabs();
        for member in disks.iter().map(|&disk| &space.members[disk]) {
            let limit = if member.takes_data() { space.slab_limit(member) } else { member.usable_slabs() };
            most = most.min(member.longest_free_extent()).min(space.sizing.longest_column_on(limit));
            if let Some(target) = space.members.successor_of(member.id()).filter(|target| target.has_room()) {
                most = most.min(target.longest_free_extent());
            }
        }
        let slabs = placement::longest_column(layout, free, &disks, most) as u32;
        Some(Self { layout, disks, slabs })
    }

    fn leaves_the_floor(&self, space: Space) -> bool {
        let members: Vec<MemberId> = self.disks.iter().map(|&disk| space.members[disk].id()).collect();
        space.can_spare(&members, self.slabs)
    }
}

/// A new segment's columns, and a shadow if one of them is on a disk that is being replaced.
fn take_slabs(
    members: &mut Members,
    Plan { layout, mut disks, slabs }: Plan,
    turn: usize,
) -> (Vec<Column>, Option<Column>) {
    if layout == Layout::Raid4 {
        // The parity is the last column, and goes on the largest disk.
        disks.sort_by_key(|&disk| (members[disk].label.size_blocks, std::cmp::Reverse(disk)));
    } else {
        // Reads start at a mirror's first column, so this spreads them.
        disks.rotate_left(turn);
    }
    let ids: Vec<MemberId> = disks.into_iter().map(|disk| members[disk].id()).collect();
    let target = ids.iter().find_map(|&id| members.successor_of(id)).filter(|target| target.has_room());
    let target = target.map(|target| target.id());
    let mut take = |id| {
        let member = members.by_id_mut(id).expect("slabs are taken from members");
        let state = if member.is_writable() { ColumnState::Good } else { ColumnState::Stale };
        Column { member: id, slab: member.take_extent(slabs), state }
    };
    (ids.into_iter().map(&mut take).collect(), target.map(take))
}
