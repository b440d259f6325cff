//! Decisions that come with time: taking a spare into use, healing into free space, and ending a replacement.

use std::rc::Rc;
use std::time::Duration;

use holdfast_format::Role;

use super::{Parity, Seat, State};

/// A spare is taken after this long, which lets a restarted actor come back first.
const SPARE_AFTER: Duration = Duration::from_millis(1500);
const REVIEW_EVERY: Duration = Duration::from_millis(250);

/// A disk whose data could be rebuilt elsewhere. Seats are given by index.
pub(super) struct Heal {
    seat: usize,
    pub spare: Option<usize>,
    is_due: bool,
}

impl Parity {
    pub(super) async fn review_forever(self: Rc<Self>) {
        loop {
            if self.state().review() {
                self.mend_bell.notify_one();
            }
            let is_watching = {
                let state = self.state();
                state.halted.is_none() && (state.out_of_service() > 0 || state.replacement().is_some())
            };
            if is_watching {
                let _ = tokio::time::timeout(REVIEW_EVERY, self.review_bell.notified()).await;
            } else {
                self.review_bell.notified().await;
            }
        }
    }
}

impl State {
    /// Says whether a member's part has changed.
    fn review(&mut self) -> bool {
        if self.halted.is_some() {
            return false;
        }
        if self.replacement_verdict().is_some() || self.departed().next().is_some() {
            self.request_commit();
        }
        let mut changed = false;
        for index in 0..self.seats.len() {
            let is_needed = self.out_of_service() > self.layout.redundancy();
            let is_cramped = self.used_blocks > self.limits().capacity;
            let Seat { member, link, .. } = &mut self.seats[index];
            if member.failed && link.is_some() && is_needed {
                self.env
                    .event(format!("disk `{}` is in use again, because the pool cannot do without it", member.name));
                (member.failed, changed) = (false, true);
            }
            if member.healing && ((link.is_some() && !member.failed) || is_cramped) {
                (member.healing, member.role, changed) = (false, Role::Data, true);
            }
        }
        while let Some(Heal { seat, spare, is_due: true }) = self.next_heal() {
            let onto =
                spare.map_or("into free space".to_owned(), |it| format!("onto spare `{}`", self.seats[it].member.name));
            self.env.event(format!("rebuilding disk `{}` {onto}", self.seats[seat].member.name));
            self.seats[seat].member.healing = true;
            if let Some(spare) = spare {
                (self.seats[spare].member.role, self.seats[seat].member.role) = (Role::Data, Role::Leaving);
            }
            changed = true;
        }
        if changed {
            self.seal_all();
            self.request_commit();
        }
        changed
    }

    /// A disk that is out of service and whose data fits elsewhere; one that has waited long enough comes first.
    pub(super) fn next_heal(&self) -> Option<Heal> {
        // Rebuilding needs every row, and a replacement already has a place for its source's data.
        (self.out_of_service() > 0 && self.check_quorum().is_ok()).then_some(())?;
        let source = self.replacement().map(|(source, _)| source.id());
        let seats = || self.seats.iter().enumerate();
        let spares = seats().rev().filter(|(_, seat)| seat.member.role == Role::Spare && seat.is_writable());
        let spare = spares.max_by_key(|(_, seat)| seat.usable_slabs()).map(|(index, _)| index);
        let out = seats().filter(|(_, seat)| seat.takes_data() && !seat.is_writable() && Some(seat.id()) != source);
        let heals = out.filter_map(|(index, seat)| {
            let mut slabs = self.nominal_slabs();
            slabs[index] = 0;
            spare.into_iter().for_each(|spare| slabs[spare] = self.seats[spare].usable_slabs());
            let limits = self.limits_of(self.layout, &slabs);
            let heal_after = self.env.options.heal_after;
            let wait = if spare.is_some() { SPARE_AFTER.min(heal_after) } else { heal_after };
            let is_due = seat.member.failed || seat.absent_since.elapsed() >= wait;
            (limits.capacity >= self.promised_blocks.max(1)).then_some(Heal { seat: index, spare, is_due })
        });
        heals.min_by_key(|heal| !heal.is_due)
    }
}
