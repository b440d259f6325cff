//! The checker accepts each history that the promises allow, and no other.

use super::*;
use crate::pattern;

const SIZE: u64 = 4 * BLOCK;

fn pool() -> Checker {
    let mut checker = Checker::default();
    change(&mut checker, VolumeChange::Create { volume: "v".into(), size: SIZE, thin: false }, Outcome::Done);
    checker
}

fn change(checker: &mut Checker, change: VolumeChange, outcome: Outcome) {
    let ticket = checker.submit(Request::Change(change));
    checker.end(ticket, outcome).unwrap();
}

fn snapshot() -> VolumeChange {
    VolumeChange::Snapshot { volume: "v".into(), snapshot: "s".into() }
}

fn listing(names: &[&str]) -> Listing {
    names.iter().map(|&name| (name.to_owned(), SIZE)).collect()
}

/// Write number `id`, over two blocks.
fn submit(checker: &mut Checker, id: u32, first: u64, kind: WriteKind) -> Ticket {
    let (offset, length) = (first * BLOCK, 2 * BLOCK);
    let edits = vec![Edit { offset, length, data: Some(pattern::bytes(id, offset, length)) }];
    checker.submit(Request::Write { volume: "v".into(), edits, kind, durable: false })
}

fn write(checker: &mut Checker, id: u32, first: u64, kind: WriteKind, outcome: Outcome) {
    let ticket = submit(checker, id, first, kind);
    checker.end(ticket, outcome).unwrap();
}

fn flush(checker: &mut Checker, outcome: Outcome) {
    let ticket = checker.submit(Request::Flush { volume: "v".into() });
    checker.end(ticket, outcome).unwrap();
}

/// Reads the first blocks, and finds these writes in them. Zero stands for zeros.
fn finds(checker: &mut Checker, image: &str, ids: &[u32]) -> bool {
    let block = |(number, &id)| match id {
        0 => (number * BLOCK, vec![0; BLOCK as usize].into()),
        _ => (number * BLOCK, pattern::bytes(id, number * BLOCK, BLOCK)),
    };
    let ticket = checker.submit(Request::Read { image: image.into() });
    checker.end(ticket, Outcome::Found((0..).zip(ids).map(block).collect())).is_ok()
}

fn allows(history: impl Fn(&mut Checker), image: &str, allowed: &[&[u32]], forbidden: &[&[u32]]) {
    for (cases, verdict) in [(allowed, true), (forbidden, false)] {
        for ids in cases {
            let mut checker = pool();
            history(&mut checker);
            assert_eq!(finds(&mut checker, image, ids), verdict, "{ids:?}");
        }
    }
}

#[test]
fn a_read_sees_the_last_write() {
    let history = |checker: &mut Checker| write(checker, 1, 0, WriteKind::Plain, Outcome::Done);
    allows(history, "v", &[&[1, 1, 0]], &[&[0, 0], &[1, 0], &[1, 1, 1], &[2, 2]]);
}

#[test]
fn a_failed_write_is_whole_or_absent() {
    let history = |checker: &mut Checker| write(checker, 1, 0, WriteKind::Plain, Outcome::Failed);
    allows(history, "v", &[&[1, 1], &[0, 0]], &[&[1, 0], &[0, 1]]);
}

#[test]
fn a_crash_leaves_each_block_flushed_or_later() {
    let history = |checker: &mut Checker| {
        write(checker, 1, 0, WriteKind::Plain, Outcome::Done);
        flush(checker, Outcome::Done);
        write(checker, 2, 0, WriteKind::Plain, Outcome::Done);
        flush(checker, Outcome::Failed);
        submit(checker, 3, 0, WriteKind::Plain);
        checker.crash(Loss::Power).unwrap();
    };
    allows(history, "v", &[&[1, 1], &[3, 1], &[2, 3]], &[&[0, 1], &[3, 0]]);
}

#[test]
fn a_flush_does_not_cover_a_write_acknowledged_after_it_was_asked() {
    let history = |checker: &mut Checker| {
        let write = submit(checker, 1, 0, WriteKind::Plain);
        let flush = checker.submit(Request::Flush { volume: "v".into() });
        checker
            .end(write, Outcome::Done)
            .and(checker.end(flush, Outcome::Done))
            .and(checker.crash(Loss::Power))
            .unwrap();
    };
    allows(history, "v", &[&[0, 0], &[1, 0]], &[&[2, 2]]);
}

#[test]
fn what_was_read_after_a_crash_stays() {
    let history = |checker: &mut Checker| {
        write(checker, 1, 0, WriteKind::Plain, Outcome::Done);
        checker.crash(Loss::Power).unwrap();
        assert!(finds(checker, "v", &[1, 0]));
        checker.crash(Loss::Power).unwrap();
    };
    allows(history, "v", &[&[1, 0]], &[&[0, 0], &[1, 1]]);
}

#[test]
fn batches_survive_whole_and_in_order() {
    let history = |checker: &mut Checker| {
        write(checker, 1, 0, WriteKind::Batch, Outcome::Done);
        submit(checker, 2, 2, WriteKind::Batch);
        checker.crash(Loss::Power).unwrap();
    };
    allows(history, "v", &[&[0, 0, 0, 0], &[1, 1, 0, 0], &[1, 1, 2, 2]], &[&[1, 0], &[0, 0, 2, 2], &[1, 1, 2, 0]]);
}

#[test]
fn a_snapshot_holds_earlier_writes_and_racing_ones_whole() {
    let history = |checker: &mut Checker| {
        write(checker, 1, 0, WriteKind::Plain, Outcome::Done);
        let taking = checker.submit(Request::Change(snapshot()));
        write(checker, 2, 0, WriteKind::Plain, Outcome::Done);
        checker.end(taking, Outcome::Done).unwrap();
        write(checker, 3, 0, WriteKind::Plain, Outcome::Done);
        checker.crash(Loss::Power).unwrap();
    };
    allows(history, "v@s", &[&[1, 1], &[2, 2]], &[&[0, 0], &[1, 2], &[2, 1], &[3, 3]]);
}

#[test]
fn an_interrupted_rollback_is_whole_or_absent() {
    let history = |checker: &mut Checker| {
        change(checker, snapshot(), Outcome::Done);
        write(checker, 1, 0, WriteKind::Plain, Outcome::Done);
        flush(checker, Outcome::Done);
        checker.submit(Request::Change(VolumeChange::Rollback { volume: "v".into(), snapshot: "s".into() }));
        checker.crash(Loss::Power).and(checker.list(listing(&["v", "v@s"]))).unwrap();
    };
    allows(history, "v", &[&[0, 0], &[1, 1]], &[&[0, 1], &[1, 0]]);
}

#[test]
fn only_a_snapshot_that_did_not_return_may_be_absent() {
    for (outcome, may_be_absent) in [(Outcome::Done, false), (Outcome::Failed, true)] {
        let mut checker = pool();
        change(&mut checker, snapshot(), outcome);
        assert_eq!(checker.crash(Loss::Power).and(checker.list(listing(&["v"]))).is_ok(), may_be_absent);
    }
}

#[test]
fn a_regrown_range_holds_zeros() {
    let history = |checker: &mut Checker| {
        write(checker, 1, 0, WriteKind::Plain, Outcome::Done);
        for size in [BLOCK, SIZE] {
            change(checker, VolumeChange::Resize { volume: "v".into(), size }, Outcome::Done);
        }
    };
    allows(history, "v", &[&[1, 0]], &[&[1, 1]]);
}

#[test]
fn a_lost_root_excuses_old_versions_but_not_foreign_bytes() {
    let history = |checker: &mut Checker| {
        write(checker, 1, 0, WriteKind::Plain, Outcome::Done);
        write(checker, 2, 0, WriteKind::Plain, Outcome::Done);
        flush(checker, Outcome::Done);
        checker.allow_older_versions();
    };
    allows(history, "v", &[&[1, 0], &[2, 1]], &[&[3], &[1, 1, 1]]);
}
