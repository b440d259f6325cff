//! A member as the running pool sees it.

use std::collections::BTreeSet;

use holdfast_format::{Label, Member, MemberId, Role, SegmentId, Slab};
use tokio::time::Instant;

use crate::disk::Link;

/// Hands out the lowest number that is not in use.
#[derive(Debug, Default)]
pub(crate) struct Slots {
    /// Every number from here up is free.
    end: u32,
    gaps: BTreeSet<u32>,
}

impl Slots {
    pub fn in_use(&self) -> u32 {
        self.end - self.gaps.len() as u32
    }

    pub fn take(&mut self) -> u32 {
        self.gaps.pop_first().unwrap_or_else(|| {
            self.end += 1;
            self.end - 1
        })
    }

    /// Takes a given number, and says whether it was free.
    pub fn claim(&mut self, slot: u32) -> bool {
        if slot < self.end {
            return self.gaps.remove(&slot);
        }
        self.gaps.extend(self.end..slot);
        self.end = slot + 1;
        true
    }

    pub fn give_back(&mut self, slot: u32) {
        assert!(slot < self.end && self.gaps.insert(slot), "slot {slot} was freed twice");
    }
}

pub(crate) struct Seat {
    pub member: Member,
    pub label: Label,
    /// Where it was last found, or else where it is expected.
    pub path: String,
    pub link: Option<Link>,
    pub absent_since: Instant,
    /// Which copy of the root to write first: never the only whole one.
    pub first_copy: usize,
    /// Slabs in segments, waiting to be recycled, or retired.
    pub slabs: Slots,
    pub retired: BTreeSet<Slab>,
    /// Segments written here since the last sync began.
    pub unsynced: BTreeSet<SegmentId>,
    /// Segments written here before that, and after the last root.
    pub syncing: BTreeSet<SegmentId>,
    /// A scrub went on while it was away, and is done again when it returns.
    pub missed_scrub: bool,
    /// Seconds in which it has had errors, and when the last of them began.
    pub strikes: (u32, Option<Instant>),
}

impl Seat {
    pub fn new(member: Member, label: Label, path: String) -> Self {
        Self {
            member,
            label,
            path,
            link: None,
            absent_since: Instant::now(),
            first_copy: 0,
            slabs: Slots::default(),
            retired: BTreeSet::new(),
            unsynced: BTreeSet::new(),
            syncing: BTreeSet::new(),
            missed_scrub: false,
            strikes: (0, None),
        }
    }

    pub fn id(&self) -> MemberId {
        self.member.id
    }

    /// What events call it. A replacement has its source's name.
    pub fn title(&self) -> String {
        let prefix = if matches!(self.member.role, Role::Joining { .. }) { "the replacement of " } else { "" };
        format!("{prefix}disk `{}`", self.member.name)
    }

    pub fn is_online(&self) -> bool {
        self.link.is_some()
    }

    pub fn is_writable(&self) -> bool {
        self.is_online() && !self.member.failed
    }

    /// Whether new segments may have a column here.
    pub fn takes_data(&self) -> bool {
        self.member.role == Role::Data && !self.member.healing
    }

    /// Whether its columns are to be moved elsewhere.
    pub fn is_draining(&self) -> bool {
        self.member.role == Role::Leaving || self.member.healing
    }

    pub fn used_slabs(&self) -> u32 {
        self.slabs.in_use() - self.retired.len() as u32
    }

    pub fn usable_slabs(&self) -> u32 {
        self.label.slabs().saturating_sub(self.retired.len() as u32)
    }

    pub fn has_room(&self) -> bool {
        self.used_slabs() < self.usable_slabs()
    }

    /// How many slabs may be retired out of the pool's reserve before the disk counts as failing.
    pub fn retirement_allowance(&self) -> u32 {
        (self.label.slabs() / 64).max(2)
    }
}
