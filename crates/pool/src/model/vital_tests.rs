//! The mirrors that hold the manifest, the journal and the map's branches.

use holdfast_format::{Layout, SegmentClass};

use super::changes;
use super::testing::Rig;
use crate::segments::{Goal, Reach, Stream};

const MIRROR: Layout = Layout::Mirror { copies: 2 };
const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

/// The class, parity and width of the segment that the next vital block goes into.
fn next_vital(rig: &mut Rig) -> (SegmentClass, u8, usize) {
    let id = rig.pool.segment_for(Stream::Vital).unwrap();
    let entry = rig.pool.segments.get(id).unwrap();
    (entry.class, entry.parity, entry.columns.len())
}

#[test]
fn vital_blocks_are_mirrored_wherever_there_are_disks_for_that() {
    let vital = |layout, disks| next_vital(&mut Rig::new(layout, &NAMES[..disks], 2));
    assert_eq!(vital(Layout::Linear, 3), (SegmentClass::Mirrored, 1, 2));
    assert_eq!(vital(MIRROR, 3), (SegmentClass::Mirrored, 2, 3));
    assert_eq!(vital(Layout::Raid5, 5), (SegmentClass::Mirrored, 2, 3));
    assert_eq!(vital(Layout::Raid6, 5), (SegmentClass::Mirrored, 3, 4));
    assert_eq!(vital(Layout::Linear, 1), (SegmentClass::Metadata, 0, 1));
    assert_eq!(vital(MIRROR, 2), (SegmentClass::Metadata, 1, 2));
    let mut degraded = Rig::new(Layout::Raid5, &NAMES[..3], 2);
    degraded.lose("a");
    assert_eq!(next_vital(&mut degraded).0, SegmentClass::Metadata);
}

#[test]
fn a_mirror_is_opened_only_above_the_cleaners_floor() {
    let (mut rig, mut classes) = (Rig::new(Layout::Raid5, &NAMES[..4], 100), Vec::new());
    let is_above_floor = |rig: &Rig| {
        let space = rig.pool.space();
        space.blocks_in(&space.free_slabs(Reach::Writable)) >= space.floor(space.limits())
    };
    while is_above_floor(&rig) {
        classes.push(next_vital(&mut rig).0);
        rig.store(Stream::Vital, 16);
    }
    assert!(classes.len() > 10 && classes.last() == Some(&SegmentClass::Metadata), "{classes:?}");
}

#[test]
fn mirrors_are_no_misfits_and_only_their_dead_blocks_are_a_gain() {
    for layout in [Layout::Linear, MIRROR, Layout::Raid4, Layout::Raid5, Layout::Raid6] {
        let mut rig = Rig::new(layout, &NAMES, 20);
        rig.store(Stream::Vital, 30 * 16);
        let gainful_mirrors = |rig: &Rig| {
            let victims = rig.pool.victims().best(Goal::Space).into_iter().map(|victim| victim.id);
            victims.filter(|&id| rig.pool.segments.get(id).unwrap().class == SegmentClass::Mirrored).collect::<Vec<_>>()
        };
        assert!(rig.pool.victims().misfits().is_empty() && gainful_mirrors(&rig).is_empty(), "{layout}");
        let last = rig.pool.segments.iter_mut().last().unwrap();
        last.record.live = 2;
        let id = last.id;
        assert_eq!(gainful_mirrors(&rig), [id], "{layout}");
    }
}

#[test]
fn a_conversion_gives_the_mirrors_as_many_copies_as_the_new_layout_needs() {
    let mut rig = Rig::new(Layout::Linear, &NAMES, 4);
    rig.store(Stream::Vital, 40);
    for layout in [MIRROR, Layout::Raid6, Layout::Raid5] {
        changes::convert(&mut rig.pool, layout).unwrap();
        rig.settle();
        let mirrors = || rig.pool.segments.occupied().filter(|entry| entry.class == SegmentClass::Mirrored);
        assert!(mirrors().all(|entry| entry.columns.len() == layout.redundancy() + 2), "{layout}");
        assert_eq!(mirrors().map(|entry| entry.live).sum::<u32>(), 40);
    }
}
