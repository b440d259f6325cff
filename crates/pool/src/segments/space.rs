//! How much fits, and how much is free.

use holdfast_format::{Layout, MemberId, Role, Segment, SegmentClass};
use holdfast_raid::{Shape, placement};

use super::{Entry, FastTier, LongSegments};
use crate::members::{MemberState, Members};

/// Segments that stay free so that the cleaner can always run.
const FLOOR_SEGMENTS: u64 = 4;
/// Segments that are being filled: with fresh data, with cleaned data and with metadata.
const OPEN_SEGMENTS: u64 = 3;
/// A pool with room for this many segments can keep two more free, out of what user data may not fill.
const AMPLE_SEGMENTS: u64 = 160;
/// The capacity allows for this many columns on each disk. Beyond that, most of a disk's slabs are in long ones.
const COLUMNS_ALLOWED_FOR: u64 = 1 << 18;
/// A band of this many blocks is counted as having one summary.
const BLOCKS_PER_SUMMARY: u64 = 96;
/// The share of the rows, in percent, that user data may fill. The rest holds the map and makes cleaning cheap.
const FILL_PERCENT: u64 = 90;

/// What the pool's space follows from, besides its members.
#[derive(Debug, Clone, Copy)]
pub struct Sizing {
    /// For new segments.
    pub layout: Layout,
    pub slab_rows: u32,
    /// [`MOST_COLUMNS`](super::MOST_COLUMNS), but for simulated pools.
    pub most_columns: u64,
    pub long: LongSegments,
    /// Overrides [`Limits::batch`].
    pub batch_blocks: Option<u64>,
    /// Blocks that volumes use, and that they use or have reserved.
    pub used_blocks: u64,
    pub promised_blocks: u64,
    pub manifest_blocks: u64,
}

/// Sizes that follow from the members and the layout, in blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Limits {
    /// All data cells.
    pub raw: u64,
    /// What user data may fill.
    pub capacity: u64,
    /// The most that one checkpoint writes for clients.
    pub batch: u64,
    /// The largest new segment.
    pub segment: u64,
}

impl Limits {
    pub(super) fn is_ample(self) -> bool {
        self.raw >= AMPLE_SEGMENTS * self.segment
    }
}

/// Which disks a count of free space includes. Each includes those of the one before.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// Only those that can be written: new segments have their full redundancy.
    Writable,
    /// Also as many of the others as the layout tolerates: new segments are written degraded.
    Degraded,
    /// Also a disk that is being rebuilt into free space, within the same tolerance. Without its free slabs those of
    /// the others may make no segment, and the cleaner needs one to start.
    LastResort,
}

impl Reach {
    /// This reach and the wider ones, in the order in which to try them.
    pub fn and_wider(self) -> impl Iterator<Item = Self> {
        [Self::Writable, Self::Degraded, Self::LastResort].into_iter().filter(move |&reach| reach >= self)
    }
}

/// With small segments the cleaner needs room for several at once, or a round costs more than it gains.
fn floor_of(segment: u64) -> u64 {
    (FLOOR_SEGMENTS * segment).max(64)
}

fn most_data_columns(layout: Layout, slabs: &[u64]) -> u64 {
    let columns: Vec<u64> = slabs.iter().map(|&slabs| slabs.min(COLUMNS_ALLOWED_FOR)).collect();
    placement::capacity(layout, &columns)
}

/// Answers questions about space. Lists of slabs have one count for each member, in the members' order.
#[derive(Debug, Clone, Copy)]
pub struct Space<'a> {
    pub members: &'a Members,
    pub sizing: &'a Sizing,
}

impl Space<'_> {
    /// The slabs that a member may have in segments. A disk being replaced must fit into its replacement.
    pub fn slab_limit(self, member: &MemberState) -> u64 {
        match self.members.successor_of(member.id()) {
            _ if !member.takes_data() => 0,
            Some(target) => member.usable_slabs().min(target.usable_slabs()),
            None => member.usable_slabs(),
        }
    }

    /// Each member's slabs, as the capacity counts them. A few retired ones come out of the reserve.
    pub fn nominal_slabs(self) -> Vec<u64> {
        let forgiven = |member: &MemberState| member.retired_slabs().min(member.retirement_allowance());
        self.members.iter().map(|it| if it.takes_data() { self.slab_limit(it) + forgiven(it) } else { 0 }).collect()
    }

    /// The capacity does not depend on the length of new columns, so it never falls because that has grown.
    pub fn limits_of(self, layout: Layout, slabs: &[u64]) -> Limits {
        let (sizing, rows) = (self.sizing, u64::from(self.sizing.slab_rows));
        let raw = placement::capacity(layout, slabs) * rows;
        let shortest = placement::widest(layout, slabs.iter().filter(|&&slabs| slabs > 0).count()) as u64 * rows;
        let length = sizing.column_slabs(layout, slabs);
        let columns: Vec<u64> = slabs.iter().map(|&it| sizing.longest_column_on(it).min(length).min(it)).collect();
        let segment = (placement::largest_segment(layout, &columns) * rows).max(shortest);
        let batch = sizing.batch_blocks.unwrap_or((raw / 48).clamp(64, 8192));
        // Each band has a summary, and a segment loses about a row more to short bands.
        let data_columns = most_data_columns(layout, slabs);
        let summaries = (raw / BLOCKS_PER_SUMMARY).max(data_columns) + data_columns;
        // Long segments may take 1/32 of the rows from what user data may not fill. Only simulated pools need more.
        let for_long = ((FLOOR_SEGMENTS + OPEN_SEGMENTS) * raw / sizing.columns_per_disk()).saturating_sub(raw / 32);
        let reserve = (floor_of(shortest) + OPEN_SEGMENTS * shortest).max(for_long) + batch.max(64);
        Limits { raw, capacity: ((raw - summaries) * FILL_PERCENT / 100).saturating_sub(reserve), batch, segment }
    }

    /// The slabs in each column of a new segment, where its disks allow.
    pub fn column_slabs(self) -> u64 {
        self.sizing.column_slabs(self.sizing.layout, &self.nominal_slabs())
    }

    /// The blocks that are written with one summary, that included, as the capacity counts them.
    pub fn blocks_per_summary(self) -> u64 {
        let (layout, slabs, rows) = (self.sizing.layout, self.nominal_slabs(), u64::from(self.sizing.slab_rows));
        let height = self.blocks_in(&slabs).checked_div(most_data_columns(layout, &slabs));
        height.unwrap_or(rows).min(BLOCKS_PER_SUMMARY)
    }

    pub fn limits(self) -> Limits {
        self.limits_of(self.sizing.layout, &self.nominal_slabs())
    }

    /// Writes keep their full redundancy for as long as all the data would fit on the disks that remain.
    pub fn reach(self) -> Reach {
        if self.members.out_of_service() == 0 {
            return Reach::Writable;
        }
        let slabs = self.nominal_slabs().into_iter().zip(self.members.iter());
        let slabs: Vec<u64> = slabs.map(|(slabs, member)| if member.is_writable() { slabs } else { 0 }).collect();
        let limits = self.limits_of(self.sizing.layout, &slabs);
        if self.sizing.used_blocks + limits.batch <= limits.capacity { Reach::Writable } else { Reach::Degraded }
    }

    /// Each member's free slabs, if it held `fewer(member)` fewer than it does.
    pub fn free_slabs_with(self, reach: Reach, fewer: impl Fn(MemberId) -> u64) -> Vec<u64> {
        let redundancy = self.sizing.layout.redundancy();
        let mut absent_left = if reach >= Reach::Degraded { redundancy } else { 0 };
        let mut healing_left =
            if reach == Reach::LastResort { redundancy.saturating_sub(self.members.out_of_service()) } else { 0 };
        let tolerate = |left: &mut usize| left.checked_sub(1).map(|rest| *left = rest).is_some();
        let free = self.members.iter().map(|member| {
            let limit = if member.takes_data() {
                if member.is_writable() || tolerate(&mut absent_left) { self.slab_limit(member) } else { 0 }
            } else if member.record.role == Role::Data && !member.record.fast && tolerate(&mut healing_left) {
                member.usable_slabs()
            } else {
                0
            };
            let used = member.used_slabs() - fewer(member.id());
            let is_replaced = self.members.successor_of(member.id()).is_some();
            let kept = used.saturating_sub(if is_replaced { self.sizing.long.uncopied_slabs } else { 0 });
            limit.saturating_sub(kept).min(member.usable_slabs() - used)
        });
        free.collect()
    }

    pub fn free_slabs(self, reach: Reach) -> Vec<u64> {
        self.free_slabs_with(reach, |_| 0)
    }

    /// The free slabs of the members that can be written and are not slow.
    pub(super) fn prompt_slabs(self) -> Vec<u64> {
        let free = self.free_slabs(Reach::Writable).into_iter().zip(self.members.iter());
        free.map(|(slabs, member)| if member.speed.is_slow() { 0 } else { slabs }).collect()
    }

    /// Whether there are slow disks, and so much room on the others that narrower segments cost the cleaner nothing.
    pub fn can_avoid_slow_disks(self) -> bool {
        if !self.members.iter().any(|member| member.takes_data() && member.speed.is_slow()) {
            return false;
        }
        let limits = self.limits();
        self.blocks_in(&self.prompt_slabs()) >= 2 * (self.kept_free(limits) + limits.batch)
    }

    /// The data blocks that new segments on these slabs would hold.
    pub fn blocks_in(self, slabs: &[u64]) -> u64 {
        placement::capacity(self.sizing.layout, slabs) * u64::from(self.sizing.slab_rows)
    }

    /// The data blocks that a segment holds when it is full.
    pub fn blocks_of(self, entry: &Entry) -> u64 {
        Shape::of(entry).data as u64 * u64::from(entry.taken_slabs() * self.sizing.slab_rows)
    }

    /// The blocks that must stay free for the cleaner and the manifest.
    pub fn floor(self, limits: Limits) -> u64 {
        let to_empty_largest = self.sizing.long.most_live * 9 / 8;
        floor_of(limits.segment) + to_empty_largest.saturating_sub(limits.segment) + 2 * self.sizing.manifest_blocks
    }

    /// The mirror for vital blocks, if enough disks can be written. A linear pool mirrors all its metadata anyway.
    pub(super) fn vital_layout(self) -> Option<Layout> {
        let (layout, disks) =
            (self.sizing.layout, self.members.iter().filter(|it| it.takes_data() && it.is_writable()));
        let copies = layout.redundancy() + 2;
        (layout != Layout::Linear && disks.count() >= copies).then_some(Layout::Mirror { copies: copies as u8 })
    }

    /// The blocks that the cleaner keeps free. Beyond the floor, a segment of data and then a mirror for vital blocks
    /// can be opened, so that those are mirrored in a pool that has been written over many times too.
    pub fn kept_free(self, limits: Limits) -> u64 {
        self.floor(limits) + if limits.is_ample() && self.vital_layout().is_some() { 2 * limits.segment } else { 0 }
    }

    /// Whether the cleaner can do without so many slabs of each of these members. This is the one rule for slabs that
    /// go to anything but new segments of the layout: at every reach, the floor must stay free, or the slabs must be of
    /// no use to it.
    pub(super) fn can_spare(self, members: &[MemberId], count: u32) -> bool {
        let floor = self.floor(self.limits());
        Reach::Writable.and_wider().all(|reach| {
            let mut free = self.free_slabs(reach);
            let (before, mut were_free) = (self.blocks_in(&free), true);
            for (slabs, _) in free.iter_mut().zip(self.members.iter()).filter(|(_, it)| members.contains(&it.id())) {
                were_free &= *slabs >= count.into();
                *slabs = slabs.saturating_sub(count.into());
            }
            let after = self.blocks_in(&free);
            after >= floor || (were_free && after == before)
        })
    }

    /// Whether a column that gave a read error may be retired. A burst of such errors must eat neither the disk nor the
    /// cleaner's room.
    pub fn may_retire_unreadable(self, member: MemberId, slabs: u32) -> bool {
        self.members.by_id(member).is_some_and(|it| it.retired_slabs() <= it.retirement_allowance())
            && self.can_spare(&[member], slabs)
    }

    /// Whether a copy of one of the segment's columns can be placed on this member.
    pub fn has_room_for(self, member: &MemberState, segment: &Segment) -> bool {
        member.longest_free_extent() >= segment.slabs.into() && self.sizing.suits(segment, &member.label)
    }

    /// A disk outside the segment that can take one of its columns, when each disk in `taken` takes another.
    pub fn new_home(self, segment: &Segment, taken: &[MemberId]) -> Option<MemberId> {
        if segment.class == SegmentClass::Fast {
            return FastTier::of(self).new_home(segment, taken);
        }
        let free = self.free_slabs(Reach::Writable);
        let is_outside =
            |id| segment.column_of(id).is_none() && !taken.contains(&id) && self.members.successor_of(id).is_none();
        let has_room =
            |index: usize| free[index] >= segment.slabs.into() && self.has_room_for(&self.members[index], segment);
        let homes = (0..free.len()).rev().filter(|&index| has_room(index) && is_outside(self.members[index].id()));
        let home = self.members[homes.max_by_key(|&index| free[index])?].id();
        self.can_spare(&[taken, &[home]].concat(), segment.slabs).then_some(home)
    }
}
