//! Which segments the cleaner should empty: to gain space, or because they are damaged or have the wrong shape or place.

use std::collections::BTreeMap;

use holdfast_format::{ColumnState, Layout, Lsn, Segment, SegmentClass, SegmentId};
use holdfast_raid::{Shape, placement};

use super::{Entry, FastTier, Placed, Reach, Segments, Space};
use crate::members::MemberState;

/// Victims are chosen this many at a time.
const BATCH: usize = 32;
/// For its host's sake, a segment is emptied only if that wins this many rows, and a block for so many that it moves.
const LEAST_ROWS_WON: u64 = 64;
const MOST_MOVED_FOR_ONE: u64 = 16;
/// Writers wait for what the cleaner yields, so no age makes up for yielding this many times less than the best.
const MOST_YIELD_FORGONE: f64 = 8.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    Space,
    Reshape,
    /// Space on the host, which holds only the rows that have been written.
    Host,
    /// Space on the fast disks.
    Fast,
}

impl Goal {
    pub const COUNT: usize = 4;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Victim {
    pub id: SegmentId,
    /// Tells it from a later segment with the same id.
    pub nonce: u64,
    pub rows: u32,
    pub live: u64,
    /// Blocks won by emptying it, less those that its live blocks take elsewhere.
    pub gain: u64,
    pub is_damaged: bool,
}

impl Victim {
    pub fn of(segment: &Segment) -> Self {
        let Segment { id, nonce, rows, live, damaged, .. } = *segment;
        Self { id, nonce, rows, live: live.into(), gain: 0, is_damaged: damaged }
    }

    /// Puts first the one that gains more for each block moved.
    fn cmp_yield(&self, other: &Self) -> std::cmp::Ordering {
        (other.gain * self.live).cmp(&(self.gain * other.live))
    }
}

/// Works out what freeing a segment's slabs adds to the free space. That is more than the segment holds when it
/// lets slabs on other disks be used.
struct Appraiser<'a> {
    space: Space<'a>,
    reach: Reach,
    /// The columns of the victims that have been chosen, which count as free already.
    freed: Vec<Placed>,
    free: u64,
    by_place: BTreeMap<(u128, u32), u64>,
}

impl<'a> Appraiser<'a> {
    fn new(space: Space<'a>, reach: Reach) -> Self {
        Self {
            space,
            reach,
            freed: Vec::new(),
            free: space.blocks_in(&space.free_slabs(reach)),
            by_place: BTreeMap::new(),
        }
    }

    fn worth(&mut self, entry: &Entry) -> u64 {
        let (space, slabs) = (self.space, entry.taken_slabs());
        let has = |member| entry.column_of(member).is_some();
        let fewer =
            |member| Placed::slabs_on(member, self.freed.iter().copied()) + if has(member) { slabs.into() } else { 0 };
        let members = space.members.iter().fold(0, |set, member| set << 1 | u128::from(has(member.id())));
        let worth = || space.blocks_in(&space.free_slabs_with(self.reach, fewer)) - self.free;
        *self.by_place.entry((members, slabs)).or_insert_with(worth)
    }

    fn choose(&mut self, entry: &Entry) {
        self.free += self.worth(entry);
        self.freed.extend(entry.columns.iter().map(|&column| Placed { column, slabs: entry.taken_slabs() }));
        self.by_place.clear();
    }
}

/// Chooses the cleaner's victims.
#[derive(Debug, Clone, Copy)]
pub struct Victims<'a> {
    pub space: Space<'a>,
    pub segments: &'a Segments,
    /// The clock by which segments age.
    pub now: Lsn,
}

impl<'a> Victims<'a> {
    /// The best few, the best first.
    pub fn best(self, goal: Goal) -> Vec<Victim> {
        match goal {
            Goal::Space => {
                let is_whole = self.space.members.iter().all(MemberState::is_writable);
                let reaches = self.space.reach().and_wider().filter(|&reach| reach == Reach::Writable || !is_whole);
                reaches.map(|reach| self.emptiest(reach)).find(|best| !best.is_empty()).unwrap_or_default()
            }
            Goal::Host => self.most_wasteful(),
            Goal::Fast => self.emptiest_fast(),
            Goal::Reshape => {
                let mut misfits = self.misfits();
                misfits.sort_by_key(|entry| !entry.damaged);
                misfits.into_iter().take(BATCH).map(|entry| Victim::of(entry)).collect()
            }
        }
    }

    fn candidates(self) -> impl Iterator<Item = &'a Entry> {
        self.segments.occupied().filter(|entry| !entry.health().is_pinned())
    }

    fn emptiest(self, reach: Reach) -> Vec<Victim> {
        let (mut appraiser, band) = (Appraiser::new(self.space, reach), self.space.blocks_per_summary());
        // A segment from when the pool was larger may not fit into the free space, and must not hold up the others.
        let free = appraiser.free;
        let is_movable = |entry: &Entry| entry.slabs == 1 || u64::from(entry.live) < free;
        let appraise = |appraiser: &mut Appraiser, entry: &Entry| {
            let with_summaries = u64::from(entry.live) + u64::from(entry.live).div_ceil(band - 1);
            let worth = appraiser.worth(entry);
            let cost = if entry.class == SegmentClass::Mirrored || self.is_mirrored_metadata(entry) {
                // Its blocks go to another such mirror, or else are written twice.
                (with_summaries * worth).div_ceil(self.space.blocks_of(entry)).max(2 * with_summaries)
            } else {
                with_summaries
            };
            Victim { gain: worth.saturating_sub(cost), ..Victim::of(entry) }
        };
        let sealed = self.candidates().filter(|entry| !self.segments.is_open(entry.id) && is_movable(entry));
        let (mut victims, mut others): (Vec<Victim>, Vec<Victim>) =
            sealed.map(|entry| appraise(&mut appraiser, entry)).partition(|victim| victim.gain > 0);
        victims.sort_by(|a, b| a.is_damaged.cmp(&b.is_damaged).then(a.cmp_yield(b)));
        let limits = self.space.limits();
        if limits.is_ample() && free >= self.space.floor(limits) {
            self.prefer_cold(&mut victims);
        }
        victims.truncate(BATCH);

        // Free slabs are of use only with partners on other disks. So a victim may be worth nothing after another of the
        // same disks, and one that was worth nothing may be just the partner. Each is appraised after those before it.
        others.sort_by_key(|victim| (victim.is_damaged, victim.live));
        victims.extend(others.into_iter().take(BATCH));
        let mut open: Vec<&Entry> = victims.iter().filter_map(|victim| self.segments.get(victim.id)).collect();
        let next = || {
            let mut appraised = open.iter().map(|entry| appraise(&mut appraiser, entry)).enumerate();
            let (index, victim) = appraised.find(|(_, victim)| victim.gain > 0)?;
            appraiser.choose(open.remove(index));
            Some(victim)
        };
        std::iter::from_fn(next).take(BATCH).collect()
    }

    /// Takes victims in order of yield, and weighs that by age. A young segment is still losing blocks and gets cheaper by
    /// itself, whereas the holes in an old one stay until it is cleaned. What survives there is cold, and ends up together.
    fn prefer_cold(self, victims: &mut [Victim]) {
        let yield_of = |victim: &Victim| victim.gain as f64 / victim.live as f64;
        let least = victims.first().map_or(0.0, yield_of).min(1.0) / MOST_YIELD_FORGONE;
        let eligible = victims.partition_point(|victim| !victim.is_damaged && yield_of(victim) >= least);
        victims[..eligible].sort_by_cached_key(|victim| {
            let born = self.segments.get(victim.id).map_or(self.now, |segment| segment.born);
            let age = self.now.0.saturating_sub(born.0) + 1;
            // Positive numbers are in the order of their bits.
            std::cmp::Reverse((yield_of(victim) * age as f64).to_bits())
        });
    }

    /// A segment that is more than half live is left, and what does not fit then goes to the other disks.
    fn emptiest_fast(self) -> Vec<Victim> {
        let is_sealed = |it: &&Entry| it.class == SegmentClass::Fast && !it.damaged && !self.segments.is_open(it.id);
        let appraise = |it: &Entry| Victim { gain: self.space.blocks_of(it) - u64::from(it.live), ..Victim::of(it) };
        let mut victims: Vec<Victim> =
            self.candidates().filter(is_sealed).map(appraise).filter(|it| it.gain > it.live).collect();
        victims.sort_by(Victim::cmp_yield);
        victims.truncate(BATCH);
        victims
    }

    fn most_wasteful(self) -> Vec<Victim> {
        let (rows, band) = (u64::from(self.space.sizing.slab_rows), self.space.blocks_per_summary());
        let appraise = |entry: &Entry| {
            let (width, live) = (Shape::of(entry).data as u64, u64::from(entry.live));
            let gain = (u64::from(entry.rows) * width).saturating_sub(live + live.div_ceil(band - 1));
            let least = (LEAST_ROWS_WON.min(rows / 2) * width).max(live / MOST_MOVED_FOR_ONE);
            (gain >= least).then(|| Victim { gain, ..Victim::of(entry) })
        };
        let is_candidate = |it: &&Entry| !it.damaged && !it.health().is_pinned() && !self.segments.is_spent(it);
        let mut victims: Vec<Victim> = self.segments.iter().filter(is_candidate).filter_map(appraise).collect();
        victims.sort_by(Victim::cmp_yield);
        victims.truncate(BATCH);
        victims
    }

    /// The segments that have to be written again for the pool to be whole and have the shape that it should.
    pub fn misfits(self) -> Vec<&'a Entry> {
        let (space, mut appraiser) = (self.space, Appraiser::new(self.space, Reach::Writable));
        // Segments that avoid a slow disk are meant to be narrow.
        let is_whole = space.members.out_of_service() == 0 && !space.members.iter().any(|it| it.speed.is_slow());
        let has_fast_room = FastTier::of(space).is_roomy();
        let is_unbalanced = is_whole && space.sizing.layout != Layout::Linear && {
            // The copies of vital blocks are meant to take room, and no rewriting would win it back.
            let copies = |entry: &Entry| match entry.class {
                SegmentClass::Mirrored => entry.columns.len(),
                SegmentClass::Fast => 0,
                SegmentClass::Data | SegmentClass::Metadata => 1,
            };
            let held: u64 = self.segments.iter().map(|entry| space.blocks_of(entry) * copies(entry) as u64).sum();
            let slabs: Vec<u64> = space.members.iter().map(|member| space.slab_limit(member)).collect();
            let ideal = placement::capacity(space.sizing.layout, &slabs) * u64::from(space.sizing.slab_rows);
            held + appraiser.free < ideal - ideal / 200
        };
        let is_misfit = |entry: &&Entry| {
            if entry.damaged {
                return entry.health().is_due_for_evacuation();
            }
            let is_in_layout = matches!(entry.class, SegmentClass::Data | SegmentClass::Metadata);
            !self.has_layout(entry)
                || (has_fast_room && matches!(entry.class, SegmentClass::Metadata | SegmentClass::Mirrored))
                || self.must_vacate(entry)
                || (is_in_layout && is_whole && self.has_misplaced_parity(entry))
                || (is_in_layout && is_unbalanced && appraiser.worth(entry) > space.blocks_of(entry))
        };
        self.candidates().filter(is_misfit).collect()
    }

    /// A segment with one data column is a mirror, which any layout of its redundancy may make.
    pub fn has_layout(self, segment: &Segment) -> bool {
        let (shape, layout) = (Shape::of(segment), self.space.sizing.layout);
        if segment.class == SegmentClass::Mirrored {
            return shape.parity == layout.redundancy() + 1;
        }
        if segment.class == SegmentClass::Fast {
            return segment.columns.len() >= FastTier::of(self.space).copies();
        }
        let wide_fits = match layout {
            Layout::Linear | Layout::Mirror { .. } => false,
            Layout::Raid4 => segment.rotation.is_none(),
            Layout::Raid5 | Layout::Raid6 => segment.rotation.is_some(),
        };
        (shape.parity == layout.redundancy() && (shape.data == 1 || wide_fits)) || self.is_mirrored_metadata(segment)
    }

    /// A linear pool has such segments from before its migration, or from when it was a mirror.
    fn is_mirrored_metadata(self, segment: &Segment) -> bool {
        let is_mirror = (segment.parity, segment.columns.len()) == (1, 2);
        self.space.sizing.layout == Layout::Linear && segment.class == SegmentClass::Metadata && is_mirror
    }

    /// Whether it has a column that must leave its place and cannot move as it is.
    fn must_vacate(self, segment: &Segment) -> bool {
        let members = self.space.members;
        let outgrows_target = members.replacement().is_some_and(|(source, target)| {
            segment.column_of(source.id()).is_some()
                && segment.shadow.is_none_or(|shadow| shadow.has_failed())
                && !self.space.has_room_for(target, segment)
        });
        let unwritable = segment.columns.iter().filter(|column| column.state == ColumnState::Unwritable);
        let finds_no_extent = (unwritable.filter_map(|column| members.by_id(column.member)))
            .any(|member| member.is_writable() && member.has_room() && !self.space.has_room_for(member, segment));
        let mut holders = segment.columns.iter().filter_map(|column| members.by_id(column.member));
        let is_draining = holders.any(|member| members.is_being_drained(member));
        outgrows_target || finds_no_extent || (is_draining && self.space.new_home(segment, &[]).is_none())
    }

    /// Under raid4, whether its parity is on a smaller disk than the largest, which has room for it.
    fn has_misplaced_parity(self, segment: &Segment) -> bool {
        let members = self.space.members;
        if self.space.sizing.layout != Layout::Raid4 {
            return false;
        }
        let largest = members.iter().rev().filter(|it| it.takes_data()).max_by_key(|it| it.label.size_blocks);
        let holder = segment.columns.last().and_then(|column| members.by_id(column.member));
        largest.zip(holder).is_some_and(|(largest, holder)| {
            holder.label.size_blocks < largest.label.size_blocks
                && largest.used_slabs() + u64::from(segment.slabs) < self.space.slab_limit(largest)
        })
    }
}
