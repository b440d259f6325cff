//! The fast disks: how much room they have for the pool's own records.
//!
//! They add nothing to the capacity, which allows for all those records on the other disks. So whatever they hold can
//! always go there instead.

use holdfast_format::{Layout, MemberId, Segment};
use holdfast_raid::placement;

use super::Space;
use crate::members::MemberState;

#[derive(Debug, Clone, Copy)]
pub struct FastTier<'a>(Space<'a>);

fn is_in_tier(member: &MemberState) -> bool {
    member.record.fast && member.serves() && member.is_writable()
}

impl<'a> FastTier<'a> {
    pub fn of(space: Space<'a>) -> Self {
        Self(space)
    }

    /// Those that can be written.
    pub fn disks(self) -> usize {
        self.0.members.iter().filter(|member| is_in_tier(member)).count()
    }

    pub fn copies(self) -> usize {
        self.0.sizing.layout.record_copies()
    }

    pub(super) fn layout(self, extra_copies: usize) -> Layout {
        Layout::Mirror { copies: (self.copies() + extra_copies) as u8 }
    }

    /// One count for each member, and zero for all but the fast disks.
    fn slabs(self, count: impl Fn(&MemberState) -> u64) -> Vec<u64> {
        self.0.members.iter().map(|member| if is_in_tier(member) { count(member) } else { 0 }).collect()
    }

    pub(super) fn free_slabs(self) -> Vec<u64> {
        self.slabs(|member| member.usable_slabs() - member.used_slabs())
    }

    /// The free and the whole room, in slabs of one copy.
    fn room(self) -> (u64, u64) {
        let room = |slabs: Vec<u64>| placement::capacity(self.layout(0), &slabs);
        (room(self.free_slabs()), room(self.slabs(MemberState::usable_slabs)))
    }

    pub fn has_room(self) -> bool {
        self.room().0 > 0
    }

    /// Whether records on the other disks should move here. Stopping at half leaves room for the map to change.
    pub(super) fn is_roomy(self) -> bool {
        let (free, whole) = self.room();
        free > whole / 2
    }

    /// Whether the cleaner should make room here.
    pub fn is_crowded(self) -> bool {
        let (free, whole) = self.room();
        free * 4 < whole
    }

    /// A fast disk outside the segment that can take one of its columns, when each disk in `taken` takes another.
    pub(super) fn new_home(self, segment: &Segment, taken: &[MemberId]) -> Option<MemberId> {
        let is_outside =
            |member: &MemberState| segment.column_of(member.id()).is_none() && !taken.contains(&member.id());
        let homes =
            self.0.members.iter().filter(|it| is_in_tier(it) && is_outside(it) && self.0.has_room_for(it, segment));
        homes.max_by_key(|member| member.usable_slabs() - member.used_slabs()).map(MemberState::id)
    }
}
