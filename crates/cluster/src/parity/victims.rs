//! Which segments the cleaner should empty: to gain space, or because they have the wrong shape or place.

use std::collections::BTreeMap;

use holdfast_format::{Layout, Segment, SegmentId};
use holdfast_raid::{Shape, placement};

use super::State;
use super::space::Reach;

/// Victims are chosen this many at a time.
const BATCH: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    Space,
    Reshape,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Victim {
    pub id: SegmentId,
    /// Tells it from a later segment with the same id.
    pub nonce: u64,
    pub live: u64,
    /// Blocks won by emptying it, less those that its live blocks take elsewhere.
    pub gain: u64,
}

/// Works out what freeing a segment's slabs adds to the free space. That is more than the segment holds when it
/// lets slabs on other disks be used.
struct Appraiser<'a> {
    state: &'a State,
    reach: Reach,
    free: u64,
    by_members: BTreeMap<u128, u64>,
}

impl<'a> Appraiser<'a> {
    fn new(state: &'a State, reach: Reach) -> Self {
        Self { state, reach, free: state.blocks_in(&state.free_slabs(reach)), by_members: BTreeMap::new() }
    }

    fn worth(&mut self, segment: &Segment) -> u64 {
        let state = self.state;
        let has = |member| u32::from(segment.column_of(member).is_some());
        let members = state.seats.iter().fold(0, |set, seat| set << 1 | u128::from(has(seat.id())));
        let worth = || state.blocks_in(&state.free_slabs_with(self.reach, has)) - self.free;
        *self.by_members.entry(members).or_insert_with(worth)
    }
}

impl State {
    pub fn victims(&mut self, goal: Goal) -> Vec<Victim> {
        match goal {
            Goal::Space => {
                let best = self.emptiest(self.reach());
                if best.is_empty() && self.out_of_service() > 0 { self.emptiest(Reach::Degraded) } else { best }
            }
            Goal::Reshape => {
                let misfits = self.misfits().into_iter().take(BATCH);
                let victims: Vec<_> =
                    misfits.map(|it| Victim { id: it.id, nonce: it.nonce, live: it.live.into(), gain: 0 }).collect();
                victims.iter().for_each(|victim| self.seal(victim.id));
                victims
            }
        }
    }

    /// Sets a segment aside if the cleaner had to leave live blocks in it.
    pub fn evacuated(&mut self, Victim { id, nonce, .. }: Victim) {
        if self.segments.get(&id).is_some_and(|segment| segment.nonce == nonce && segment.live > 0) {
            self.stuck.insert(id);
            self.write_off_if_lasting(&self.segments[&id]);
        }
    }

    fn candidates(&self) -> impl Iterator<Item = &Segment> {
        self.occupied().filter(|segment| !self.stuck.contains(&segment.id))
    }

    fn emptiest(&self, reach: Reach) -> Vec<Victim> {
        let mut appraiser = Appraiser::new(self, reach);
        let sealed = self.candidates().filter(|segment| !self.open.contains(&Some(segment.id)));
        let mut victims: Vec<Victim> = sealed
            .map(|segment| {
                let live = u64::from(segment.live);
                let with_summaries = live + live.div_ceil(u64::from(self.slab_rows).min(96) - 1);
                let copies = if self.is_mirrored_metadata(segment) { 2 } else { 1 };
                Victim {
                    id: segment.id,
                    nonce: segment.nonce,
                    live,
                    gain: appraiser.worth(segment).saturating_sub(with_summaries * copies),
                }
            })
            .filter(|victim| victim.gain > 0)
            .collect();
        victims.sort_by(|a, b| (b.gain * a.live).cmp(&(a.gain * b.live)));
        victims.truncate(BATCH);
        victims
    }

    /// The segments that have to be written again for the pool to have the shape that it should.
    pub(super) fn misfits(&self) -> Vec<&Segment> {
        let mut appraiser = Appraiser::new(self, Reach::Writable);
        let whole = self.out_of_service() == 0;
        let unbalanced = whole && self.layout != Layout::Linear && {
            let held: u64 = self.segments.values().map(|segment| self.data_blocks(segment)).sum();
            let slabs: Vec<u32> = self.seats.iter().map(|seat| self.slab_limit(seat)).collect();
            let ideal = placement::capacity(self.layout, &slabs) * u64::from(self.slab_rows);
            held + appraiser.free < ideal - ideal / 200
        };
        let misfit = |segment: &&Segment| {
            segment.damaged
                || !self.has_layout(segment)
                || self.must_vacate(segment)
                || (whole && self.has_misplaced_parity(segment))
                || (unbalanced && appraiser.worth(segment) > self.data_blocks(segment))
        };
        self.candidates().filter(misfit).collect()
    }

    fn data_blocks(&self, segment: &Segment) -> u64 {
        Shape::of(segment).data as u64 * u64::from(self.slab_rows)
    }

    /// A segment with one data column is a mirror, which any layout of its redundancy may make.
    pub(super) fn has_layout(&self, segment: &Segment) -> bool {
        let shape = Shape::of(segment);
        let wide_fits = match self.layout {
            Layout::Linear | Layout::Mirror { .. } => false,
            Layout::Raid4 => segment.rotation.is_none(),
            Layout::Raid5 | Layout::Raid6 => segment.rotation.is_some(),
        };
        (shape.parity == self.layout.redundancy() && (shape.data == 1 || wide_fits))
            || self.is_mirrored_metadata(segment)
    }

    fn is_mirrored_metadata(&self, segment: &Segment) -> bool {
        self.layout == Layout::Linear && segment.is_metadata && (segment.parity, segment.columns.len()) == (1, 2)
    }

    /// Whether it has a column that must leave its disk and cannot move as it is.
    fn must_vacate(&self, segment: &Segment) -> bool {
        let outgrows_target = self.replacement().is_some_and(|(source, target)| {
            segment.column_of(source.id()).is_some() && segment.shadow.is_none() && !target.has_room()
        });
        let draining = segment
            .columns
            .iter()
            .any(|column| self.seat(column.member).is_some_and(|seat| self.is_being_drained(seat)));
        outgrows_target || (draining && self.new_home(segment, &[]).is_none())
    }

    fn has_misplaced_parity(&self, segment: &Segment) -> bool {
        self.parity_seat().is_some_and(|largest| {
            let holder = segment.columns.last().and_then(|column| self.seat(column.member));
            holder.is_some_and(|holder| holder.label.size_blocks < largest.label.size_blocks)
                && largest.used_slabs() + 1 < self.slab_limit(largest)
        })
    }
}
