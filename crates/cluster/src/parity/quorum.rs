//! The rule for going on: which absences stop the pool, and what has been given up so that it need not stop.

use holdfast_format::{Role, Segment, SegmentId};

use super::{Seat, State};
use crate::disk::Link;
use crate::{Error, Result};

const RESTART_HINT: &str = "; if that is for good, a restart goes on without the data that was already damaged";

impl State {
    /// Whether a failure to rebuild a row, in an attempt that began with these links, shows damage and not an outage.
    pub fn can_judge(&self, links: &[Link]) -> bool {
        self.links() == links && self.check_quorum().is_ok()
    }

    /// For each of a segment's disks that is away, whether it went while this process had the pool.
    fn absences(&self, segment: &Segment) -> impl Iterator<Item = bool> {
        let away = segment.columns.iter().filter(|it| !self.seat(it.member).is_some_and(Seat::is_online));
        away.map(|column| self.env.memory().met.contains(&column.member))
    }

    fn is_broken(&self, segment: &Segment) -> bool {
        self.unsound_columns(segment) > segment.parity.into()
    }

    /// Whether the pool goes on without a segment. Fresh damage may prove to have been passing errors, so it does not
    /// excuse a disk that goes away later.
    fn is_written_off(&self, segment: &Segment) -> bool {
        let is_settled = self.env.memory().written_off.contains(&segment.nonce);
        segment.damaged && (is_settled || self.absences(segment).all(|is_new| !is_new))
    }

    /// Keeps going on without the segments that the pool opened without, whichever of their disks come and go.
    pub fn write_off_broken(&self) {
        let broken = self.occupied().filter(|segment| segment.damaged && self.is_broken(segment));
        self.env.memory().written_off.extend(broken.map(|segment| segment.nonce));
    }

    /// Takes note that the cleaner had to leave blocks in a segment. If it has long been so, the pool does without them.
    pub(super) fn write_off_if_lasting(&self, segment: &Segment) {
        let mut memory = self.env.memory();
        if segment.damaged && memory.stranded.entry(segment.nonce).or_default().has_lasted_after_failure(&self.env) {
            memory.written_off.insert(segment.nonce);
        }
    }

    /// Whether a segment lacks too many columns, and the operator has given up every disk that might bring one back.
    pub fn is_given_up(&self, segment: &Segment) -> bool {
        let has_accepted_loss = self.env.memory().has_accepted_loss;
        has_accepted_loss && self.is_broken(segment) && self.absences(segment).max() == Some(false)
    }

    /// Whether a disk is away, and the operator has not given it up.
    pub fn is_awaited(&self, seat: &Seat) -> bool {
        let memory = self.env.memory();
        !seat.is_online() && (!memory.has_accepted_loss || memory.met.contains(&seat.id()))
    }

    /// Records that some row of a segment cannot be rebuilt. The quorum at an opening then leaves the segment out, so
    /// an outage must never lead here.
    pub fn mark_damaged(&mut self, id: SegmentId) {
        if self.segments.get_mut(&id).is_some_and(|segment| !std::mem::replace(&mut segment.damaged, true)) {
            self.seal(id);
            self.request_commit();
        }
    }

    /// Gives up what the members present cannot show, so that the pool can go on.
    pub fn accept_loss(&mut self) {
        let broken = self.occupied().filter(|segment| self.is_broken(segment));
        let broken: Vec<SegmentId> = broken.map(|segment| segment.id).collect();
        broken.into_iter().for_each(|id| self.mark_damaged(id));
        self.voters.clear();
        self.env.memory().has_accepted_loss = true;
    }

    /// The pool goes on only while it can see every acknowledged write: all log records, and every segment.
    pub fn check_quorum(&self) -> Result<()> {
        let voters = || self.voters.iter().filter_map(|&id| self.seat(id));
        let away = voters().filter(|seat| !seat.is_online()).count();
        let logs_seen = away <= self.root.layout.redundancy() && (away == 0 || away < voters().count());
        let needed = |it: &&Segment| (it.live > 0 && !self.is_written_off(it)) || self.written.contains(&it.id);
        let mut lacking = self.segments.values().filter(|segment| self.is_broken(segment)).filter(needed);
        let broken = lacking.next();
        if logs_seen && broken.is_none() {
            return Ok(());
        }
        let is_behind = |seat: &Seat| {
            broken.is_some_and(|segment| {
                segment.column_of(seat.id()).is_some_and(|at| !self.is_sound(&segment.columns[at]))
            })
        };
        let names = self.seats.iter().filter(|seat| seat.member.role != Role::Spare).filter_map(|seat| {
            let how = if !seat.is_online() { "missing" } else { is_behind(seat).then_some("out of date")? };
            Some(format!("`{}` is {how}", seat.member.name))
        });
        let names = names.collect::<Vec<_>>().join(", ");
        let is_all_damaged = logs_seen && broken.into_iter().chain(lacking).all(|segment| segment.damaged);
        let way_out = if is_all_damaged { RESTART_HINT } else { "" };
        Err(Error::Unavailable(format!("too few members for {}: {names}{way_out}", self.layout)))
    }
}
