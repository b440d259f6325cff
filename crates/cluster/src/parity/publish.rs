//! Writes the root to every member.
//!
//! Each member holds the root twice, and the copies are written one after the other. So one is always whole, and
//! once a checkpoint is acknowledged no older root is left for a recovery to fall back on.
//!
//! Whenever the set of disks in use changes, a new *term* begins. Its first root names it, and its second anchors
//! it. Nothing is acknowledged in between, so a member whose anchor another has never heard of has diverged from it.

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_format::{MemberId, PastTerm, ROOT_BYTES, Role, Term};

use super::{Parity, State};
use crate::disk::Link;
use crate::{Error, LastSeen, Result};

const TERMS_KEPT: usize = 64;
/// Publishing is given up after this many rounds, which takes disks that come and go all the while.
const ROUNDS: usize = 16;

struct Recipient {
    member: MemberId,
    link: Link,
    offsets: [u64; 2],
}

impl Parity {
    /// Returns when one anchored root is on every member that is online.
    ///
    /// A `successor` has just taken another disk's place. It gets the root first: if it fails at that, the previous
    /// checkpoint stands, in which the old disk still has all its data.
    pub async fn publish(&self, mut successor: Option<(MemberId, Link)>) -> Result<()> {
        let mut is_new_term = false;
        for _ in 0..ROUNDS {
            let (root, recipients) = {
                let mut state = self.state();
                state.check_running()?;
                state.check_quorum()?;
                is_new_term |= state.follow_links();
                state.next_root()?
            };
            if let Some((member, link)) = successor.take() {
                let first = recipients.iter().find(|it| it.member == member && it.link == link);
                if first.is_none()
                    || !self.write_roots(first.map(std::slice::from_ref).unwrap_or_default(), &root).await
                {
                    return Err(Error::Unavailable("the new disk failed at the end of a replacement".to_owned()));
                }
            }
            if !self.write_roots(&recipients, &root).await {
                continue;
            }
            let state = &mut *self.state();
            let term = state.term();
            self.env.memory().met.extend(recipients.iter().map(|it| it.member));
            for seat in state.seats.iter_mut().filter(|seat| recipients.iter().any(|it| it.member == seat.member.id)) {
                (seat.first_copy, seat.member.synced_commit) = (0, state.root.commit);
            }
            state.voters = state.root.members.iter().filter(|it| it.voter).map(|it| it.id).collect();
            if std::mem::replace(&mut state.root.anchor, term) == term {
                (state.root.layout, state.is_anchored) = (state.layout, true);
                self.env.memory().commit = state.root.commit;
                let seen = LastSeen { pool_id: state.pool.0, generation: state.root.generation };
                self.env.memory().seen = Some(seen);
                self.env.options.on_seen.iter().filter(|_| is_new_term).for_each(|on_seen| on_seen(seen));
                return Ok(());
            }
        }
        Err(Error::Unavailable("the disks keep failing during checkpoints".to_owned()))
    }

    /// Says whether both copies reached every recipient.
    async fn write_roots(&self, recipients: &[Recipient], root: &Bytes) -> bool {
        let mut all_written = true;
        for copy in 0..2 {
            let write = |it: &Recipient| {
                self.io(
                    it.member,
                    &it.link,
                    Op::Write { offset: it.offsets[copy], buffers: vec![root.clone()], durable: true, uncached: true },
                )
            };
            for write in recipients.iter().map(write).collect::<Vec<_>>() {
                all_written &= write.await.is_ok();
            }
            if self.state().halted.is_some() {
                return false;
            }
            if copy == 0 {
                self.env.trip(3).await;
            }
        }
        all_written
    }
}

impl State {
    fn term(&self) -> Term {
        self.root.history.last().map_or(self.root.anchor, |past| past.term)
    }

    /// Begins a new term if the disks in use are not those of the current one, and says whether it did.
    fn follow_links(&mut self) -> bool {
        let links = self.links();
        if links == self.term_links {
            return false;
        }
        links.iter().filter(|link| !self.term_links.contains(link)).for_each(Link::enlist);
        (self.term_links, self.is_anchored) = (links, false);
        let (history, anchor) = (&mut self.root.history, self.root.anchor);
        history.push(PastTerm { term: Term(self.env.nonce()), last_commit: self.root.commit });
        while history.len() > TERMS_KEPT {
            history.remove(usize::from(history[0].term == anchor));
        }
        true
    }

    fn next_root(&mut self) -> Result<(Bytes, Vec<Recipient>)> {
        let term = self.term();
        let mut recipients = Vec::new();
        for seat in &mut self.seats {
            let member = &mut seat.member;
            let serves = seat.link.is_some() && matches!(member.role, Role::Data | Role::Leaving);
            member.voter = serves || self.log.is_held_after(member.id, self.root.lsn);
            member.errors = self.env.memory().errors.get(&member.id).copied().unwrap_or_default();
            let Some(link) = seat.link.clone() else { continue };
            if self.root.anchor == term && member.terms[1] != term {
                member.terms = [member.terms[1], term];
            }
            let mut offsets = seat.label.root_offsets();
            offsets.rotate_left(seat.first_copy);
            recipients.push(Recipient { member: member.id, link, offsets });
        }
        self.root.generation += 1;
        self.root.members = self.seats.iter().map(|seat| seat.member.clone()).collect();
        self.root.history.last_mut().into_iter().for_each(|current| current.last_commit = self.root.commit);
        self.env.memory().history.clone_from(&self.root.history);
        let bytes = holdfast_format::Root { layout: self.layout, ..self.root.clone() }.encode(self.pool);
        if bytes.len() as u64 > ROOT_BYTES || recipients.is_empty() {
            return Err(Error::Unavailable("the root cannot be written".to_owned()));
        }
        Ok((bytes.into(), recipients))
    }
}
