//! A fixed quick set of fuzz runs.

use holdfast_chaos::{Counter, Family, FuzzOptions, FuzzReport, fuzz};

fn campaign(family: Family, runs: u64, every_op: bool) -> FuzzReport {
    let save_in = env!("CARGO_TARGET_TMPDIR").into();
    let report =
        fuzz(&FuzzOptions { seed: 1, runs, family, every_op, keep_going: false, jobs: 1, save_in }, &mut |_| {});
    assert!(report.passed && report.runs == runs && report.faults_injected > 0, "{report}");
    report
}

fn reaches(family: Family, counters: &[Counter]) {
    let report = campaign(family, 60, false);
    for counter in counters {
        assert!(report.counters.get(counter).is_some_and(|&count| count > 0), "no {counter:?} in {report:?}");
    }
}

#[test]
fn base() {
    reaches(Family::Base, &[Counter::Restarts, Counter::Recoveries, Counter::Repairs, Counter::CleanedBlocks]);
}

#[test]
fn volumes() {
    reaches(Family::Volumes, &[Counter::Changes, Counter::NoSpaceErrors, Counter::DiffRanges]);
}

#[test]
fn reshape() {
    reaches(Family::Reshape, &[Counter::Changes, Counter::RebuiltBytes]);
}

#[test]
fn outages() {
    reaches(Family::Outages, &[Counter::FailedRequests, Counter::RebuiltBytes]);
}

#[test]
fn long_faults() {
    reaches(Family::LongFaults, &[Counter::FailedRequests, Counter::ReadErrors, Counter::RebuiltBytes]);
}

#[test]
fn files() {
    reaches(Family::Files, &[Counter::FileOperations, Counter::FileChecks]);
}

#[test]
fn replication() {
    reaches(Family::Replication, &[Counter::ReplicatedSnapshots, Counter::ResumedSnapshots]);
}

#[test]
fn encryption() {
    reaches(Family::Encryption, &[Counter::Locks, Counter::KeySlotChanges, Counter::ReplicatedSnapshots]);
}

#[test]
fn a_cut_after_every_operation() {
    assert!(campaign(Family::Base, 2, true).cuts > 20);
}
