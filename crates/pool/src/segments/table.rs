//! The segment table: each segment's record and health, and how far it is from being durable or free.
//!
//! An open segment takes its columns at their full length, but its record has only the slabs that it has written to.
//! No root refers to the rest, its *tail*, so that is free again at the instant that the segment is sealed.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_format::{Address, Column, ColumnState, Extent, MemberId, Segment, SegmentClass, SegmentId};

use super::Stream;
use crate::health::{Finding, SegmentHealth, is_complete};
use crate::members::{MemberState, Members};
use crate::slots::Slots;

/// Live blocks in each segment.
pub type Census = BTreeMap<SegmentId, u32>;

/// A column with its length.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Placed {
    pub column: Column,
    pub slabs: u32,
}

impl Placed {
    pub fn extent(self) -> Extent {
        self.column.extent(self.slabs)
    }

    /// The slabs that these columns take on a member.
    pub fn slabs_on(member: MemberId, columns: impl IntoIterator<Item = Self>) -> u64 {
        columns.into_iter().filter(|it| it.column.member == member).map(|it| u64::from(it.slabs)).sum()
    }
}

#[derive(Debug, Clone)]
pub struct Entry {
    pub(crate) record: Segment,
    /// The slabs that each column has taken beyond those in the record.
    tail: u32,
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
        Self { health: SegmentHealth::stored(record.damaged), record, tail: 0, is_being_repaired: false }
    }

    pub fn health(&self) -> SegmentHealth {
        self.health
    }

    /// The only way in which a segment's health changes.
    pub(crate) fn note(&mut self, finding: Finding) {
        self.health = self.health.after(finding);
        self.record.damaged = self.health.is_damaged();
    }

    /// The slabs that each column takes on its disk.
    pub fn taken_slabs(&self) -> u32 {
        self.slabs + self.tail
    }

    /// Its columns, and the shadow of one if there is one.
    pub fn places(&self) -> impl Iterator<Item = Placed> {
        self.columns.iter().chain(&self.shadow).map(|&column| Placed { column, slabs: self.taken_slabs() })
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
    vacated: Vec<Placed>,
    /// Segments and slabs that the latest manifest leaves out, and that readers may still be in.
    dropped_segments: BTreeSet<SegmentId>,
    dropped_slabs: Vec<Placed>,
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

fn slot_of(id: SegmentId) -> std::ops::Range<u64> {
    u64::from(id.0)..u64::from(id.0) + 1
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
        for Entry { record, .. } in self.entries.values_mut() {
            // The last id's addresses stand for the map's marks.
            if !record.is_sane(slab_rows) || record.id.0 == u32::MAX {
                return false;
            }
            self.ids.claim(slot_of(record.id));
            for column in record.columns.iter_mut().chain(&mut record.shadow) {
                let Some(member) = members.by_id_mut(column.member) else { return false };
                if !member.claim_extent(column.extent(record.slabs)) {
                    return false;
                }
                if member.record.distrusted {
                    column.state = ColumnState::Stale;
                }
            }
        }
        true
    }

    /// Adds a new segment, whose columns have taken so many slabs beyond those in its record.
    pub(super) fn insert(&mut self, tail: u32, make: impl FnOnce(SegmentId) -> Segment) -> SegmentId {
        let id = SegmentId(self.ids.take(1) as u32);
        assert!(
            self.entries.insert(id, Entry { tail, ..Entry::new(make(id)) }).is_none(),
            "{id:?} was given out twice"
        );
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

    /// Adds no more rows to a segment, and gives its tail back.
    pub fn seal(&mut self, id: SegmentId, members: &mut Members) {
        self.seal_if(members, |entry| entry.id == id);
    }

    pub fn seal_all(&mut self, members: &mut Members) {
        self.seal_if(members, |_| true);
    }

    /// Seals the segments of data whose every block has died, so that they are freed before they are full.
    pub(crate) fn seal_emptied(&mut self, members: &mut Members) {
        self.seal_if(members, |entry| entry.live == 0 && entry.class == SegmentClass::Data);
    }

    pub(crate) fn seal_if(&mut self, members: &mut Members, is_due: impl Fn(&Entry) -> bool) {
        for open in &mut self.open {
            let Some(entry) = open.and_then(|id| self.entries.get_mut(&id)).filter(|it| is_due(it)) else { continue };
            for place in entry.places().filter(|_| entry.tail > 0) {
                let (member, taken) = (members.by_id_mut(place.column.member), place.extent().range());
                member
                    .expect("an open segment is on members")
                    .slabs
                    .give_back(taken.start + u64::from(entry.slabs)..taken.end);
            }
            (*open, entry.tail) = (None, 0);
        }
    }

    /// Adds rows to an open segment. They are durable after the next commit.
    pub fn grow(&mut self, id: SegmentId, rows: u32, blocks: u32, slab_rows: u32) {
        assert!(self.is_open(id), "rows are added only to open segments");
        let Entry { record, tail, .. } = self.entries.get_mut(&id).expect("an open segment exists");
        let taken = record.slabs + *tail;
        (record.rows, record.live) = (record.rows + rows, record.live + blocks);
        record.slabs = record.rows.div_ceil(slab_rows).max(1);
        *tail = taken.checked_sub(record.slabs).expect("a segment stays within its slabs");
        let written = record.columns.iter().chain(&record.shadow).filter(|column| column.state == ColumnState::Good);
        self.uncommitted.unsynced.extend(written.map(|column| (column.member, id)));
        self.uncommitted.grown.insert(id);
        if record.rows + 1 >= taken * slab_rows {
            self.open = self.open.map(|open| open.filter(|&open| open != id));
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

    /// A column has moved out of these slabs.
    pub(crate) fn vacate(&mut self, column: Placed) {
        self.freeing.vacated.push(column);
    }

    /// The slabs that the next commit frees.
    pub fn freed_by_next_commit(&self) -> impl Iterator<Item = Placed> {
        let spent = self.iter().filter(|entry| self.is_spent(entry));
        spent.flat_map(Entry::places).chain(self.freeing.vacated.iter().copied())
    }

    /// The slabs that are taken and belong to no segment.
    pub fn loose_slabs(&self) -> impl Iterator<Item = Placed> {
        self.freeing.vacated.iter().chain(&self.freeing.dropped_slabs).copied()
    }

    /// The slabs of a member that the table accounts for.
    pub fn slabs_on(&self, member: MemberId) -> u64 {
        Placed::slabs_on(member, self.iter().flat_map(Entry::places).chain(self.loose_slabs()))
    }

    /// Whether a member has had as many slabs retired, or set aside to be, as the pool's reserve allows for.
    pub fn is_worn_out(&self, member: &MemberState) -> bool {
        let pending = Placed::slabs_on(member.id(), self.loose_slabs().filter(|it| it.column.has_failed()));
        member.retired_slabs() + pending > member.retirement_allowance()
    }

    /// Leaves out of the next manifest what holds nothing. Yields the segments that stay and the slabs that go.
    pub(crate) fn drop_spent(&mut self) -> (Vec<Segment>, Vec<Placed>) {
        let spent: Vec<SegmentId> = self.iter().filter(|entry| self.is_spent(entry)).map(|entry| entry.id).collect();
        self.freeing.dropped_segments.extend(spent);
        self.freeing.dropped_slabs.append(&mut self.freeing.vacated);
        let (dropped, kept): (Vec<_>, Vec<_>) =
            self.iter().partition(|entry| self.freeing.dropped_segments.contains(&entry.id));
        let slabs = dropped.into_iter().flat_map(Entry::places).chain(self.freeing.dropped_slabs.iter().copied());
        (kept.into_iter().map(|entry| entry.record.clone()).collect(), slabs.collect())
    }

    /// Whether the latest manifest frees anything.
    pub(crate) fn has_dropped(&self) -> bool {
        !self.freeing.dropped_segments.is_empty() || !self.freeing.dropped_slabs.is_empty()
    }

    /// Forgets what the last manifest left out, and yields its slabs.
    pub(crate) fn recycle(&mut self) -> Vec<Placed> {
        let mut slabs = std::mem::take(&mut self.freeing.dropped_slabs);
        for id in std::mem::take(&mut self.freeing.dropped_segments) {
            let entry = self.entries.remove(&id).expect("a segment is recycled once");
            assert!(entry.live == 0, "{id:?} is freed with live blocks in it");
            slabs.extend(entry.places());
            self.ids.give_back(slot_of(id));
            self.uncommitted.unsynced.retain(|&(_, written)| written != id);
        }
        slabs
    }
}
