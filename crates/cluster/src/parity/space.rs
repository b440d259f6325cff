//! How much fits, how much is free, and where the next segment goes.

use holdfast_format::{BLOCK_BYTES, ColumnState, Layout, MemberId, Segment, SegmentId};
use holdfast_raid::{STRIPE_ROWS, placement};

use super::{Seat, State, Stream};
use crate::{Error, Result};

/// Segments that stay free so that the cleaner can always run.
const FLOOR_SEGMENTS: u64 = 4;
/// The share of the rows, in percent, that user data may fill. The rest holds the map and makes cleaning cheap.
const FILL_PERCENT: u64 = 90;

/// Sizes that follow from the members and the layout, in blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Limits {
    /// All data cells.
    pub raw: u64,
    /// What user data may fill.
    pub capacity: u64,
    /// The most that one checkpoint writes for clients.
    pub epoch: u64,
    /// The widest segment.
    pub segment: u64,
}

/// What the volume manager needs to plan its next step.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Outlook {
    pub limits: Limits,
    pub free: u64,
    /// What the next commit will free.
    pub freeing: u64,
    /// What must stay free for the cleaner and the manifest.
    pub floor: u64,
    pub commit_due: bool,
    pub is_halted: bool,
}

/// Which disks a count of free space includes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// Only those that can be written: new segments have their full redundancy.
    Writable,
    /// Also as many of the others as the layout tolerates: new segments are written degraded.
    Degraded,
}

/// With small segments the cleaner needs room for several at once, or a round costs more than it gains.
fn floor_of(segment: u64) -> u64 {
    (FLOOR_SEGMENTS * segment).max(64)
}

impl State {
    /// The slabs that a member may have in segments. A disk being replaced must fit into its replacement.
    pub fn slab_limit(&self, seat: &Seat) -> u32 {
        match self.replacement() {
            _ if !seat.takes_data() => 0,
            Some((source, target)) if source.id() == seat.id() => seat.usable_slabs().min(target.usable_slabs()),
            _ => seat.usable_slabs(),
        }
    }

    /// Each member's slabs, as the capacity counts them. A few retired ones come out of the reserve.
    pub fn nominal_slabs(&self) -> Vec<u32> {
        let forgiven = |seat: &Seat| (seat.retired.len() as u32).min(seat.retirement_allowance());
        self.seats
            .iter()
            .map(|seat| if seat.takes_data() { self.slab_limit(seat) + forgiven(seat) } else { 0 })
            .collect()
    }

    pub fn limits_of(&self, layout: Layout, slabs: &[u32]) -> Limits {
        let rows = u64::from(self.slab_rows);
        let raw = placement::capacity(layout, slabs) * rows;
        let segment = placement::widest(layout, slabs.iter().filter(|&&slabs| slabs > 0).count()) as u64 * rows;
        let epoch = self.env.options.tuning.epoch_blocks.unwrap_or((raw / 48).clamp(64, 8192));
        // Each band has a summary, and a segment loses about a row more to short bands.
        let summaries = raw / rows.min(96) + raw / rows;
        let reserve = floor_of(segment) + self.open.len() as u64 * segment + epoch.max(64);
        Limits { raw, capacity: ((raw - summaries) * FILL_PERCENT / 100).saturating_sub(reserve), epoch, segment }
    }

    pub fn limits(&self) -> Limits {
        self.limits_of(self.layout, &self.nominal_slabs())
    }

    /// Writes keep their full redundancy for as long as all the data would fit on the disks that remain.
    pub(super) fn reach(&self) -> Reach {
        if self.out_of_service() == 0 {
            return Reach::Writable;
        }
        let mut slabs = self.nominal_slabs();
        slabs.iter_mut().zip(&self.seats).filter(|(_, seat)| !seat.is_writable()).for_each(|(slabs, _)| *slabs = 0);
        let limits = self.limits_of(self.layout, &slabs);
        if self.used_blocks + limits.epoch <= limits.capacity { Reach::Writable } else { Reach::Degraded }
    }

    /// Each member's free slabs, if it held `fewer(member)` fewer than it does.
    pub(super) fn free_slabs_with(&self, reach: Reach, fewer: impl Fn(MemberId) -> u32) -> Vec<u32> {
        let mut tolerated = if reach == Reach::Degraded { self.layout.redundancy() } else { 0 };
        let free = self.seats.iter().map(|seat| {
            if seat.takes_data() && !seat.is_writable() {
                let Some(left) = tolerated.checked_sub(1) else { return 0 };
                tolerated = left;
            }
            self.slab_limit(seat).saturating_sub(seat.used_slabs() - fewer(seat.id()))
        });
        free.collect()
    }

    pub(super) fn free_slabs(&self, reach: Reach) -> Vec<u32> {
        self.free_slabs_with(reach, |_| 0)
    }

    pub(super) fn blocks_in(&self, slabs: &[u32]) -> u64 {
        placement::capacity(self.layout, slabs) * u64::from(self.slab_rows)
    }

    pub(super) fn floor(&self, limits: Limits) -> u64 {
        floor_of(limits.segment) + 2 * self.manifest_blocks
    }

    /// Whether the next commit frees this segment.
    pub(super) fn is_spent(&self, segment: &Segment) -> bool {
        segment.live == 0 && !self.open.contains(&Some(segment.id)) && !self.mending.contains(&segment.id)
    }

    pub fn outlook(&self) -> Outlook {
        let (limits, reach) = (self.limits(), self.reach());
        let spent = self.segments.values().filter(|segment| self.is_spent(segment));
        let spent: Vec<_> = spent.flat_map(|segment| &segment.columns).chain(&self.vacated).collect();
        let free = self.blocks_in(&self.free_slabs(reach));
        let later = self.free_slabs_with(reach, |id| spent.iter().filter(|column| column.member == id).count() as u32);
        Outlook {
            limits,
            free,
            freeing: self.blocks_in(&later) - free,
            floor: self.floor(limits),
            commit_due: self.commit_due,
            is_halted: self.halted.is_some(),
        }
    }

    /// Under raid4, the disk that should hold the parity.
    pub(super) fn parity_seat(&self) -> Option<&Seat> {
        let seats = self.seats.iter().rev().filter(|seat| self.layout == Layout::Raid4 && seat.takes_data());
        seats.max_by_key(|seat| seat.label.size_blocks)
    }

    /// The segment that a stream's next band goes into.
    pub(super) fn segment_for(&mut self, stream: Stream) -> Result<SegmentId> {
        if let Some(id) = self.open[stream as usize] {
            return Ok(id);
        }
        let choose = |layout, reach| Some((layout, placement::choose(layout, &self.free_slabs(reach))?));
        // With its metadata mirrored, what is left of a linear pool can still be read.
        let is_mirrored = stream == Stream::Metadata && self.layout == Layout::Linear;
        let mirrored = is_mirrored.then(|| choose(Layout::Mirror { copies: 2 }, Reach::Writable)).flatten();
        let reaches = [self.reach(), Reach::Degraded];
        if let Some((layout, seats)) = mirrored.or_else(|| reaches.into_iter().find_map(|it| choose(self.layout, it))) {
            let id = self.create_segment(layout, seats, stream == Stream::Metadata);
            self.open[stream as usize] = Some(id);
            return Ok(id);
        }
        self.open.into_iter().flatten().next().ok_or_else(|| {
            let why = self.check_quorum().err();
            self.halt(why.unwrap_or(Error::NoSpace { missing_bytes: self.limits().segment * BLOCK_BYTES }))
        })
    }

    fn create_segment(&mut self, layout: Layout, mut seats: Vec<usize>, is_metadata: bool) -> SegmentId {
        let (width, parity) = (seats.len(), layout.redundancy());
        let turn = (self.stripes % width as u64) as usize;
        let rotates = matches!(layout, Layout::Raid5 | Layout::Raid6) && width > parity + 1;
        self.stripes += if rotates { u64::from(self.slab_rows.div_ceil(STRIPE_ROWS)) } else { 1 };
        if layout == Layout::Raid4 {
            seats.sort_by_key(|&seat| (self.seats[seat].label.size_blocks, std::cmp::Reverse(seat)));
        } else if !rotates {
            // Reads go to a mirror's first column, so this spreads them.
            seats.rotate_left(turn);
        }
        let members: Vec<MemberId> = seats.into_iter().map(|seat| self.seats[seat].id()).collect();
        let target = self.replacement().filter(|(source, target)| members.contains(&source.id()) && target.has_room());
        let shadow = target.map(|(_, target)| target.id());
        let mut take = |member| {
            let writable = self.seat(member).is_some_and(Seat::is_writable);
            self.take_slab(member, if writable { ColumnState::Good } else { ColumnState::Stale })
        };
        let (columns, shadow) = (members.into_iter().map(&mut take).collect(), shadow.map(take));
        let id = SegmentId(self.segment_ids.take());
        let (nonce, parity, rotation) = (self.env.nonce(), parity as u8, rotates.then_some(turn as u8));
        self.segments.insert(
            id,
            Segment { id, nonce, parity, rotation, is_metadata, columns, shadow, rows: 0, live: 0, damaged: false },
        );
        id
    }
}
