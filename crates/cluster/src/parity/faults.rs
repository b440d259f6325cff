//! What follows from a disk's errors: stale columns, counts, and taking a disk out.

use std::time::Duration;

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_format::{Column, ColumnState, Errors, MemberId, Segment, SegmentId};
use tokio::time::Instant;

use super::{Parity, Seat, State};
use crate::disk::{DiskError, Link};
use crate::{Error, Result};

/// A disk with errors in this many different seconds is taken out.
pub(super) const STRIKES: u32 = 32;
/// So is one with errors in this many, once it has used up its allowance of retired slabs.
const STRIKES_WHEN_WORN: u32 = 3;

impl Parity {
    /// Sends an operation at once. When awaited, accounts for how it went.
    pub(super) fn io(
        &self,
        member: MemberId,
        link: &Link,
        op: Op,
    ) -> impl Future<Output = Result<Bytes, DiskError>> + use<'_> {
        let (is_read, link) = (matches!(op, Op::Read { .. }), link.clone());
        let outcome = link.submit(op);
        async move {
            let outcome = outcome.await;
            if outcome.failures > 0 {
                let failures = u64::from(outcome.failures);
                self.state()
                    .count(member, |errors| *(if is_read { &mut errors.read } else { &mut errors.write }) += failures);
                self.state().strike(member);
            }
            match outcome.result {
                Err(DiskError::Offline) => self.lose(&link),
                Err(DiskError::Full) => {
                    let mut state = self.state();
                    let disk = state.seat(member).map_or_else(String::new, |seat| seat.member.name.clone());
                    state.halt(Error::HostFull { disk });
                }
                Ok(_) | Err(DiskError::Io) => {}
            }
            outcome.result
        }
    }

    /// Takes note that a disk's actor has died. Whatever was written there since the last root may be gone.
    pub(super) fn lose(&self, link: &Link) {
        let state = &mut *self.state();
        let Some(seat) = state.seats.iter_mut().find(|seat| seat.link.as_ref() == Some(link)) else { return };
        (seat.link, seat.absent_since) = (None, Instant::now());
        seat.missed_scrub |= state.scrub.is_some();
        let why = self.shelf.bay(link.bay).and_then(|bay| bay.absence()).map(|why| format!(": {why}"));
        self.env.event(format!("{} went offline{}", seat.title(), why.unwrap_or_default()));
        self.env.disturbed_at.set(Some(Instant::now()));
        let (member, mut suspect) = (seat.id(), std::mem::take(&mut seat.unsynced));
        suspect.append(&mut seat.syncing);
        for id in suspect {
            state.mark(id, member, ColumnState::Stale);
        }
        state.seal_all();
        state.upsets += 1;
        state.request_commit();
        self.wake_background();
    }
}

impl State {
    pub fn count(&self, member: MemberId, change: impl FnOnce(&mut Errors)) {
        change(self.env.memory().errors.entry(member).or_default());
    }

    /// Records that a member's column of a segment is worse than it was thought to be.
    pub fn mark(&mut self, id: SegmentId, member: MemberId, found: ColumnState) {
        let Some(segment) = self.segments.get_mut(&id) else { return };
        let Some(column) = segment.columns.iter_mut().chain(&mut segment.shadow).find(|column| column.member == member)
        else {
            return;
        };
        let worse = match (column.state, found) {
            (ColumnState::Good, _) => found,
            (known, _) if known == found => return,
            _ => ColumnState::Unwritable,
        };
        column.state = worse;
        if found == ColumnState::Unwritable {
            self.env.memory().unwritable.insert((member, column.slab));
        }
        self.upsets += u64::from(worse != ColumnState::Unreadable);
        self.seal(id);
        self.request_commit();
    }

    pub fn strike(&mut self, member: MemberId) {
        let Some(seat) = self.seat_mut(member) else { return };
        if seat.strikes.1.is_none_or(|last| last.elapsed() >= Duration::from_secs(1)) {
            seat.strikes = (seat.strikes.0 + 1, Some(Instant::now()));
            self.judge(member);
            self.request_commit();
        }
    }

    /// Takes out a disk that keeps failing, unless the pool cannot do without it.
    pub fn judge(&mut self, member: MemberId) {
        let Some(seat) = self.seat(member) else { return };
        let is_failing = seat.strikes.0 >= if self.is_worn_out(seat) { STRIKES_WHEN_WORN } else { STRIKES }
            || seat.retired.len() as u32 > 2 * seat.retirement_allowance();
        if !seat.is_writable() || !is_failing {
            return;
        }
        let shaky = |column: &&Column| {
            column.member == member
                || !self.is_sound(column)
                || self.seat(column.member).is_some_and(|s| s.member.failed)
        };
        let needs_it = |segment: &Segment| {
            segment.column_of(member).is_some() && segment.columns.iter().filter(shaky).count() > segment.parity.into()
        };
        if (seat.takes_data() && self.out_of_service() >= self.layout.redundancy()) || self.occupied().any(needs_it) {
            return;
        }
        self.env.event(format!("{} keeps failing and was taken out", seat.title()));
        self.seat_mut(member).into_iter().for_each(|seat| seat.member.failed = true);
        self.seal_all();
        self.request_commit();
    }

    /// Whether it has had as many slabs retired, or set aside to be, as the pool's reserve allows for.
    pub fn is_worn_out(&self, seat: &Seat) -> bool {
        let pending =
            self.vacated.iter().chain(&self.dying_slabs).filter(|it| it.member == seat.id() && it.has_failed());
        (seat.retired.len() + pending.count()) as u32 > seat.retirement_allowance()
    }

    /// Whether its columns are being moved elsewhere. A good disk is kept while the pool is short of another.
    pub fn is_being_drained(&self, seat: &Seat) -> bool {
        seat.is_draining() && !(seat.is_writable() && self.out_of_service() > 0)
    }

    /// How many of the disks that should take new data cannot.
    pub fn out_of_service(&self) -> usize {
        self.seats.iter().filter(|seat| seat.takes_data() && !seat.is_writable()).count()
    }
}
