//! Whether the faults so far are within the pool's redundancy, and so which errors are excused.
//!
//! A disk counts from the moment a fault is injected until the pool has settled healthy after the fault's end. Damage
//! that the pool may not have noticed counts until a scrub has finished too.

use std::collections::BTreeSet;

use holdfast_device::sim::{FaultId, Faults};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The disk is out of use for a while, and keeps what was flushed to it.
    Away,
    /// Its host has no space, which stops the whole pool's writes for a while.
    Full,
    /// Its actor is to die.
    Killed,
    /// Some of what it holds may be wrong or unreadable. With `records`, that may be a root or the log.
    Damaged {
        records: bool,
    },
    Dead,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Harm {
    pub disk: String,
    pub kind: Kind,
    pub fault: Option<FaultId>,
    /// It ends only once it has struck: until then the pool cannot know of it.
    pub must_strike: bool,
}

#[derive(Default)]
pub struct Ledger {
    harms: Vec<Harm>,
    redundancy: usize,
    /// Loss is never excused.
    forbids_loss: bool,
    loss: bool,
    records_lost: bool,
}

impl Ledger {
    pub fn new(redundancy: usize, forbids_loss: bool) -> Self {
        Self { redundancy, forbids_loss, ..Self::default() }
    }

    pub fn add(&mut self, harm: Harm) {
        self.harms.push(harm);
        self.assess();
    }

    pub fn redundancy(&self) -> usize {
        self.redundancy
    }

    pub fn set_redundancy(&mut self, redundancy: usize) {
        self.redundancy = redundancy;
        self.assess();
    }

    pub fn harms(&self) -> &[Harm] {
        &self.harms
    }

    pub fn has(&self, disk: &str, kind: impl Fn(Kind) -> bool) -> bool {
        self.harms.iter().any(|harm| harm.disk == disk && kind(harm.kind))
    }

    /// Whether there is harm that the pool may not know of.
    pub fn needs_scrub(&self) -> bool {
        self.harms.iter().any(|harm| harm.must_strike || matches!(harm.kind, Kind::Damaged { .. } | Kind::Dead))
    }

    /// Nothing counts, but perhaps a death that is still to come.
    pub fn is_clear(&self) -> bool {
        self.harms.iter().all(|harm| harm.kind == Kind::Killed)
    }

    /// Requests may fail, because too many disks are in trouble or a host is full.
    pub fn excuses_errors(&self) -> bool {
        self.loss || self.is_exceeded() || self.harms.iter().any(|harm| harm.kind == Kind::Full)
    }

    /// Data may be gone for good.
    pub fn excuses_loss(&self) -> bool {
        self.loss
    }

    /// Every copy of the newest root or log record may be gone.
    pub fn excuses_older_versions(&self) -> bool {
        self.records_lost
    }

    /// So many disks are dead that they may have held every copy of a log record.
    pub fn may_lack_the_log(&self) -> bool {
        let dead: BTreeSet<_> = self.harms.iter().filter(|harm| harm.kind == Kind::Dead).map(|it| &it.disk).collect();
        self.loss && dead.len() > self.redundancy.max(1)
    }

    /// The harms that are over if the pool now settles healthy.
    pub fn ended(&self, faults: &Faults, kills_pending: bool, scrubbing: bool) -> Vec<Harm> {
        let ended = |harm: &&Harm| {
            let noticed = scrubbing || !harm.must_strike || harm.fault.is_some_and(|id| faults.fired(id) > 0);
            let repaired = match harm.kind {
                Kind::Away | Kind::Full => noticed,
                Kind::Killed => !kills_pending,
                Kind::Damaged { .. } => scrubbing || harm.fault.is_some_and(|id| faults.fired(id) == 0),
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

    fn is_exceeded(&self) -> bool {
        self.harms.iter().map(|harm| &harm.disk).collect::<BTreeSet<_>>().len() > self.redundancy
    }

    fn assess(&mut self) {
        if self.is_exceeded() && !self.forbids_loss {
            self.loss |= self.harms.iter().any(|harm| matches!(harm.kind, Kind::Damaged { .. } | Kind::Dead));
            self.records_lost |= self.harms.iter().any(|harm| harm.kind == Kind::Damaged { records: true });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn harm(disk: &str, kind: Kind) -> Harm {
        Harm { disk: disk.to_owned(), kind, fault: None, must_strike: false }
    }

    #[test]
    fn absent_disks_excuse_errors_until_they_are_back_but_never_loss() {
        let mut ledger = Ledger::new(1, false);
        ledger.add(harm("a", Kind::Away));
        ledger.add(harm("a", Kind::Killed));
        assert!(!ledger.excuses_errors());
        ledger.add(harm("b", Kind::Away));
        assert!(ledger.excuses_errors() && !ledger.excuses_loss());
        ledger.clear(&ledger.ended(&Faults::new(0), false, false), &["a".into(), "b".into()]);
        assert!(!ledger.excuses_errors());
    }

    #[test]
    fn damage_counts_until_a_scrub() {
        for scrubbed in [false, true] {
            let mut ledger = Ledger::new(1, false);
            ledger.add(harm("a", Kind::Damaged { records: false }));
            ledger.clear(&ledger.ended(&Faults::new(0), false, scrubbed), &["a".into(), "b".into()]);
            ledger.add(harm("b", Kind::Dead));
            assert_eq!((ledger.excuses_loss(), ledger.excuses_older_versions()), (!scrubbed, false));
        }
    }
}
