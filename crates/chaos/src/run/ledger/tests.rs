//! Which faults excuse which errors, in a pool that tolerates one disk.

use std::time::Duration;

use holdfast_device::sim::{Fault, FaultKind};

use super::*;
use crate::scenario::Region;

const HARMLESS: [Kind; 5] = [Kind::Away, Kind::Unreadable, Kind::Slow, Kind::Full, Kind::Killed];

fn damaged(region: Region) -> Kind {
    Kind::Damaged(Reach::of(region))
}

fn add(ledger: &mut Ledger, disk: &str, kind: Kind) {
    ledger.add(Harm::new(disk, kind, None), &Faults::new(0), None);
}

fn after(harms: &[(&str, Kind)]) -> Ledger {
    let mut ledger = Ledger::new(1, false);
    for &(disk, kind) in harms {
        add(&mut ledger, disk, kind);
    }
    ledger
}

fn settle(ledger: &mut Ledger, scrubbed: bool) {
    ledger.clear(&ledger.ended(&Faults::new(0), false, scrubbed), &["a".into(), "b".into(), "c".into()]);
}

#[test]
fn trouble_on_one_disk_excuses_nothing() {
    let ledger = after(&[("a", Kind::Away), ("a", Kind::Unreadable), ("a", damaged(Region::All)), ("a", Kind::Dead)]);
    assert_eq!(ledger.excuse(), Excuse::Nothing);
}

#[test]
fn absent_disks_excuse_an_outage_and_no_unreadable_block() {
    assert_eq!(after(&[("a", Kind::Killed), ("b", Kind::Away)]).excuse(), Excuse::Outage);
    assert_eq!(after(&[("a", Kind::Dead), ("b", Kind::Away)]).excuse(), Excuse::Outage);
}

#[test]
fn read_errors_and_slowness_excuse_unreadable_blocks_until_the_pool_settles() {
    for kind in [Kind::Unreadable, Kind::Slow] {
        let mut ledger = after(&[("a", kind), ("b", Kind::Away), ("c", kind)]);
        ledger.opening();
        assert_eq!((ledger.excuse(), ledger.excuses_loss()), (Excuse::Unreadable, false));
        settle(&mut ledger, false);
        assert_eq!(ledger.excuse(), Excuse::Nothing);
    }
}

#[test]
fn destruction_excuses_loss_only_if_other_trouble_came_first() {
    for destructive in [damaged(Region::Data), damaged(Region::Map), Kind::Dead] {
        for harmless in HARMLESS {
            let mut later = after(&[("a", destructive), ("b", harmless), ("c", harmless)]);
            later.opening();
            assert!(later.excuses_errors() && !later.excuses_loss());
            assert!(after(&[("b", harmless), ("a", destructive)]).excuses_loss());
        }
    }
}

#[test]
fn damage_counts_until_a_scrub() {
    for scrubbed in [false, true] {
        let mut ledger = after(&[("a", damaged(Region::Data))]);
        settle(&mut ledger, scrubbed);
        add(&mut ledger, "b", Kind::Dead);
        assert_eq!((ledger.excuses_loss(), ledger.excuses_older_versions()), (!scrubbed, false));
    }
}

#[test]
fn a_silent_fault_excuses_loss_only_while_it_can_strike() {
    for has_ended in [false, true] {
        let (mut ledger, faults) = (Ledger::new(1, false), Faults::new(0));
        let id = faults.inject("a", Fault::new(FaultKind::LostWrite));
        ledger.add(Harm::new("a", damaged(Region::Data), Some(id)), &faults, None);
        if has_ended {
            faults.end(id);
        }
        ledger.add(Harm::new("b", Kind::Away, None), &faults, None);
        assert_eq!(ledger.excuses_loss(), !has_ended);
    }
}

#[test]
fn damage_to_unflushed_rows_excuses_loss_if_another_disk_may_drop_its_part() {
    let before = Instant::now();
    let later = before + Duration::from_secs(3600);
    for (since, kind, excused) in
        [(before, Kind::Away, true), (before, Kind::Unreadable, false), (later, Kind::Away, false)]
    {
        let mut ledger = after(&[("a", damaged(Region::Data))]);
        ledger.add(Harm::new("b", kind, None), &Faults::new(0), Some(since));
        assert_eq!(ledger.excuses_loss(), excused);
    }
}

#[test]
fn damaged_labels_can_lose_their_disk_later() {
    let ledger = after(&[("a", damaged(Region::Labels)), ("b", Kind::Away)]);
    assert!(ledger.excuses_loss() && !ledger.excuses_older_versions());
}

#[test]
fn a_damaged_log_excuses_older_versions_only_at_an_opening_with_too_many_disks_in_trouble() {
    for is_repaired in [false, true] {
        let mut ledger = after(&[("a", damaged(Region::Log)), ("b", Kind::Away)]);
        assert!(!ledger.excuses_loss());
        if is_repaired {
            settle(&mut ledger, true);
        }
        ledger.opening();
        assert_eq!((ledger.excuses_loss(), ledger.excuses_older_versions()), (!is_repaired, !is_repaired));
    }
}

#[test]
fn less_redundancy_excuses_loss_only_if_destruction_exceeds_it() {
    for (kind, excused) in [(Kind::Unreadable, false), (Kind::Dead, true)] {
        let mut ledger = after(&[("a", kind)]);
        ledger.set_redundancy(0, &Faults::new(0));
        assert_eq!(ledger.excuses_loss(), excused);
    }
}

#[test]
fn a_loss_that_is_forbidden_excuses_no_unreadable_block() {
    let mut ledger = Ledger::new(1, true);
    add(&mut ledger, "a", damaged(Region::Data));
    add(&mut ledger, "b", damaged(Region::Data));
    assert_eq!((ledger.excuse(), ledger.excuses_loss()), (Excuse::Outage, false));
}
