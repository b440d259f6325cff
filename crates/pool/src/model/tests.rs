//! Stories of faults.

use std::time::Duration;

use holdfast_format::{ColumnState, Label, Layout, Lsn, MemberId, Role, SegmentId};
use rand::{RngExt, SeedableRng};

use super::changes::{self, NewDisk, Refusal};
use super::faults::Event;
use super::repairs::{self, Outcome};
use super::testing::{HOUR, Rig, label};
use super::{Action, Severity, logging, quorum};
use crate::members::{Candidate, LinkId, elect};
use crate::segments::{Goal, Stream};

const MIRROR: Layout = Layout::Mirror { copies: 2 };
const BAD: SegmentId = SegmentId(2);

fn has_reported(rig: &mut Rig, severity: Severity, words: &str) -> bool {
    let is_it = |action: &Action| matches!(action, Action::Report(it, text) if *it == severity && text.contains(words));
    rig.pool.take_actions().iter().any(is_it)
}

fn scrub_one(rig: &mut Rig) {
    let id = repairs::review(&mut rig.pool, rig.now).scrub.unwrap();
    let pass = repairs::begin(&mut rig.pool, id, true).unwrap();
    repairs::finish(&mut rig.pool, pass, Outcome::Solved);
}

#[test]
fn a_rebuild_finishes_all_but_an_unsolved_segment_which_waits_for_its_disk_for_a_year() {
    let mut rig = Rig::new(Layout::Raid5, &["a", "b", "c", "spare"], 5);
    let before = rig.places(BAD);
    rig.lose("a");
    assert!(has_reported(&mut rig, Severity::Warning, "`a` went offline"));
    rig.run(24 * HOUR, |id| id == BAD);
    rig.now = rig.now + 365 * 24 * HOUR;
    rig.run(HOUR, |id| id == BAD);
    let on_a: Vec<_> = rig.pool.segments.occupied().filter(|it| it.column_of(MemberId(0)).is_some()).collect();
    assert!(on_a.len() == 1 && on_a[0].id == BAD && rig.places(BAD) == before && rig.member("a").is_some());

    rig.bring_back("a");
    rig.run(Duration::from_secs(1), |_| false);
    assert!(rig.is_whole());
}

#[test]
fn a_pass_verifies_nothing_for_a_member_that_returns_during_it() {
    let mut rig = Rig::new(Layout::Raid6, &["a", "b", "c", "d"], 3);
    rig.lose("d");
    logging::verify(&mut rig.pool, [BAD].into());
    let pass = repairs::begin(&mut rig.pool, BAD, false).unwrap();
    rig.bring_back("d");
    repairs::finish(&mut rig.pool, pass, Outcome::Solved);
    assert!(logging::doubts_a_member(&rig.pool));
    rig.run(Duration::from_secs(1), |_| false);
    assert!(!logging::doubts_a_member(&rig.pool) && logging::unverified(&rig.pool).is_empty());
}

#[test]
fn a_column_that_was_not_solved_is_no_redundancy() {
    let mut rig = Rig::new(MIRROR, &["a", "b"], 2);
    rig.lose("b");
    let id = rig.write();
    rig.commit();
    rig.bring_back("b");
    rig.run(24 * HOUR, |_| true);
    assert_eq!(rig.pool.segments.get(id).unwrap().margin(&rig.pool.members), 0);
    for second in 0..100 {
        rig.now = rig.now + Duration::from_secs(second);
        rig.apply(Event::IoErrors { member: MemberId(0), segment: None, is_read: true, count: 3 });
    }
    assert!(rig.member("a").unwrap().is_writable(), "the only whole copy was taken out");
}

#[test]
fn a_damaged_segment_does_not_stop_the_pool_but_an_intact_one_that_is_out_of_reach_does() {
    let mut rig = Rig::new(Layout::Raid5, &["a", "b", "c", "spare"], 5);
    rig.lose("a");
    rig.run(HOUR, |id| id == BAD);
    rig.lose("b");
    assert_eq!(quorum::check(&rig.pool), Ok(()));
    rig.lose("c");
    assert!(quorum::check(&rig.pool).unwrap_err().contains("`b` is missing, `c` is missing"));
}

#[test]
fn a_row_that_fails_while_a_disk_comes_or_goes_is_not_taken_for_damage() {
    let mut rig = Rig::new(Layout::Raid5, &["a", "b", "c"], 3);
    changes::scrub(&mut rig.pool);
    let pass = repairs::begin(&mut rig.pool, SegmentId(0), true).unwrap();
    rig.lose("a");
    rig.bring_back("a");
    assert_eq!(repairs::finish(&mut rig.pool, pass, Outcome::Unsolved), Outcome::Interrupted);
    assert!(rig.is_whole() && rig.pool.scrub.next() == Some(SegmentId(0)));
}

#[test]
fn a_scrub_goes_back_only_to_where_a_disk_left_and_says_finished_only_then() {
    let mut rig = Rig::new(Layout::Raid5, &["a", "b", "c"], 6);
    changes::scrub(&mut rig.pool);
    (0..3).for_each(|_| scrub_one(&mut rig));
    rig.lose("a");
    rig.run(Duration::from_secs(1), |_| false);
    assert!(rig.pool.scrub.next().is_none() && !has_reported(&mut rig, Severity::Info, "finished"));
    rig.bring_back("a");
    assert_eq!(rig.pool.scrub.next(), Some(SegmentId(3)));
    rig.run(Duration::from_secs(1), |_| false);
    assert!(has_reported(&mut rig, Severity::Info, "the scrub finished"));
}

#[test]
fn a_scrub_waits_for_a_segment_with_uncommitted_rows_instead_of_passing_it() {
    let mut rig = Rig::new(MIRROR, &["a", "b"], 0);
    let id = rig.write();
    changes::scrub(&mut rig.pool);
    assert!(repairs::review(&mut rig.pool, rig.now).scrub.is_none() && rig.pool.is_commit_due());
    rig.commit();
    assert_eq!(repairs::review(&mut rig.pool, rig.now).scrub, Some(id));
}

#[test]
fn a_slow_slab_is_remapped_and_its_disk_stays_until_many_are_slow() {
    let mut rig = Rig::new(Layout::Raid5, &["a", "b", "c"], 9);
    let slow =
        |id| Event::ColumnFailed { segment: id, member: MemberId(1), state: ColumnState::Unreadable, is_slow: true };
    let before = rig.places(BAD);
    (0..20).for_each(|_| rig.apply(slow(BAD)));
    rig.run(HOUR, |_| false);
    let b = rig.member("b").unwrap();
    assert!(b.is_writable() && b.retired_slabs() == 1 && rig.places(BAD) != before && rig.is_whole());
    (0..8).for_each(|id| rig.apply(slow(SegmentId(id))));
    assert!(!rig.member("b").unwrap().is_writable());
}

#[test]
fn a_replaced_disk_stays_a_member_for_the_columns_that_could_not_be_copied() {
    let mut rig = Rig::new(Layout::Raid5, &["a", "b", "c"], 5);
    let succession = changes::check_replace(&mut rig.pool, "a", label(7)).unwrap();
    changes::replace(
        &mut rig.pool,
        &NewDisk { name: "a", path: "new", label: label(7), link: LinkId(7), is_sparse: false, is_fast: false },
        succession,
    );
    assert!(matches!(changes::convert(&mut rig.pool, MIRROR), Err(Refusal::Conflict(_))));
    rig.run(HOUR, |id| id == BAD);
    let roles: Vec<Role> = rig.pool.members.iter().map(|member| member.record.role).collect();
    assert_eq!(roles, [Role::Leaving, Role::Data, Role::Data, Role::Data]);
    rig.run(HOUR, |_| false);
    assert!(rig.pool.members.by_id(MemberId(0)).is_none() && rig.is_whole());
}

fn leave_free(rig: &mut Rig, slabs: &[u64]) {
    for (member, &free) in rig.pool.members.iter_mut().zip(slabs) {
        while member.usable_slabs() - member.used_slabs() > free {
            member.take_extent(1);
        }
    }
}

#[test]
fn a_disk_that_is_being_rebuilt_joins_a_segment_only_if_the_others_make_none() {
    let mut rig = Rig::new(Layout::Raid5, &["a", "b", "c", "d"], 1);
    leave_free(&mut rig, &[0, 1, 20, 20]);
    rig.lose("d");
    rig.pool.members[3].record.healing = true;
    let mut next_disks = || {
        rig.pool.segments.seal_all(&mut rig.pool.members);
        let id = rig.pool.segment_for(Stream::Cleaned).unwrap();
        let mut disks: Vec<u32> = rig.places(id).iter().map(|(member, _)| member.0).collect();
        disks.sort_unstable();
        disks
    };
    assert_eq!([next_disks(), next_disks()], [[1, 2], [2, 3]]);
}

#[test]
fn neither_a_move_nor_a_retirement_takes_a_slab_that_only_degraded_writes_could_use() {
    let mut rig = Rig::new(MIRROR, &["a", "b", "c", "d"], 1);
    rig.lose("d");
    for (free, is_spared) in [(5, true), (4, false)] {
        leave_free(&mut rig, &[0, 0, free, free]);
        let (space, segment) = (rig.pool.space(), rig.pool.segments.get(SegmentId(0)).unwrap());
        assert_eq!(space.new_home(segment, &[]), is_spared.then_some(MemberId(2)));
        assert_eq!(space.may_retire_unreadable(MemberId(2), 1), is_spared);
    }
}

#[test]
fn halves_of_a_mirror_that_were_each_written_alone_are_disputed() {
    let alone = |lost: &str, draws: usize| {
        let mut rig = Rig::new(MIRROR, &["a", "b"], 1);
        let shared = rig.pool.terms.root.clone();
        (0..draws).for_each(|_| _ = rig.pool.nonce());
        rig.lose(lost);
        rig.commit();
        (shared, rig.pool.terms.root)
    };
    let ((shared, on_a), (_, on_b)) = (alone("b", 0), alone("a", 1));
    let candidates = |b| [Candidate { member: MemberId(0), root: &on_a }, Candidate { member: MemberId(1), root: b }];
    let behind = elect(&candidates(&shared), None, &[]).unwrap();
    assert!(!behind.is_disputed && behind.diverged.is_empty() && behind.root.anchor == on_a.anchor);
    assert!(elect(&candidates(&on_b), None, &[]).unwrap().is_disputed);
    let chosen = elect(&candidates(&on_b), Some(1), &[]).unwrap();
    assert!(!chosen.is_disputed && chosen.diverged == [0] && chosen.root.members[0].distrusted);
}

#[test]
fn no_run_of_faults_and_time_moves_or_frees_a_cell_of_an_unsolved_segment() {
    let names = ["a", "b", "c", "d", "spare"];
    for seed in 0..60 {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        let mut rig = Rig::new([MIRROR, Layout::Raid5, Layout::Raid6][seed as usize % 3], &names, 6);
        let before = rig.places(BAD);
        for _ in 0..40 {
            let index = rng.random_range(0..names.len());
            let (name, member, segment) = (names[index], MemberId(index as u32), SegmentId(rng.random_range(0..6)));
            match rng.random_range(0..7) {
                0 => rig.lose(name),
                1 | 2 => rig.bring_back(name),
                3 => rig.apply(Event::ColumnFailed { segment, member, state: ColumnState::Unreadable, is_slow: true }),
                4 => rig.apply(Event::IoErrors { member, segment: None, is_read: true, count: 3 }),
                5 => _ = changes::remove(&mut rig.pool, name),
                _ => changes::scrub(&mut rig.pool),
            }
            rig.run(Duration::from_millis(1 << rng.random_range(0..22)), |id| id == BAD);
            assert_eq!(rig.places(BAD), before, "seed {seed}");
            assert!(before.iter().all(|&(member, _)| rig.pool.members.by_id(member).is_some()), "seed {seed}");
            for member in rig.pool.members.iter() {
                assert_eq!(rig.pool.segments.slabs_on(member.id()), member.used_slabs(), "seed {seed}");
            }
        }
    }
}

#[test]
fn an_old_segment_is_cleaned_before_a_somewhat_emptier_young_one_but_not_if_it_is_nearly_full() {
    let disks =
        ["a", "b"].into_iter().enumerate().map(|(index, name)| (name, Label { size_blocks: 8192, ..label(index) }));
    let mut rig = Rig::on(Layout::Mirror { copies: 2 }, disks, None);
    let mut segment = |born: u64, live: u32| {
        rig.pool.terms.root.lsn = Lsn(born);
        let id = rig.pool.segment_for(Stream::Fresh).unwrap();
        rig.pool.segments.grow(id, 16, live, 16);
        id
    };
    let (nearly_full, old, young) = (segment(0, 14), segment(0, 10), segment(990, 6));
    rig.pool.terms.root.lsn = Lsn(1000);
    let victims: Vec<SegmentId> = rig.pool.victims().best(Goal::Space).iter().map(|victim| victim.id).collect();
    assert_eq!(victims, [old, young, nearly_full]);
}

#[test]
fn a_flush_is_logged_only_on_more_disks_than_the_layout_may_lose() {
    for (layout, names, holders) in [
        (MIRROR, &["a", "b"][..], [Some(2), None, None]),
        (MIRROR, &["a", "b", "c"], [Some(2), Some(2), None]),
        (Layout::Raid6, &["a", "b", "c", "d"], [Some(3), Some(3), None]),
    ] {
        let mut rig = Rig::new(layout, names, 1);
        for (lost, (name, expected)) in names.iter().zip(holders).enumerate() {
            let placed = logging::place_writes(&mut rig.pool, Lsn(1 + lost as u64), 4096);
            assert_eq!(placed.map(|(_, holders)| holders.len()), expected, "{layout} without {lost}");
            rig.lose(name);
        }
    }
}
