//! The volume manager's state, and the one way in which an entry of the map changes.
//!
//! The map is an immutable tree with the recent changes laid over it. The journal makes those durable.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashlink::LruCache;
use holdfast_format::{
    Address, BLOCK, BLOCK_BYTES, Catalog, Child, DeferredWrite, FamilyId, JournalBlock, Key, LEAF_ENTRIES, LayerSet,
    LostBlock, LostRange, Lsn, MapState, Migration, Page, Pointer, Records, Root, Value, ViewId, VolumeRecord,
};
use rustc_hash::FxBuildHasher;

use super::damage::Damage;
use super::deferred::Deferred;
use super::lineage::{Entry, Group, Lineage};
use super::losses::Losses;
use super::recent::Recent;
use super::reclaim::{Aim, Reclaiming};
use super::tallies::Counting;
use super::trims::Unmapped;
use crate::api::{self, Options};
use crate::protocol::Directory;
use crate::protocol::parity::Limits;
use crate::protocol::volumes::Space;

/// Map pages may take half of the cache, and 32 MiB in any case. Each MiB of them covers about 350 MiB of data.
const LEAST_CACHED_BYTES: u64 = 32 << 20;
/// What a page takes in memory, with the index of its chunks and its place in the cache.
const PAGE_COST: u64 = BLOCK_BYTES + 896;

pub(super) type Pages = LruCache<Pointer, Page, FxBuildHasher>;

/// The blocks that a volume which is not thin sets aside. Seals may take the map past what the pool's reserve allows for.
pub(super) fn reservation(size_bytes: u64, is_encrypted: bool) -> u64 {
    let blocks = size_bytes.div_ceil(BLOCK_BYTES);
    blocks + if is_encrypted { blocks / 64 } else { 0 }
}

/// What an opening has read.
pub(crate) struct Stored {
    pub map: MapState,
    /// What the journal's blocks come to.
    pub recent: Recent,
    /// Blocks that count as live, and that the next checkpoint does not need.
    pub released: Vec<Address>,
    pub damage: Damage,
}

/// The map without its recent changes.
pub(super) struct Tree {
    pub top: Option<Child>,
    /// The blocks that it takes, with the second copies.
    pub blocks: u64,
    pub migration: Migration,
    pub cached: Pages,
    /// The most entries or children in a page.
    pub page_entries: usize,
}

impl Tree {
    /// The memory that the cached pages take, in blocks.
    pub fn cached_blocks(&self) -> u64 {
        self.cached.len() as u64 * PAGE_COST / BLOCK_BYTES
    }
}

pub(crate) struct VolumeState {
    pub(super) tree: Tree,
    /// Changes that the tree lacks.
    pub(super) recent: Recent,
    /// Changes that the journal's blocks lack, in order.
    pub(super) unjournalled: Vec<Entry>,
    pub(super) journal: Vec<JournalBlock>,
    /// Blocks that the parity manager still counts as live.
    pub(super) released: Vec<Address>,
    pub(super) deferred: Deferred,
    pub(super) catalog: Catalog,
    pub(super) lineage: Lineage,
    pub(super) directory: Arc<Directory>,
    pub(super) losses: Losses,
    pub(super) damage: Damage,
    pub(super) reclaiming: Reclaiming,
    pub(super) counting: Counting,
    pub(super) unmapped: Unmapped,
    /// A view whose change may or may not have been committed, so that it cannot be read until a recovery.
    pub(super) uncertain_view: Option<ViewId>,
    /// The size of its records at the last checkpoint.
    stored_blocks: u64,
    pub lsn: Lsn,
    pub change_token: u64,
}

impl VolumeState {
    /// Takes a map that is sane. `None` if its deferred writes are not.
    pub fn new(options: &Options, Stored { map, mut recent, released, damage }: Stored, root: &Root) -> Option<Self> {
        let (catalog, deferred) = (map.catalog, Deferred::new(map.deferred)?);
        let has_volume = |write: DeferredWrite| catalog.volumes.values().any(|it| it.head.id == write.view);
        if !damage.is_any() && !deferred.iter().all(has_volume) {
            return None;
        }
        recent.extend(map.journal_tail.iter().copied());
        let pages = (options.cache_bytes / 2).max(LEAST_CACHED_BYTES) / PAGE_COST;
        let cached = Pages::with_hasher(options.tuning.map_cache_pages.unwrap_or(pages as usize).max(1), FxBuildHasher);
        let page_entries = options.tuning.map_page_entries.map_or(LEAF_ENTRIES, |most| most.clamp(2, LEAF_ENTRIES));
        let mut loaded = Self {
            tree: Tree { top: map.tree, blocks: map.tree_pages, migration: map.migration, cached, page_entries },
            recent,
            unjournalled: map.journal_tail,
            journal: map.journal,
            released,
            deferred,
            catalog,
            lineage: Lineage::default(),
            directory: Arc::default(),
            losses: Losses::new(map.lost),
            damage,
            reclaiming: Reclaiming::default(),
            counting: Counting::default(),
            unmapped: Unmapped::default(),
            uncertain_view: None,
            stored_blocks: 0,
            lsn: root.lsn,
            change_token: root.change_token,
        };
        loaded.reindex();
        Some(loaded)
    }

    /// Its part of the manifest. The journal must have been brought up to date.
    pub(super) fn records(&mut self) -> Records {
        let state = MapState {
            tree: self.tree.top.clone(),
            tree_pages: self.tree.blocks,
            migration: self.tree.migration,
            journal: self.journal.clone(),
            journal_tail: self.unjournalled.clone(),
            catalog: std::mem::take(&mut self.catalog),
            lost: self.losses.blocks().clone(),
            deferred: self.deferred.iter().collect(),
        };
        let records = state.records();
        (self.catalog, self.stored_blocks) = (state.catalog, (records.bytes_of(0..records.len()) / BLOCK) as u64);
        records
    }

    /// Follows a change to the volumes, snapshots or layers.
    pub(super) fn reindex(&mut self) {
        let families: BTreeSet<FamilyId> = self.catalog.volumes.values().map(|it| it.head.family).collect();
        self.catalog.keys.retain(|family, _| families.contains(family));
        self.directory = Arc::new(Directory::of(&self.catalog));
        self.lineage = Lineage::new(&self.catalog);
        self.catalog.trims.retain(|&(_, layer), _| self.lineage.below(layer).views > 0);
        self.reclaiming.searched.keep_only(|key| self.catalog.trims.contains_key(key));
        self.review_tallies();
        self.losses.is_stale = true;
    }

    pub fn space(&self, limits: Limits, pinned: u64) -> Space {
        // The reserve allows for a map of the usual size. Anything more counts as used,
        // together with the room that rewriting it takes.
        let excess_of =
            |map_blocks: u64| (2 * map_blocks + 4 * self.stored_blocks).saturating_sub(limits.raw / 32 + 16);
        let excess = excess_of(self.tree.blocks + self.pages_for_trims());
        let thick = self.catalog.volumes.values().filter(|volume| !volume.thin);
        let unwritten = thick.map(|VolumeRecord { head, .. }| {
            reservation(head.size_bytes, self.catalog.keys.contains_key(&head.family))
                .saturating_sub(head.mapped_blocks)
        });
        let used = self.catalog.data_blocks + self.deferred.pointers().count() as u64 + excess;
        Space {
            limits,
            used,
            promised: used + unwritten.sum::<u64>(),
            pinned,
            is_reclaiming: self.next_to_reclaim(Aim::Space).is_some(),
            provisional: if self.has_resolvable_trims() { excess - excess_of(self.tree.blocks) } else { 0 },
            has_trim_backlog: self.has_too_many_trims() && self.has_resolvable_trims(),
        }
    }

    pub(super) fn lost_ranges(&self, family: FamilyId) -> &[LostRange] {
        self.catalog.families.get(&family).map_or(&[], |family| &family.lost_ranges)
    }

    /// Whether a block needs an entry even to read as zeros.
    pub(super) fn needs_zero_marks(&self, family: FamilyId, block: u64) -> bool {
        self.lost_ranges(family).iter().any(|range| range.blocks.contains(&block))
    }

    /// No view reads an error for this range any more.
    pub(super) fn retire_lost_range(&mut self, family: FamilyId, range: &LostRange) {
        self.catalog.families.entry(family).or_default().lost_ranges.retain(|other| other != range);
        self.start_reclaiming(family, &LayerSet::all());
    }

    /// What reads as errors, as `status` lists it.
    pub(super) fn lost(&self) -> Vec<api::LostRange> {
        self.losses.ranges(&self.directory)
    }

    /// Starts the work that changes in the losses call for. Says whether there are deferred writes to try again.
    pub(super) fn follow_losses(&mut self) -> bool {
        if std::mem::take(&mut self.losses.may_lack_marks) {
            self.start_reclaiming_all();
        }
        let has_page_returned = std::mem::take(&mut self.losses.has_page_returned);
        if has_page_returned {
            self.resume_stalled();
        }
        has_page_returned && !self.deferred.is_empty()
    }

    /// Pages that could not be read may be readable by now.
    pub(super) fn resume_stalled(&mut self) {
        self.reclaiming.resume_stalled();
        self.counting.resume_stalled();
    }

    /// Keeps a write out of the map for now, in place of any earlier one that is kept for those blocks.
    pub(super) fn defer(&mut self, write: DeferredWrite) {
        let replaced = self.deferred.remove(write.view, &write.blocks).into_iter();
        self.released.extend(replaced.filter(|&old| Some(old) != write.value.pointer()).map(|old| old.address));
        self.deferred.insert(write);
        self.losses.is_stale = true;
    }

    /// A volume's contents have been deleted or rolled back.
    pub(super) fn drop_deferred(&mut self, view: ViewId) {
        self.released.extend(self.deferred.remove(view, &(0..u64::MAX)).into_iter().map(|old| old.address));
    }

    /// Replaces a block's entries, dropping those that nobody reads, and keeps every count right.
    pub(super) fn regroup(&mut self, old: &[Entry], mut new: Group) {
        if let Some(&(key, _)) = new.first() {
            self.lineage.prune(&mut new, self.needs_zero_marks(key.family(), key.block()));
        }
        if new[..] == *old {
            return;
        }
        self.follow_tallies(old, -1);
        self.follow_tallies(&new, 1);
        let find = |group: &[Entry], key| group.binary_search_by_key(&key, |entry| entry.0).ok().map(|at| group[at].1);
        for &(key, value) in old.iter().filter(|entry| find(&new, entry.0).is_none()) {
            self.put(key, Some(value), None);
        }
        for &(key, value) in new.iter().filter(|entry| find(old, entry.0) != Some(entry.1)) {
            self.put(key, find(old, key), Some(value));
        }
    }

    pub(super) fn put(&mut self, key: Key, old: Option<Value>, new: Option<Value>) {
        if old.is_some() != new.is_some()
            && let Some(layer) = self.catalog.layers.get_mut(&key.layer())
        {
            layer.entries = layer.entries + u64::from(new.is_some()) - u64::from(old.is_some());
        }
        // A block that was given up keeps its room, so that it can be restored.
        let is_data = |value: Option<Value>| i64::from(value.is_some_and(|value| value != Value::ZERO));
        if let change @ (-1 | 1) = is_data(new) - is_data(old) {
            self.catalog.data_blocks =
                self.catalog.data_blocks.checked_add_signed(change).expect("a block is freed once");
            if let Some(family) = self.catalog.families.get_mut(&key.family()) {
                family.data.follow(key.block(), change);
            }
        }
        if let Some(old) = old.filter(|&old| old != Value::ZERO) {
            self.released.extend(old.pointer().map(|pointer| pointer.address));
            self.losses.forget_block(LostBlock { key, address: old.address() });
        }
        let value = new.unwrap_or(Value::REMOVED);
        self.recent.insert(key, value);
        self.unjournalled.push((key, value));
    }
}
