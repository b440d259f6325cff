//! One member as the running pool sees it.

use std::collections::BTreeSet;

use holdfast_format::{Extent, Label, Member, MemberId, Role, SegmentId, Slab};

use super::Slabs;
use crate::Uptime;
use crate::health::{DiskHealth, Speed};

/// One opening of a device. A sync through a link vouches for all earlier writes through that link, and no others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Online(LinkId),
    /// `is_silent` if it has only stopped answering, as a disk does while it spins up.
    Away {
        since: Uptime,
        is_silent: bool,
    },
}

#[derive(Debug, Clone)]
pub struct MemberState {
    /// What the root says of it.
    pub record: Member,
    pub label: Label,
    pub presence: Presence,
    /// Which copy of the root to write first: never the only whole one.
    pub first_copy: usize,
    pub slabs: Slabs,
    pub health: DiskHealth,
    pub speed: Speed,
    /// The segments that had grown in logged checkpoints when it last went away, or were being verified without it.
    pub unverified: BTreeSet<SegmentId>,
    /// It takes its space from a host as it is written, so it keeps a reserve there.
    pub is_sparse: bool,
}

/// What the root first says of a member that has just been formatted.
pub fn new_record(name: &str, label: Label, role: Role) -> Member {
    Member {
        id: label.member,
        name: name.to_owned(),
        location: None,
        former_paths: Vec::new(),
        size_blocks: label.size_blocks,
        role,
        fast: false,
        voter: false,
        terms: Default::default(),
        synced_commit: 0,
        distrusted: false,
        failed: false,
        healing: false,
        errors: Default::default(),
        suspicion: Default::default(),
    }
}

impl MemberState {
    pub fn new(record: Member, label: Label, presence: Presence) -> Self {
        let (slabs, health) = (Slabs::new(&label), DiskHealth::default());
        Self {
            record,
            label,
            presence,
            first_copy: 0,
            slabs,
            health,
            speed: Speed::default(),
            unverified: BTreeSet::new(),
            is_sparse: false,
        }
    }

    pub fn id(&self) -> MemberId {
        self.record.id
    }

    /// What events call it. A replacement has its source's name.
    pub fn title(&self) -> String {
        let prefix = if matches!(self.record.role, Role::Joining { .. }) { "the replacement of " } else { "" };
        format!("{prefix}disk `{}`", self.record.name)
    }

    pub fn link(&self) -> Option<LinkId> {
        if let Presence::Online(link) = self.presence { Some(link) } else { None }
    }

    pub fn away_since(&self) -> Option<Uptime> {
        if let Presence::Away { since, .. } = self.presence { Some(since) } else { None }
    }

    pub fn is_online(&self) -> bool {
        self.link().is_some()
    }

    pub fn is_writable(&self) -> bool {
        self.is_online() && !self.record.failed
    }

    /// Whether it is meant to have columns of new segments, of whichever kind.
    pub fn serves(&self) -> bool {
        self.record.role == Role::Data && !self.record.healing
    }

    /// Whether new segments of the pool's layout may have a column here.
    pub fn takes_data(&self) -> bool {
        self.serves() && !self.record.fast
    }

    /// Whether its columns are to be moved elsewhere.
    pub fn is_draining(&self) -> bool {
        self.record.role == Role::Leaving || self.record.healing
    }

    pub fn retired_slabs(&self) -> u64 {
        self.slabs.retired_count()
    }

    pub fn retired_extents(&self) -> impl Iterator<Item = Extent> {
        self.slabs.retired().map(|run| Extent { member: self.id(), first: Slab(run.start), slabs: run.end - run.start })
    }

    pub fn used_slabs(&self) -> u64 {
        self.slabs.in_use() - self.retired_slabs()
    }

    pub fn usable_slabs(&self) -> u64 {
        self.label.slabs().saturating_sub(self.retired_slabs())
    }

    pub fn has_room(&self) -> bool {
        self.used_slabs() < self.usable_slabs()
    }

    pub fn longest_free_extent(&self) -> u64 {
        self.slabs.longest_free(self.label.slabs())
    }

    /// How many slabs may be retired out of the pool's reserve before the disk counts as worn out.
    pub fn retirement_allowance(&self) -> u64 {
        (self.label.slabs() / 64).max(2)
    }

    /// Takes so many consecutive slabs, and yields the first.
    pub(crate) fn take_extent(&mut self, slabs: u32) -> Slab {
        assert!(self.longest_free_extent() >= slabs.into(), "slabs are taken from members with room");
        self.slabs.take(slabs.into())
    }

    /// Takes a given extent, and says whether it exists and was free.
    pub(crate) fn claim_extent(&mut self, extent: Extent) -> bool {
        extent.range().end <= self.label.slabs() && self.slabs.claim(extent.range())
    }
}
