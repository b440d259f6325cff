//! The segment table: each segment's record and health, and how far it is from being durable or free.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_format::{Address, Column, ColumnState, Label, MemberId, Segment, SegmentId};

use super::Stream;
use crate::health::{Finding, SegmentHealth, is_complete};
use crate::members::{MemberState, Members};
use crate::slots::Slots;

/// Live blocks in each segment.
pub type Census = BTreeMap<SegmentId, u32>;

#[derive(Debug, Clone)]
pub struct Entry {
    pub(crate) record: Segment,
    health: SegmentHealth,
    /// The repair worker is in it, so it is not freed.
    pub(crate) is_being_repaired: bool,
}

impl std::ops::Deref for Entry {
    type Target = Segment;

    fn deref(&self) -> &Segment {
        &self.record
    }
}

impl Entry {
    fn new(record: Segment) -> Self {
        Self { health: SegmentHealth::stored(record.damaged), record, is_being_repaired: false }
    }

    pub fn health(&self) -> SegmentHealth {
        self.health
    }

    /// The only way in which a segment's health changes.
    pub(crate) fn note(&mut self, finding: Finding) {
        self.health = self.health.after(finding);
        self.record.damaged = self.health.is_damaged();
    }

    /// Its columns, and the shadow of one if there is one.
    pub fn slabs(&self) -> impl Iterator<Item = &Column> {
        self.columns.iter().chain(&self.shadow)
    }

    /// Whether a column can be counted on as redundancy.
    pub fn is_sound(column: &Column, members: &Members) -> bool {
        is_complete(column.state) && members.is_online(column.member)
    }

    /// How many more columns it can lose. Below zero it has lost too many.
    pub fn margin(&self, members: &Members) -> i32 {
        i32::from(self.parity) - self.columns.iter().filter(|column| !Self::is_sound(column, members)).count() as i32
    }
}

/// What has been written since the last root.
#[derive(Debug, Clone, Default)]
struct Uncommitted {
    /// Segments that have new rows. Repair leaves them alone.
    grown: BTreeSet<SegmentId>,
    /// Columns written since the last sync began.
    unsynced: BTreeSet<(MemberId, SegmentId)>,
    /// Columns written before that.
    syncing: BTreeSet<(MemberId, SegmentId)>,
}

/// Space on its way to being free.
#[derive(Debug, Clone, Default)]
struct Freeing {
    /// Slabs that a column has moved out of since the latest manifest.
    vacated: Vec<Column>,
    /// Segments and slabs that the latest manifest leaves out, and that readers may still be in.
    dropped_segments: BTreeSet<SegmentId>,
    dropped_slabs: Vec<Column>,
}

#[derive(Debug, Clone, Default)]
pub struct Segments {
    entries: BTreeMap<SegmentId, Entry>,
    ids: Slots,
    /// Counts the stripes ever allocated, so that parity goes on rotating from one segment to the next.
    pub(crate) stripes: u64,
    /// The segment that each stream is filling.
    pub(super) open: [Option<SegmentId>; Stream::COUNT],
    uncommitted: Uncommitted,
    freeing: Freeing,
}

impl Segments {
    /// Adds stored segments, unless the table has them already.
    pub fn extend(&mut self, segments: impl IntoIterator<Item = Segment>) {
        for segment in segments {
            self.entries.entry(segment.id).or_insert_with(|| Entry::new(segment));
        }
    }

    /// Takes the ids and slabs of the stored segments. Says whether they fit the members and one another.
    pub fn claim_stored(&mut self, members: &mut Members, slab_rows: u32) -> bool {
        let most_segments = members.len() as u32 * Label::MAX_SLABS;
        for Entry { record, .. } in self.entries.values_mut() {
            if !record.is_sane(slab_rows) || record.id.0 >= most_segments {
                return false;
            }
            self.ids.claim(record.id.0);
            for column in record.columns.iter_mut().chain(&mut record.shadow) {
                let Some(member) = members.by_id_mut(column.member) else { return false };
                if !member.claim_slab(column.slab) {
                    return false;
                }
                if member.record.distrusted {
                    column.state = ColumnState::Stale;
                }
            }
        }
        true
    }

    pub(super) fn insert(&mut self, make: impl FnOnce(SegmentId) -> Segment) -> SegmentId {
        let id = SegmentId(self.ids.take());
        assert!(self.entries.insert(id, Entry::new(make(id))).is_none(), "{id:?} was given out twice");
        id
    }

    pub fn get(&self, id: SegmentId) -> Option<&Entry> {
        self.entries.get(&id)
    }

    pub(crate) fn get_mut(&mut self, id: SegmentId) -> Option<&mut Entry> {
        self.entries.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.entries.values_mut()
    }

    /// The segments that hold something needed.
    pub fn occupied(&self) -> impl Iterator<Item = &Entry> {
        self.occupied_from(SegmentId(0))
    }

    pub fn occupied_from(&self, first: SegmentId) -> impl Iterator<Item = &Entry> {
        self.entries.range(first..).map(|(_, entry)| entry).filter(|entry| entry.live > 0)
    }

    pub fn is_open(&self, id: SegmentId) -> bool {
        self.open.contains(&Some(id))
    }

    /// Adds no more rows to a segment.
    pub fn seal(&mut self, id: SegmentId) {
        for open in &mut self.open {
            open.take_if(|open| *open == id);
        }
    }

    pub fn seal_all(&mut self) {
        self.open = Default::default();
    }

    /// Seals the segments of data whose every block has died, so that they are freed before they are full.
    pub(crate) fn seal_emptied(&mut self) {
        for open in &mut self.open {
            open.take_if(|id| self.entries.get(id).is_some_and(|entry| entry.live == 0 && !entry.is_metadata));
        }
    }

    /// Adds rows to an open segment. They are durable after the next commit.
    pub fn grow(&mut self, id: SegmentId, rows: u32, blocks: u32, slab_rows: u32) {
        assert!(self.is_open(id), "rows are added only to open segments");
        let record = &mut self.entries.get_mut(&id).expect("an open segment exists").record;
        (record.rows, record.live) = (record.rows + rows, record.live + blocks);
        assert!(record.rows <= slab_rows, "{id:?} has outgrown its slabs");
        let written = record.columns.iter().chain(&record.shadow).filter(|column| column.state == ColumnState::Good);
        self.uncommitted.unsynced.extend(written.map(|column| (column.member, id)));
        self.uncommitted.grown.insert(id);
        if record.rows + 1 >= slab_rows {
            self.seal(id);
        }
    }

    /// Whether a segment has rows that no root refers to yet.
    pub fn has_grown(&self, id: SegmentId) -> bool {
        self.uncommitted.grown.contains(&id)
    }

    pub fn grown(&self) -> impl Iterator<Item = &Entry> {
        self.uncommitted.grown.iter().filter_map(|&id| self.get(id))
    }

    pub(crate) fn note_unsynced(&mut self, member: MemberId, id: SegmentId) {
        self.uncommitted.unsynced.insert((member, id));
    }

    /// Yields the members that have writes to sync.
    pub fn begin_sync(&mut self) -> BTreeSet<MemberId> {
        let members = self.uncommitted.unsynced.iter().map(|&(member, _)| member).collect();
        self.uncommitted.syncing.append(&mut self.uncommitted.unsynced);
        members
    }

    /// Yields the segments in which a member that has gone may have lost writes.
    pub(crate) fn take_uncommitted(&mut self, member: MemberId) -> Vec<SegmentId> {
        let Uncommitted { unsynced, syncing, .. } = &mut self.uncommitted;
        let is_its = |written: &(MemberId, SegmentId)| written.0 == member;
        unsynced.extract_if(.., is_its).chain(syncing.extract_if(.., is_its)).map(|(_, id)| id).collect()
    }

    /// A root that refers to all that was synced is durable.
    pub(crate) fn committed(&mut self) {
        self.uncommitted.grown.clear();
        self.uncommitted.syncing.clear();
    }

    /// Nothing refers to these blocks any more.
    pub fn release(&mut self, addresses: &[Address]) {
        for run in addresses.chunk_by(|a, b| a.segment() == b.segment()) {
            let record = &mut self.entries.get_mut(&run[0].segment()).expect("a live block's segment exists").record;
            record.live = record.live.checked_sub(run.len() as u32).expect("a block is released once");
        }
    }

    pub fn recount(&mut self, census: &Census) {
        for (id, entry) in &mut self.entries {
            entry.record.live = census.get(id).copied().unwrap_or(0);
        }
    }

    pub fn has_repairs_under_way(&self) -> bool {
        self.iter().any(|entry| entry.is_being_repaired)
    }

    /// Whether the next commit frees this segment.
    pub fn is_spent(&self, entry: &Entry) -> bool {
        entry.live == 0 && !self.is_open(entry.id) && !entry.is_being_repaired
    }

    /// A column has moved out of this slab.
    pub(crate) fn vacate(&mut self, column: Column) {
        self.freeing.vacated.push(column);
    }

    /// The slabs that the next commit frees.
    pub fn freed_by_next_commit(&self) -> impl Iterator<Item = &Column> {
        self.iter().filter(|entry| self.is_spent(entry)).flat_map(|entry| &entry.columns).chain(&self.freeing.vacated)
    }

    /// The slabs that are taken and belong to no segment.
    pub fn loose_slabs(&self) -> impl Iterator<Item = &Column> {
        self.freeing.vacated.iter().chain(&self.freeing.dropped_slabs)
    }

    /// Whether a member has had as many slabs retired, or set aside to be, as the pool's reserve allows for.
    pub fn is_worn_out(&self, member: &MemberState) -> bool {
        let pending = self.loose_slabs().filter(|column| column.member == member.id() && column.has_failed());
        member.retired_slabs() + pending.count() as u32 > member.retirement_allowance()
    }

    /// Leaves out of the next manifest what holds nothing. Yields the segments that stay and the slabs that go.
    pub(crate) fn drop_spent(&mut self) -> (Vec<Segment>, Vec<Column>) {
        let spent: Vec<SegmentId> = self.iter().filter(|entry| self.is_spent(entry)).map(|entry| entry.id).collect();
        self.freeing.dropped_segments.extend(spent);
        self.freeing.dropped_slabs.append(&mut self.freeing.vacated);
        let (dropped, kept): (Vec<_>, Vec<_>) =
            self.iter().partition(|entry| self.freeing.dropped_segments.contains(&entry.id));
        let slabs = dropped.into_iter().flat_map(Entry::slabs).chain(&self.freeing.dropped_slabs);
        (kept.into_iter().map(|entry| entry.record.clone()).collect(), slabs.copied().collect())
    }

    /// Forgets what the last manifest left out, and yields its slabs.
    pub(crate) fn recycle(&mut self) -> Vec<Column> {
        let mut slabs = std::mem::take(&mut self.freeing.dropped_slabs);
        for id in std::mem::take(&mut self.freeing.dropped_segments) {
            let entry = self.entries.remove(&id).expect("a segment is recycled once");
            assert!(entry.live == 0, "{id:?} is freed with live blocks in it");
            slabs.extend(entry.slabs());
            self.ids.give_back(id.0);
            self.uncommitted.unsynced.retain(|&(_, written)| written != id);
        }
        slabs
    }
}
