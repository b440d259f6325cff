//! The members of a pool: who they are, whether they answer, and the history of which were in use.
//!
//! A member is its id. A path is only where to look for it.

mod election;
mod locations;
mod member;
mod slabs;
mod terms;

pub use election::{Candidate, Election, elect};
use holdfast_format::{MemberId, Role};
pub use locations::{Listed, Locations};
pub use member::{LinkId, MemberState, Presence, new_record};
pub use slabs::{Age, Rows, Slabs};
pub use terms::{Recipient, Terms};

/// The members, in the order in which they joined.
#[derive(Debug, Clone, Default)]
pub struct Members {
    current: Vec<MemberState>,
    /// Members that the root being written drops. Status lists them until it is durable, as topologies follow status.
    departing: Vec<MemberState>,
}

impl std::ops::Deref for Members {
    type Target = [MemberState];

    fn deref(&self) -> &[MemberState] {
        &self.current
    }
}

impl std::ops::DerefMut for Members {
    fn deref_mut(&mut self) -> &mut [MemberState] {
        &mut self.current
    }
}

impl Members {
    pub fn new(current: Vec<MemberState>) -> Self {
        Self { current, departing: Vec::new() }
    }

    pub fn push(&mut self, member: MemberState) {
        assert!(self.by_id(member.id()).is_none(), "a member's id is its own");
        self.current.push(member);
    }

    pub fn by_id(&self, id: MemberId) -> Option<&MemberState> {
        self.iter().find(|member| member.id() == id)
    }

    pub fn by_id_mut(&mut self, id: MemberId) -> Option<&mut MemberState> {
        self.iter_mut().find(|member| member.id() == id)
    }

    /// The index of the member that an operator means by a name. In a replacement that is the one that stays in use.
    pub fn named(&self, name: &str) -> Option<usize> {
        let named = (0..self.len()).filter(|&index| self[index].record.name == name);
        named.min_by_key(|&index| !matches!(self[index].record.role, Role::Data | Role::Spare))
    }

    pub fn is_online(&self, id: MemberId) -> bool {
        self.by_id(id).is_some_and(MemberState::is_online)
    }

    /// The links of the members that are online.
    pub fn links(&self) -> Vec<LinkId> {
        self.iter().filter_map(MemberState::link).collect()
    }

    /// The replacement under way: its source and its target.
    pub fn replacement(&self) -> Option<(&MemberState, &MemberState)> {
        self.iter().find_map(|target| match target.record.role {
            Role::Joining { source } => Some((self.by_id(source)?, target)),
            _ => None,
        })
    }

    /// The target of the replacement under way, if this member is its source.
    pub fn successor_of(&self, id: MemberId) -> Option<&MemberState> {
        self.replacement().filter(|(source, _)| source.id() == id).map(|(_, target)| target)
    }

    /// How many of the disks that should take new data cannot.
    pub fn out_of_service(&self) -> usize {
        self.iter().filter(|member| member.takes_data() && !member.is_writable()).count()
    }

    /// As [`Self::out_of_service`], with the fast disks.
    pub fn unwritable(&self) -> usize {
        self.iter().filter(|member| member.serves() && !member.is_writable()).count()
    }

    /// Whether a member's columns are being moved elsewhere. A good disk is kept while the pool is short of another.
    pub fn is_being_drained(&self, member: &MemberState) -> bool {
        member.is_draining() && !(member.is_writable() && self.out_of_service() > 0)
    }

    pub fn departing(&self) -> &[MemberState] {
        &self.departing
    }

    /// Leaves these members out of the next root.
    pub fn begin_departure(&mut self, ids: &[MemberId]) {
        self.departing.extend(self.current.extract_if(.., |member| ids.contains(&member.id())));
    }

    /// Yields the members that a durable root has dropped.
    pub fn end_departure(&mut self) -> Vec<MemberState> {
        std::mem::take(&mut self.departing)
    }
}
