//! Which columns need writing again, and where.

use std::time::Duration;

use holdfast_format::{ColumnState, MemberId, Segment, SegmentId};

use super::space::Reach;
use super::{Seat, State};
use crate::planted::planted;

/// A segment whose repair has failed this often rests until something changes.
pub(super) const SETBACKS: u8 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fix {
    /// Write the column again where it is.
    Rewrite,
    /// Write it to a fresh slab of this member.
    Move(MemberId),
    /// Copy it to the member that is replacing its disk.
    Shadow(MemberId),
}

pub(super) struct Plan {
    pub segment: SegmentId,
    pub fixes: Vec<(usize, Fix)>,
}

impl State {
    /// The next segment to repair; failing that, the next to scrub.
    pub(super) fn next_plan(&self) -> Option<Plan> {
        self.halted.is_none().then_some(())?;
        let is_free = |segment: &&Segment| !self.written.contains(&segment.id) && !self.mending.contains(&segment.id);
        let repair = self.occupied().filter(is_free).filter(|it| self.postponement(it).is_none()).find_map(|segment| {
            let fixes = self.fixes(segment);
            (!fixes.is_empty()).then_some(Plan { segment: segment.id, fixes })
        });
        repair.or_else(|| {
            let mut ahead = self.segments.range(self.scrub?..).map(|(_, segment)| segment);
            let next = ahead.find(|segment| segment.live > 0 && !self.written.contains(&segment.id))?;
            Some(Plan { segment: next.id, fixes: Vec::new() })
        })
    }

    /// Repairing a damaged segment puts guesses in the rows that cannot be rebuilt. So it waits while a disk that
    /// may hold the rest of them has only just gone. The cleaner moves what can be read meanwhile.
    pub(super) fn postponement(&self, segment: &Segment) -> Option<Duration> {
        segment.damaged.then_some(())?;
        let away = segment.columns.iter().filter_map(|it| self.seat(it.member)).filter(|seat| self.is_awaited(seat));
        away.filter_map(|seat| self.env.grace().checked_sub(seat.absent_since.elapsed()))
            .max()
            .filter(|it| !it.is_zero())
    }

    /// How long until the first repair that is postponed falls due.
    pub(super) fn shortest_postponement(&self) -> Option<Duration> {
        self.occupied().filter_map(|it| self.postponement(it).filter(|_| !self.fixes(it).is_empty())).min()
    }

    pub(super) fn fixes(&self, segment: &Segment) -> Vec<(usize, Fix)> {
        let mut fixes = Vec::new();
        let mut taken = Vec::new();
        for (index, column) in segment.columns.iter().enumerate() {
            let Some(seat) = self.seat(column.member) else { continue };
            let fix = if self.is_being_drained(seat) {
                self.new_home(segment, &taken).inspect(|&home| taken.push(home)).map(Fix::Move)
            } else if let Some(target) = self.shadow_due(segment, seat) {
                Some(Fix::Shadow(target))
            } else if !seat.is_writable() || planted("no-catch-up") {
                None
            } else {
                match column.state {
                    ColumnState::Good => None,
                    ColumnState::Stale => Some(Fix::Rewrite),
                    // Its unreadable blocks have no other source, and may yet be read where they are.
                    ColumnState::Unreadable if segment.damaged => None,
                    ColumnState::Unreadable if self.is_worn_out(seat) => Some(Fix::Rewrite),
                    _ if seat.has_room() => Some(Fix::Move(seat.id())),
                    _ => Some(Fix::Rewrite),
                }
            };
            fixes.extend(fix.map(|fix| (index, fix)));
        }
        let away = |member| !self.seat(member).is_some_and(Seat::is_online);
        if !fixes.is_empty()
            && (self.setbacks.get(&segment.id).is_some_and(|&setbacks| setbacks >= SETBACKS)
                || (!segment.damaged
                    && segment.columns.iter().filter(|it| away(it.member)).count() > segment.parity.into()))
        {
            fixes.clear();
        }
        fixes
    }

    fn shadow_due(&self, segment: &Segment, seat: &Seat) -> Option<MemberId> {
        let (_, target) =
            self.replacement().filter(|(source, target)| source.id() == seat.id() && target.is_writable())?;
        let due = match segment.shadow.map(|shadow| shadow.state) {
            Some(ColumnState::Good) => false,
            Some(ColumnState::Stale) => true,
            _ => target.has_room(),
        };
        due.then_some(target.id())
    }

    /// A disk outside the segment that can take one of its columns without starving the cleaner.
    pub(super) fn new_home(&self, segment: &Segment, taken: &[MemberId]) -> Option<MemberId> {
        let mut free = self.free_slabs(Reach::Writable);
        let source = self.replacement().map(|(source, _)| source.id());
        let is_outside = |id| segment.column_of(id).is_none() && !taken.contains(&id) && Some(id) != source;
        let homes = (0..free.len()).rev().filter(|&seat| free[seat] > 0 && is_outside(self.seats[seat].id()));
        let home = homes.max_by_key(|&seat| free[seat])?;
        let before = self.blocks_in(&free);
        free[home] -= 1;
        (self.blocks_in(&free) >= before.min(self.floor(self.limits()))).then(|| self.seats[home].id())
    }

    /// Whether repair, a scrub or a change of members is under way or about to start.
    pub(super) fn is_busy(&self) -> bool {
        self.halted.is_none()
            && (!self.mending.is_empty()
                || self.scrub.is_some()
                // A repair that keeps failing counts until it has been tried again twice.
                || self.thwarted_since.is_some_and(|since| since.elapsed() < self.env.patience() * 2)
                || self.doubted.values().any(|doubt| doubt.is_open(&self.env))
                || self.shortest_postponement().is_some()
                || self.replacement().is_some()
                || self.next_heal().is_some_and(|heal| heal.spare.is_some())
                || self.next_plan().is_some())
    }
}
