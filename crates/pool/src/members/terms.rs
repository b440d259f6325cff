//! The root, and the history of which members were in use.
//!
//! Whenever the set of disks in use changes, a new *term* begins. Its first root names it, and its second anchors
//! it. Nothing is acknowledged in between, so a member whose anchor another has never heard of has diverged from it.

use holdfast_format::{Layout, MemberId, PastTerm, Role, Root, Term};

use super::{LinkId, MemberState, Members};
use crate::log::Log;

const TERMS_KEPT: usize = 64;
const DEPARTED_TERMS_KEPT: usize = 128;

/// A member that a root is to be written to, with the offsets of its two copies in the order to write them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Recipient {
    pub member: MemberId,
    pub link: LinkId,
    pub offsets: [u64; 2],
}

#[derive(Debug, Clone)]
pub struct Terms {
    /// The last root that was sent to the members.
    pub root: Root,
    /// The members that may hold log records, as of the last root that reached all its recipients.
    pub voters: Vec<MemberId>,
    /// The links of the current term.
    links: Vec<LinkId>,
    /// The current term's anchoring root is on all its members.
    is_anchored: bool,
    /// Some term has been anchored since the opening.
    has_anchored: bool,
}

fn voters_of(root: &Root) -> Vec<MemberId> {
    root.members.iter().filter(|member| member.voter).map(|member| member.id).collect()
}

impl Terms {
    pub fn new(root: Root) -> Self {
        Self { voters: voters_of(&root), root, links: Vec::new(), is_anchored: false, has_anchored: false }
    }

    /// Whether an anchored root describes the members as they are now.
    pub fn is_settled(&self, members: &Members) -> bool {
        self.is_anchored && members.iter().filter_map(MemberState::link).eq(self.links.iter().copied())
    }

    /// Until then a member that is away may hold a later checkpoint than the one that was opened, and the next opening
    /// would take it. So what looks free may not be.
    pub fn has_anchored(&self) -> bool {
        self.has_anchored
    }

    /// Whether the members that are online are sure to hold a copy of every log record.
    pub fn sees_the_log(&self, members: &Members) -> bool {
        let voters = || self.voters.iter().filter_map(|&id| members.by_id(id));
        let away = voters().filter(|member| !member.is_online()).count();
        away <= self.root.layout.redundancy() && (away == 0 || away < voters().count())
    }

    /// Begins the term `fresh` if the disks in use are not those of the current one, and says whether it did.
    pub fn follow(&mut self, members: &Members, fresh: Term) -> bool {
        let links = members.links();
        if links == self.links {
            return false;
        }
        (self.links, self.is_anchored) = (links, false);
        let (history, anchor) = (&mut self.root.history, self.root.anchor);
        history.push(PastTerm { term: fresh, last_commit: self.root.commit });
        while history.len() > TERMS_KEPT {
            history.remove(usize::from(history[0].term == anchor));
        }
        true
    }

    /// The next root, and the members that it goes to.
    pub fn next_root(&mut self, members: &mut Members, layout: Layout, log: &Log) -> (Root, Vec<Recipient>) {
        let (term, mut recipients) = (self.root.term(), Vec::new());
        for member in members.iter_mut() {
            let (link, record) = (member.link(), &mut member.record);
            let serves = link.is_some() && matches!(record.role, Role::Data | Role::Leaving);
            record.voter = serves || log.is_held_after(record.id, self.root.lsn);
            let Some(link) = link else { continue };
            record.note_term(term);
            let mut offsets = member.label.root_offsets();
            offsets.rotate_left(member.first_copy);
            recipients.push(Recipient { member: record.id, link, offsets });
        }
        self.root.generation += 1;
        self.root.members = members.iter().map(|member| member.record.clone()).collect();
        if let Some(current) = self.root.history.last_mut() {
            current.last_commit = self.root.commit;
        }
        (Root { layout, ..self.root.clone() }, recipients)
    }

    /// Both copies of the root have reached every recipient. Says whether it anchored its term; if not, write another.
    pub fn published(&mut self, members: &mut Members, layout: Layout, recipients: &[Recipient]) -> bool {
        for member in members.iter_mut().filter(|member| recipients.iter().any(|it| it.member == member.id())) {
            (member.first_copy, member.record.synced_commit) = (0, self.root.commit);
        }
        self.voters = voters_of(&self.root);
        let term = self.root.term();
        if std::mem::replace(&mut self.root.anchor, term) == term {
            (self.root.layout, self.is_anchored, self.has_anchored) = (layout, true, true);
        }
        self.is_anchored
    }

    /// Keeps the last terms of a member that leaves, so that it is not taken for a diverged one if it turns up again.
    pub fn note_departure(&mut self, member: &MemberState) {
        let departed = &mut self.root.departed;
        departed.extend(member.record.terms);
        departed.drain(..departed.len().saturating_sub(DEPARTED_TERMS_KEPT));
    }
}
