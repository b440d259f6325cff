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

#[test]
fn a_rename_takes_the_snapshots_along_and_is_whole_or_absent() {
    let cases: [(&[&str], _, _); 5] = [
        (&["w", "w@s"], Outcome::Done, true),
        (&["v", "v@s"], Outcome::Done, false),
        (&["w", "w@s"], Outcome::Failed, true),
        (&["v", "v@s"], Outcome::Failed, true),
        (&["w", "v@s"], Outcome::Failed, false),
    ];
    for (names, outcome, is_allowed) in cases {
        let mut checker = pool();
        write(&mut checker, 1, 0, WriteKind::Plain, Outcome::Done);
        change(&mut checker, snapshot(), Outcome::Done);
        change(&mut checker, VolumeChange::Rename { volume: "v".into(), name: "w".into() }, outcome);
        assert_eq!(checker.list(listing(names)).is_ok(), is_allowed, "{names:?}");
        assert!(!is_allowed || finds(&mut checker, names[1], &[1, 1, 0]));
    }
}

#[test]
fn a_snapshot_keeps_its_identity_and_shares_it_with_none() {
    let has = |checker: &mut Checker, name: &str, id| {
        let identity = Identity { id: holdfast_cluster::SnapshotId(id), created: None };
        checker.state(Request::Identities(vec![(name.to_owned(), identity)])).is_ok()
    };
    for (name, id, is_allowed) in [("v@t", 1, true), ("v@t", 2, false), ("v@s", 2, true), ("v@s", 1, false)] {
        let mut checker = pool();
        change(&mut checker, snapshot(), Outcome::Done);
        assert!(has(&mut checker, "v@s", 1));
        let rename = VolumeChange::RenameSnapshot { volume: "v".into(), snapshot: "s".into(), name: "t".into() };
        change(&mut checker, rename, Outcome::Done);
        change(&mut checker, snapshot(), Outcome::Done);
        assert_eq!(has(&mut checker, name, id), is_allowed, "{name} with {id}");
    }
}

#[test]
fn a_diff_lists_what_differs_and_nothing_that_neither_side_wrote() {
    let mut checker = pool();
    write(&mut checker, 1, 0, WriteKind::Plain, Outcome::Done);
    change(&mut checker, snapshot(), Outcome::Done);
    checker.list(listing(&["v", "v@s"])).unwrap();
    write(&mut checker, 2, 1, WriteKind::Plain, Outcome::Done);
    change(&mut checker, VolumeChange::Snapshot { volume: "v".into(), snapshot: "t".into() }, Outcome::Done);
    let mut complaint = |blocks: Option<&[(u64, u64, bool)]>| {
        let range =
            |&(first, count, zero)| holdfast_cluster::Difference { offset: first * BLOCK, length: count * BLOCK, zero };
        let ranges = blocks.map(|blocks| blocks.iter().map(range).collect());
        checker.state(Request::Diff { base: "v@t".into(), target: "v@s".into(), ranges }).err()
    };
    assert_eq!(complaint(Some(&[(1, 1, false), (2, 1, true)])), None);
    assert!(complaint(None).is_some_and(|why| why.contains("refused")));
    let wrong: [(&[_], _); 7] = [
        (&[(1, 1, false)], "block 2 differs and is not listed"),
        (&[(0, 2, false), (2, 1, true)], "block 0 is listed, and neither"),
        (&[(1, 1, false), (2, 2, true)], "block 3 is listed, and neither"),
        (&[(1, 2, true)], "block 1 is listed as zeros"),
        (&[(1, 2, false)], "block 2 is listed as data"),
        (&[(1, 1, false), (2, 1, false)], "should be one range"),
        (&[(1, 1, false), (2, 3, true)], "not a run of blocks"),
    ];
    for (blocks, words) in wrong {
        assert!(complaint(Some(blocks)).is_some_and(|why| why.contains(words)), "{words}");
    }
}
