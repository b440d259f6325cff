//! Whether the faults so far are within the pool's redundancy, and so which errors are excused.
//!
//! A disk is in trouble from the moment a fault is injected until the pool has settled healthy after the fault's end.
//! Damage that the pool may not have noticed counts until a scrub has finished too.
//!
//! Too many disks in trouble excuse errors for that time. Only harm that destroys stored bytes can excuse a loss, and
//! only if the rows that it hit may have lacked the redundancy to cover it. Faults that begin afterwards change no
//! stored byte of those rows, so they excuse no loss however many they are.

mod harm;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

pub use harm::{Harm, Kind, Reach};
use holdfast_device::sim::Faults;
use tokio::time::Instant;

/// The errors that requests may get at some moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Excuse {
    Nothing,
    /// The pool may be unavailable, or its host full.
    Outage,
    /// Blocks may also read as lost, and space may run out because their segments cannot be cleaned.
    Unreadable,
}

#[derive(Default)]
pub struct Ledger {
    harms: Vec<Harm>,
    redundancy: usize,
    /// Loss is never excused.
    forbids_loss: bool,
    /// Stored bytes may have been destroyed beyond the redundancy.
    destroyed: bool,
    records_lost: bool,
}

impl Ledger {
    pub fn new(redundancy: usize, forbids_loss: bool) -> Self {
        Self { redundancy, forbids_loss, ..Self::default() }
    }

    /// `unflushed_since` is when the writes began that the disks have not all flushed yet, if there are any.
    pub fn add(&mut self, harm: Harm, faults: &Faults, unflushed_since: Option<Instant>) {
        // Read errors take no write away from a disk, but any other fault may.
        let at_risk_since = unflushed_since.filter(|_| harm.kind != Kind::Unreadable);
        let meets_destruction =
            harm.kind.destroys() || self.harms.iter().any(|earlier| earlier.can_still_destroy(faults, at_risk_since));
        self.harms.push(harm);
        if meets_destruction && self.is_exceeded() {
            self.note_destruction();
        }
    }

    /// The pool is about to be opened. If a root or log record is damaged and its other copies are out of reach, the
    /// pool cannot know that it ever existed.
    pub fn opening(&mut self) {
        if self.is_exceeded() && self.has_damaged_records() {
            self.note_destruction();
        }
    }

    /// The operator is about to give up data that the status lists, which may be intact.
    pub fn giving_up(&mut self) {
        self.destroyed = true;
    }

    pub fn redundancy(&self) -> usize {
        self.redundancy
    }

    pub fn set_redundancy(&mut self, redundancy: usize, faults: &Faults) {
        self.redundancy = redundancy;
        let is_ongoing = self.harms.iter().any(|harm| harm.can_still_destroy(faults, None));
        if self.disks_with(Kind::destroys) > redundancy || (is_ongoing && self.is_exceeded()) {
            self.note_destruction();
        }
    }

    pub fn harms(&self) -> &[Harm] {
        &self.harms
    }

    pub fn has(&self, disk: &str, kind: impl Fn(Kind) -> bool) -> bool {
        self.harms.iter().any(|harm| harm.disk == disk && kind(harm.kind))
    }

    /// Whether there is harm that the pool may not know of.
    pub fn needs_scrub(&self) -> bool {
        self.harms.iter().any(|harm| harm.must_strike || harm.kind.destroys())
    }

    /// Nothing counts, but perhaps a death that is still to come.
    pub fn is_clear(&self) -> bool {
        self.harms.iter().all(|harm| harm.kind == Kind::Killed)
    }

    /// More disks are in trouble than the layout tolerates.
    pub fn is_exceeded(&self) -> bool {
        self.disks_with(|_| true) > self.redundancy
    }

    /// As many disks are in trouble as the layout tolerates, or more.
    pub fn is_exhausted(&self) -> bool {
        self.disks_with(|_| true) >= self.redundancy
    }

    pub fn excuse(&self) -> Excuse {
        let is_exceeded = self.is_exceeded();
        // A scenario that destroys too much must state its loss, so its first unreadable block fails it.
        let hides_blocks = !self.destroyed && self.harms.iter().any(|harm| harm.kind.hides_blocks());
        if self.excuses_loss() || (is_exceeded && hides_blocks) {
            Excuse::Unreadable
        } else if is_exceeded || self.harms.iter().any(|harm| harm.kind == Kind::Full) {
            Excuse::Outage
        } else {
            Excuse::Nothing
        }
    }

    /// Requests may fail, because too many disks are in trouble or a host is full.
    pub fn excuses_errors(&self) -> bool {
        self.excuse() != Excuse::Nothing
    }

    /// Data may be gone for good.
    pub fn excuses_loss(&self) -> bool {
        self.destroyed && !self.forbids_loss
    }

    /// Every copy of the newest root or log record may be gone.
    pub fn excuses_older_versions(&self) -> bool {
        self.records_lost && !self.forbids_loss
    }

    /// So many disks are dead that they may have held every copy of a log record.
    pub fn may_lack_the_log(&self) -> bool {
        self.excuses_loss() && self.disks_with(|kind| kind == Kind::Dead) > self.redundancy.max(1)
    }

    /// The harms that are over if the pool now settles healthy.
    pub fn ended(&self, faults: &Faults, kills_pending: bool, scrubbing: bool) -> Vec<Harm> {
        let ended = |harm: &&Harm| {
            let noticed = scrubbing || !harm.must_strike || harm.fault.is_some_and(|id| faults.fired(id) > 0);
            let repaired = match harm.kind {
                Kind::Away | Kind::Unreadable | Kind::Slow | Kind::Full => noticed,
                Kind::Killed => !kills_pending,
                Kind::Damaged(_) => scrubbing || harm.fault.is_some_and(|id| faults.fired(id) == 0),
                Kind::Dead => false,
            };
            repaired && harm.fault.is_none_or(|id| !faults.in_force(id))
        };
        self.harms.iter().filter(ended).cloned().collect()
    }

    /// The pool has settled healthy on these disks.
    pub fn clear(&mut self, ended: &[Harm], members: &[String]) {
        self.harms.retain(|harm| members.contains(&harm.disk) && !ended.contains(harm));
    }

    fn disks_with(&self, kind: impl Fn(Kind) -> bool) -> usize {
        self.harms.iter().filter(|harm| kind(harm.kind)).map(|harm| &harm.disk).collect::<BTreeSet<_>>().len()
    }

    fn has_damaged_records(&self) -> bool {
        self.harms.iter().any(|harm| matches!(harm.kind, Kind::Damaged(reach) if reach.records))
    }

    fn note_destruction(&mut self) {
        self.destroyed = true;
        self.records_lost |= self.has_damaged_records();
    }
}
