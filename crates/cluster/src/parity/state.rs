//! The segment table and the members: what the parity manager knows.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use holdfast_format::{
    Address, Column, ColumnState, Layout, Manifest, MemberId, PoolId, Role, Root, Segment, SegmentId, Slab,
};

use super::log::Log;
use super::seat::{Seat, Slots};
use crate::disk::Link;
use crate::doubt::Doubt;
use crate::env::Env;
use crate::keeper::Notice;
use crate::planted::planted;
use crate::{Error, Result};

/// Blocks with a like life expectancy share segments.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stream {
    Fresh,
    Cleaned,
    Metadata,
}

/// Live blocks in each segment.
pub(crate) type Census = BTreeMap<SegmentId, u32>;

pub(crate) struct State {
    pub env: Rc<Env>,
    pub pool: PoolId,
    /// The last root that was sent to the members.
    pub root: Root,
    /// The voters of the last root that reached all of its members.
    pub voters: Vec<MemberId>,
    /// The links of the current term.
    pub term_links: Vec<Link>,
    /// The current term's anchoring root is on all its members.
    pub is_anchored: bool,
    pub layout: Layout,
    pub slab_rows: u32,
    pub seats: Vec<Seat>,
    /// Members that the root being written drops. Status lists them until it is durable, as topologies follow status.
    pub departing: Vec<Seat>,
    /// Where members were expected that left while missing. Another missing member may turn up there instead.
    pub guessed_paths: Vec<String>,
    pub segments: BTreeMap<SegmentId, Segment>,
    pub segment_ids: Slots,
    pub stripes: u64,
    /// The segment that each stream is filling.
    pub open: [Option<SegmentId>; 3],
    /// Segments written since the last root. Repair leaves them alone.
    pub written: BTreeSet<SegmentId>,
    /// The segments that the mender is working on.
    pub mending: BTreeSet<SegmentId>,
    /// Segments that the latest manifest leaves out, and that readers may still be in.
    pub dying: BTreeSet<SegmentId>,
    /// Slabs that a column has moved out of since the latest manifest.
    pub vacated: Vec<Column>,
    /// Slabs that a column moved out of before it.
    pub dying_slabs: Vec<Column>,
    /// Segments that hold unreadable live blocks. The cleaner tries them again now and then.
    pub stuck: BTreeSet<SegmentId>,
    /// How often each segment's repair has failed lately.
    pub setbacks: BTreeMap<SegmentId, u8>,
    /// Since when some repair has kept failing.
    pub thwarted_since: Option<tokio::time::Instant>,
    /// Segments whose repair waits in case I/O errors pass.
    pub doubted: BTreeMap<SegmentId, Doubt>,
    pub scrub: Option<SegmentId>,
    /// The scrub has started again since the mender took its segment.
    pub is_scrub_restarted: bool,
    pub log: Log,
    /// Blocks that volumes use, and that they use or have reserved.
    pub used_blocks: u64,
    pub promised_blocks: u64,
    pub manifest_blocks: u64,
    /// Counts the times that columns became stale or a link changed.
    pub upsets: u64,
    /// There is something to commit, even with no client's write.
    pub commit_due: bool,
    /// Why nothing more is written.
    pub halted: Option<Error>,
    /// Why the last replacement was given up.
    pub abandoned: Option<String>,
    /// The most work of each kind that has been outstanding since there was last none.
    pub work_peaks: BTreeMap<&'static str, u64>,
}

impl State {
    /// The state as of `root`, with only the segments that carry its manifest, and halted.
    pub fn new(env: Rc<Env>, pool: PoolId, root: Root, seats: Vec<Seat>) -> Self {
        Self {
            env,
            pool,
            voters: root.members.iter().filter(|member| member.voter).map(|member| member.id).collect(),
            term_links: Vec::new(),
            is_anchored: false,
            layout: root.layout,
            slab_rows: seats[0].label.slab_blocks,
            segments: root.carriers.iter().map(|segment| (segment.id, segment.clone())).collect(),
            departing: Vec::new(),
            guessed_paths: Vec::new(),
            segment_ids: Slots::default(),
            stripes: 0,
            open: [None; 3],
            written: BTreeSet::new(),
            mending: BTreeSet::new(),
            dying: BTreeSet::new(),
            vacated: Vec::new(),
            dying_slabs: Vec::new(),
            stuck: BTreeSet::new(),
            setbacks: BTreeMap::new(),
            thwarted_since: None,
            doubted: BTreeMap::new(),
            scrub: None,
            is_scrub_restarted: false,
            log: Log::new(seats[0].label.log_bytes()),
            used_blocks: 0,
            promised_blocks: 0,
            manifest_blocks: 0,
            upsets: 0,
            commit_due: false,
            halted: Some(Error::ReadOnly),
            abandoned: None,
            work_peaks: BTreeMap::new(),
            seats,
            root,
        }
    }

    /// Takes in the manifest. `None` if it contradicts itself or the members.
    pub fn load(&mut self, manifest: Manifest) -> Option<()> {
        (self.stripes, self.scrub) = (manifest.stripes, manifest.scrub);
        for segment in manifest.segments {
            self.segments.entry(segment.id).or_insert(segment);
        }
        let most_segments: u32 = self.seats.len() as u32 * holdfast_format::Label::MAX_SLABS;
        for segment in self.segments.values_mut() {
            (segment.is_sane(self.slab_rows) && segment.id.0 < most_segments).then_some(())?;
            self.segment_ids.claim(segment.id.0);
            for column in segment.columns.iter_mut().chain(&mut segment.shadow) {
                let seat = self.seats.iter_mut().find(|seat| seat.id() == column.member)?;
                (column.slab.0 < seat.label.slabs() && seat.slabs.claim(column.slab.0)).then_some(())?;
                if seat.member.distrusted {
                    column.state = ColumnState::Stale;
                }
            }
        }
        let unwritable = self.env.memory().unwritable.clone();
        for (member, slab) in manifest.retired.into_iter().chain(unwritable) {
            if let Some(seat) = self.seat_mut(member)
                && slab.0 < seat.label.slabs()
                && seat.slabs.claim(slab.0)
            {
                seat.retired.insert(slab);
            }
        }
        Some(())
    }

    pub fn seat(&self, id: MemberId) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.id() == id)
    }

    pub fn seat_mut(&mut self, id: MemberId) -> Option<&mut Seat> {
        self.seats.iter_mut().find(|seat| seat.id() == id)
    }

    pub fn links(&self) -> Vec<Link> {
        self.seats.iter().filter_map(|seat| seat.link.clone()).collect()
    }

    /// The replacement under way: its source and its target.
    pub fn replacement(&self) -> Option<(&Seat, &Seat)> {
        self.seats.iter().find_map(|target| match target.member.role {
            Role::Joining { source } => Some((self.seat(source)?, target)),
            _ => None,
        })
    }

    /// The segments that hold something needed.
    pub fn occupied(&self) -> impl Iterator<Item = &Segment> {
        self.segments.values().filter(|segment| segment.live > 0)
    }

    /// Whether a column can be counted on as redundancy.
    pub fn is_sound(&self, column: &Column) -> bool {
        matches!(column.state, ColumnState::Good | ColumnState::Unreadable)
            && self.seat(column.member).is_some_and(Seat::is_online)
    }

    pub fn unsound_columns(&self, segment: &Segment) -> usize {
        segment.columns.iter().filter(|column| !self.is_sound(column)).count()
    }

    pub fn start_scrub(&mut self) {
        (self.scrub, self.is_scrub_restarted) = (Some(SegmentId(0)), true);
    }

    pub fn seal(&mut self, id: SegmentId) {
        self.open.iter_mut().filter(|open| **open == Some(id)).for_each(|open| *open = None);
    }

    pub fn seal_all(&mut self) {
        self.open = [None; 3];
    }

    pub fn release(&mut self, addresses: &[Address]) {
        for run in addresses.chunk_by(|a, b| a.segment() == b.segment()) {
            let segment = self.segments.get_mut(&run[0].segment()).expect("a live block's segment exists");
            segment.live = segment.live.checked_sub(run.len() as u32).expect("a block is released once");
            if segment.live == 0 && planted("early-reuse") && !self.open.contains(&Some(segment.id)) {
                self.dying.insert(segment.id);
            }
        }
        if planted("early-reuse") {
            self.recycle();
        }
    }

    pub fn recount(&mut self, census: &Census) {
        self.segments.values_mut().for_each(|segment| segment.live = census.get(&segment.id).copied().unwrap_or(0));
    }

    pub fn recycle(&mut self) {
        for id in std::mem::take(&mut self.dying) {
            let Some(segment) = self.segments.remove(&id) else { continue };
            self.dying_slabs.extend(segment.columns.into_iter().chain(segment.shadow));
            self.segment_ids.give_back(id.0);
            self.stuck.remove(&id);
            self.setbacks.remove(&id);
            self.doubted.remove(&id);
            self.env.memory().forget_damage(segment.nonce);
            self.seats.iter_mut().for_each(|seat| _ = seat.unsynced.remove(&id));
        }
        for column in std::mem::take(&mut self.dying_slabs) {
            self.free_slab(column);
        }
    }

    /// Frees a slab that nothing refers to, or retires it if it has failed.
    pub fn free_slab(&mut self, column: Column) {
        let Some(seat) = self.seat_mut(column.member) else { return };
        // A burst of read errors must not eat the disk: past the allowance, only failed writes retire a slab.
        let has_allowance = seat.retired.len() as u32 <= seat.retirement_allowance();
        if column.state == ColumnState::Unwritable || (column.has_failed() && has_allowance) {
            seat.retired.insert(column.slab);
            self.judge(column.member);
        } else {
            seat.slabs.give_back(column.slab.0);
        }
    }

    pub fn take_slab(&mut self, member: MemberId, state: ColumnState) -> Column {
        let seat = self.seat_mut(member).expect("slabs are taken from members");
        assert!(seat.has_room(), "slabs are taken from members with room");
        Column { member, slab: Slab(seat.slabs.take()), state }
    }

    /// Asks the volume manager for a checkpoint.
    pub fn request_commit(&mut self) {
        self.commit_due = true;
        self.env.notify(Notice::Wake);
    }

    pub fn check_running(&self) -> Result<()> {
        self.halted.clone().map_or(Ok(()), Err)
    }

    /// Stops all writing. The keeper starts again from the disks when they allow it.
    pub fn halt(&mut self, why: Error) -> Error {
        if self.halted.is_none() {
            // If write errors have used up the free slabs, those get another chance.
            if matches!(why, Error::NoSpace { .. }) {
                self.env.memory().unwritable.clear();
            }
            self.env.notify(Notice::Halted(why.clone()));
        }
        self.halted.get_or_insert(why).clone()
    }
}
