//! Pools that grow and shrink by orders of magnitude, and so hold segments of several sizes.

use holdfast_format::{BLOCK_BYTES, ColumnState, Label, Layout, MemberId, Segment, SegmentId};
use rand::{RngExt, SeedableRng};

use super::changes::{self, NewDisk, Refusal};
use super::faults::Event;
use super::host;
use super::testing::{Rig, label};
use crate::members::{LinkId, MemberState, Members};
use crate::segments::{Goal, Reach, Segments, Stream};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const TIB: u64 = 1 << 40;
const MIRROR: Layout = Layout::Mirror { copies: 2 };
const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

/// It has the smallest slabs that a pool is created with: 32 KiB.
fn disk(id: usize, bytes: u64) -> Label {
    Label { size_blocks: bytes / BLOCK_BYTES, slab_blocks: 8, ..label(id) }
}

fn tuned(layout: Layout, sizes: &[u64], most_columns: Option<u64>) -> Rig {
    Rig::on(layout, sizes.iter().enumerate().map(|(id, &bytes)| (NAMES[id], disk(id, bytes))), most_columns)
}

fn pool_of(layout: Layout, sizes: &[u64]) -> Rig {
    tuned(layout, sizes, None)
}

fn new_disk(name: &str, label: Label) -> NewDisk<'_> {
    NewDisk { name, path: "new", label, link: LinkId(label.member.0.into()), is_sparse: false, is_fast: false }
}

fn replace(rig: &mut Rig, name: &str, label: Label) -> Result<(), Refusal> {
    let succession = changes::check_replace(&mut rig.pool, name, label)?;
    changes::replace(&mut rig.pool, &new_disk(name, label), succession);
    rig.settle();
    Ok(())
}

fn live(rig: &Rig) -> u64 {
    rig.pool.segments.iter().map(|entry| u64::from(entry.live)).sum()
}

fn free(rig: &Rig) -> u64 {
    rig.pool.space().blocks_in(&rig.pool.space().free_slabs(Reach::Writable))
}

fn column_bytes(rig: &Rig) -> u64 {
    rig.pool.space().column_slabs() * 8 * BLOCK_BYTES
}

/// Every taken slab is accounted for, and an opening would accept the records.
fn assert_in_order(rig: &Rig) {
    let (members, segments) = (&rig.pool.members, &rig.pool.segments);
    assert!(members.iter().all(|member| segments.slabs_on(member.id()) == member.used_slabs()));
    let blank = members.iter().map(|it| MemberState::new(it.record.clone(), it.label, it.presence));
    let mut stored = Segments::default();
    stored.extend(segments.occupied().map(|entry| Segment::clone(entry)));
    assert!(stored.claim_stored(&mut Members::new(blank.collect()), rig.pool.sizing.slab_rows));
}

#[test]
fn columns_follow_the_slabs_that_the_layout_can_use() {
    let length = |layout, sizes: &[u64]| column_bytes(&pool_of(layout, sizes));
    assert_eq!(length(Layout::Raid5, &[512 * MIB; 4]), 32 << 10);
    assert_eq!(length(Layout::Raid5, &[513 * MIB; 4]), 64 << 10);
    assert_eq!(length(Layout::Raid5, &[4 * TIB; 4]), 256 * MIB);
    assert_eq!(length(Layout::Raid5, &[256 * TIB; 4]), 4 * GIB);
    assert_eq!(length(Layout::Raid5, &[64 * MIB, 64 * MIB, 256 * TIB]), 32 << 10);
    assert_eq!(length(MIRROR, &[64 * MIB, 256 * TIB]), 32 << 10);
    assert_eq!(length(Layout::Linear, &[64 * MIB, 256 * TIB]), 4 * GIB);
}

#[test]
fn no_pool_has_less_capacity_than_if_every_column_were_one_slab() {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    for round in 0..4000 {
        let layout = [Layout::Linear, MIRROR, Layout::Mirror { copies: 3 }, Layout::Raid5, Layout::Raid6][round % 5];
        let rows = 8 << rng.random_range(0..8);
        let rig = Rig::on(layout, [("a", Label { slab_blocks: rows as u32, ..label(0) })].into_iter(), None);
        let most = 1 << rng.random_range(4..=if round % 2 == 0 { 17 } else { 26 });
        let slabs: Vec<u64> = (0..rng.random_range(4..=64)).map(|_| rng.random_range(1..=most)).collect();
        let limits = rig.pool.space().limits_of(layout, &slabs);
        let (raw, segment) = (limits.raw, holdfast_raid::placement::widest(layout, slabs.len()) as u64 * rows);
        let reserve = (4 * segment).max(64) + 3 * segment + limits.batch;
        let expected = ((raw - raw / rows.min(96) - raw / rows) * 90 / 100).saturating_sub(reserve);
        assert!(limits.capacity == expected || (limits.capacity > expected && most > 1 << 17), "round {round}");
        assert!(7 * (limits.segment - segment) <= raw / 32, "round {round}");
    }
}

#[test]
fn a_pool_that_began_tiny_fills_huge_disks_with_few_segments() {
    for layout in [Layout::Linear, MIRROR, Layout::Raid5] {
        let mut rig = pool_of(layout, &[16 * MIB; 3]);
        rig.store(Stream::Fresh, 1000);
        rig.commit();
        for (index, name) in NAMES[..3].iter().enumerate() {
            replace(&mut rig, name, disk(10 + index, 4 * TIB)).unwrap();
        }
        let limits = rig.pool.space().limits();
        assert!(limits.capacity > limits.raw / 100 * 88 && limits.raw * BLOCK_BYTES > 5 * TIB);
        let (held, left) = (live(&rig), free(&rig));
        rig.store(Stream::Fresh, left);
        assert!(free(&rig) == 0 && held == 1000 && live(&rig) > limits.raw - 100_000, "{layout}");
        assert!(rig.pool.segments.iter().map(|entry| entry.columns.len()).sum::<usize>() < 66_000);
        assert_in_order(&rig);
    }
}

#[test]
fn tiny_disks_beside_huge_ones_are_filled_with_short_columns() {
    let mut rig = pool_of(Layout::Raid5, &[64 * MIB; 3]);
    changes::add(&mut rig.pool, &new_disk("d", disk(3, 256 * TIB)), false);
    changes::add(&mut rig.pool, &new_disk("e", disk(4, 256 * TIB)), false);
    rig.store(Stream::Fresh, 20 * GIB / BLOCK_BYTES);
    let (wide, narrow): (Vec<_>, Vec<_>) = rig.pool.segments.iter().partition(|entry| entry.columns.len() == 5);
    assert!(wide.len() < 300 && wide.iter().all(|entry| entry.slabs < 8) && !rig.pool.members[0].has_room());
    assert!(narrow.len() == 5 && narrow.iter().all(|entry| entry.taken_slabs() == 1 << 17));
}

#[test]
fn a_sealed_segment_keeps_only_the_slabs_that_it_has_written() {
    let mut rig = pool_of(MIRROR, &[4 * TIB; 2]);
    rig.commit();
    rig.pool.terms.root.lsn = holdfast_format::Lsn(7);
    rig.store(Stream::Fresh, 17);
    let entry = rig.pool.segments.get(SegmentId(0)).unwrap();
    assert_eq!((entry.slabs, entry.born.0, rig.pool.members[0].used_slabs()), (3, 7, 4096));
    changes::scrub(&mut rig.pool);
    assert_eq!(rig.pool.members[0].used_slabs(), 3);
    assert_in_order(&rig);
}

#[test]
fn a_pool_shrinks_to_disks_that_are_smaller_than_its_columns() {
    for (layout, disks, blocks) in [(MIRROR, 2, 150_000), (Layout::Raid5, 4, 450_000), (Layout::Linear, 2, 300_000)] {
        let mut rig = pool_of(layout, &vec![256 * TIB; disks]);
        rig.store(Stream::Fresh, blocks);
        (rig.pool.sizing.used_blocks, rig.pool.sizing.promised_blocks) = (blocks, blocks);
        rig.commit();
        for (index, name) in NAMES[..disks].iter().enumerate() {
            assert_eq!(replace(&mut rig, name, disk(10 + index, GIB)), Ok(()), "{layout}, disk {name}");
        }
        assert!(rig.pool.members.len() == disks && live(&rig) == blocks && rig.is_whole());
        let space = rig.pool.space();
        assert!(space.floor(space.limits()) < space.limits().raw / 32, "{layout}");
        assert_in_order(&rig);
    }
}

#[test]
fn a_column_that_finds_no_extent_is_left_to_the_cleaner() {
    let mut rig = tuned(MIRROR, &[16 * MIB; 2], Some(256));
    rig.store(Stream::Fresh, 32);
    while free(&rig) > 0 {
        rig.store(Stream::Fresh, 8);
        rig.pool.segments.seal_all(&mut rig.pool.members);
    }
    for id in (2..100).step_by(2) {
        rig.empty(SegmentId(id));
    }
    rig.commit();
    let (segment, member, state) = (SegmentId(0), MemberId(0), ColumnState::Unwritable);
    rig.apply(Event::ColumnFailed { segment, member, state, is_slow: false });
    assert_eq!(rig.pool.victims().best(Goal::Reshape).iter().map(|it| it.id).collect::<Vec<_>>(), [segment]);
}

#[test]
fn a_failed_column_is_retired_as_one_extent_and_costs_no_capacity() {
    let mut rig = pool_of(MIRROR, &[256 * TIB; 2]);
    let capacity = rig.pool.space().limits().capacity;
    rig.store(Stream::Fresh, 1 << 20);
    rig.commit();
    let (segment, member, state) = (SegmentId(0), MemberId(0), ColumnState::Unwritable);
    rig.apply(Event::ColumnFailed { segment, member, state, is_slow: false });
    rig.settle();
    let a = rig.member("a").unwrap();
    assert!(a.is_writable() && a.retired_extents().map(|it| it.slabs).eq([1 << 17]) && rig.is_whole());
    assert_eq!(rig.pool.space().limits().capacity, capacity);
}

#[test]
fn a_victim_gains_as_much_as_its_columns_are_long() {
    let mut rig = pool_of(MIRROR, &[4 * TIB; 2]);
    for (id, blocks) in [(0, 800), (1, 8000)] {
        rig.store(Stream::Fresh, blocks);
        rig.empty(SegmentId(id));
        rig.pool.segments.get_mut(SegmentId(id)).unwrap().record.live = 95;
    }
    let victims = rig.pool.victims().best(Goal::Space);
    assert_eq!(victims.iter().map(|it| (it.id.0, it.gain)).collect::<Vec<_>>(), [(1, 8000 - 96), (0, 800 - 96)]);
}

#[test]
fn the_host_reserve_follows_what_is_held_and_not_the_length_of_columns() {
    let mut rig = pool_of(Layout::Raid5, &[256 * TIB; 4]);
    let mut floor_after = |bytes: u64| {
        rig.store(Stream::Fresh, bytes / BLOCK_BYTES);
        rig.pool.sizing.used_blocks = live(&rig);
        rig.commit();
        host::floor_rows(&rig.pool) * BLOCK_BYTES
    };
    assert!((4 * MIB..6 * MIB).contains(&floor_after(3 * MIB)));
    assert!((4 * GIB..5 * GIB).contains(&floor_after(TIB)));
}

#[test]
fn no_run_of_writes_and_changes_loses_track_of_a_slab() {
    let (mut changes_made, mut lengths) = (0, std::collections::BTreeSet::new());
    for seed in 0..100 {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        let layout = [Layout::Linear, MIRROR, Layout::Raid4, Layout::Raid5, Layout::Raid6][seed as usize % 5];
        let sizes: Vec<u64> = (0..5).map(|_| (4 * MIB) << rng.random_range(0..12)).collect();
        let mut rig = tuned(layout, &sizes, Some(256));
        for step in 10..60 {
            let (name, limits) = (NAMES[rng.random_range(0..6)], rig.pool.space().limits());
            let label = disk(step, (4 * MIB) << rng.random_range(0..12));
            let ids: Vec<SegmentId> = rig.pool.segments.occupied().map(|entry| entry.id).collect();
            let any = ids.get(rng.random_range(0..ids.len().max(1))).copied();
            match (rng.random_range(0..8), any) {
                (0, _) => changes_made += usize::from(replace(&mut rig, name, label).is_ok()),
                (1, _) if rig.member(name).is_none() => changes::add(&mut rig.pool, &new_disk(name, label), false),
                (1, _) => changes_made += usize::from(changes::remove(&mut rig.pool, name).is_ok()),
                (2..=4, Some(id)) => _ = rig.empty(id),
                _ => {
                    let room = free(&rig).saturating_sub(rig.pool.space().floor(limits) + 2 * limits.segment);
                    let room = room.min(limits.capacity.saturating_sub(live(&rig))).min(3 * limits.segment);
                    rig.store([Stream::Fresh, Stream::Cleaned][step % 2], rng.random_range(0..=room));
                    rig.store(Stream::Vital, room.min(3));
                }
            }
            (rig.pool.sizing.used_blocks, rig.pool.sizing.promised_blocks) = (live(&rig), live(&rig));
            rig.commit();
            rig.settle();
            assert_in_order(&rig);
            assert!(rig.pool.members.iter().all(MemberState::takes_data), "seed {seed}: a change has not ended");
            for entry in rig.pool.segments.iter() {
                let suits =
                    |it: &MemberState| entry.column_of(it.id()).is_none() || rig.pool.sizing.suits(entry, &it.label);
                assert!(rig.pool.members.iter().all(suits), "seed {seed}");
                lengths.insert(entry.slabs);
            }
        }
    }
    assert!(changes_made > 300 && lengths.len() > 100, "{changes_made}, {}", lengths.len());
}
