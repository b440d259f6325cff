//! The volume manager's state, and the one way in which an entry of the map changes.
//!
//! The map is an immutable tree with the recent changes laid over it. The journal makes those durable.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashlink::LruCache;
use holdfast_format::{
    Address, BLOCK_BYTES, Catalog, DeferredWrite, ENTRY_BYTES, FORMAT_VERSION, FamilyId, Key, LayerId, LostBlock,
    LostRange, Lsn, MapState, Page, Pointer, Root, Value, ViewId, decode_entry,
};
use rustc_hash::FxBuildHasher;

use super::deferred::Deferred;
use super::lineage::{Entry, Group, Lineage};
use super::losses::Losses;
use super::reclaim::Reclaiming;
use crate::api::{self, Options};
use crate::protocol::Directory;
use crate::protocol::parity::{Limits, StoredBlob};
use crate::protocol::volumes::Space;

/// Map pages may take half of the cache, and 32 MiB in any case. Each MiB of them covers about 146 MiB of data.
const LEAST_CACHED_PAGES: u64 = 8192;

pub(super) type Pages = LruCache<Pointer, Page, FxBuildHasher>;

pub(crate) struct VolumeState {
    pub(super) tree: Option<Pointer>,
    pub(super) tree_pages: u64,
    pub(super) pages: Pages,
    /// Changes that the tree lacks.
    pub(super) recent: BTreeMap<Key, Value>,
    /// Changes that the journal's blobs lack, in order.
    pub(super) unjournalled: Vec<Entry>,
    pub(super) journal: Vec<StoredBlob>,
    /// Blocks that the parity manager still counts as live.
    pub(super) released: Vec<Address>,
    pub(super) deferred: Deferred,
    pub(super) catalog: Catalog,
    pub(super) lineage: Lineage,
    pub(super) directory: Arc<Directory>,
    pub(super) losses: Losses,
    pub(super) reclaiming: Reclaiming,
    /// A view whose change may or may not have been committed, so that it cannot be read until a recovery.
    pub(super) uncertain_view: Option<ViewId>,
    /// The size of the encoded state at the last checkpoint.
    pub(super) stored_blocks: u64,
    /// The oldest format version that can hold this state. It never goes down.
    pub(super) format: u32,
    pub lsn: Lsn,
    pub change_token: u64,
}

pub(super) fn encode_entries(entries: &[Entry]) -> bytes::Bytes {
    let mut bytes = Vec::with_capacity(entries.len() * ENTRY_BYTES);
    entries.iter().for_each(|&(key, value)| holdfast_format::encode_entry(&mut bytes, key, value));
    bytes.into()
}

impl VolumeState {
    /// `None` if the catalog contradicts itself.
    pub fn new(options: &Options, state: MapState, runs: Vec<(Vec<u8>, StoredBlob)>, root: &Root) -> Option<Self> {
        let catalog = state.catalog;
        let has_parent =
            |id, parent: Option<LayerId>| parent.is_none_or(|it| it < id && catalog.layers.contains_key(&it));
        let views = || catalog.volumes.values().flat_map(|volume| volume.snapshots.values().chain([&volume.head]));
        let is_sane = catalog
            .layers
            .iter()
            .all(|(&id, it)| has_parent(id, it.parent) && catalog.families.contains_key(&it.family))
            && views().all(|view| catalog.layers.contains_key(&view.layer));
        let deferred = Deferred::new(state.deferred)?;
        if !is_sane || !deferred.iter().all(|write| catalog.volumes.values().any(|it| it.head.id == write.view)) {
            return None;
        }
        let mut recent = BTreeMap::new();
        runs.iter().for_each(|(bytes, _)| recent.extend(bytes.chunks_exact(ENTRY_BYTES).map(decode_entry)));
        let unjournalled: Vec<Entry> = state.journal_tail.chunks_exact(ENTRY_BYTES).map(decode_entry).collect();
        recent.extend(unjournalled.iter().copied());
        let pages = (options.cache_bytes / 2 / BLOCK_BYTES).max(LEAST_CACHED_PAGES);
        let mut loaded = Self {
            tree: state.tree,
            tree_pages: state.tree_pages,
            pages: LruCache::with_hasher(
                options.tuning.map_cache_pages.unwrap_or(pages as usize).max(1),
                FxBuildHasher,
            ),
            recent,
            unjournalled,
            journal: runs.into_iter().map(|(_, run)| run).collect(),
            released: Vec::new(),
            deferred,
            catalog,
            lineage: Lineage::default(),
            directory: Arc::default(),
            losses: Losses::new(state.lost),
            reclaiming: Reclaiming::default(),
            uncertain_view: None,
            stored_blocks: 0,
            format: root.format,
            lsn: root.lsn,
            change_token: root.change_token,
        };
        loaded.reindex();
        Some(loaded)
    }

    pub(super) fn stored(&self) -> MapState {
        MapState {
            tree: self.tree,
            tree_pages: self.tree_pages,
            journal: self.journal.iter().map(|run| run.blob).collect(),
            journal_tail: encode_entries(&self.unjournalled),
            catalog: self.catalog.clone(),
            lost: self.losses.blocks().clone(),
            deferred: self.deferred.iter().collect(),
        }
    }

    /// Follows a change to the volumes, snapshots or layers.
    pub(super) fn reindex(&mut self) {
        self.directory = Arc::new(Directory::of(&self.catalog));
        self.lineage = Lineage::new(&self.catalog.layers, self.directory.iter().map(|listing| listing.layer));
        self.losses.is_stale = true;
    }

    pub fn space(&self, limits: Limits, pinned: u64) -> Space {
        // The reserve allows for a map of the usual size. Anything more counts as used,
        // together with the room that rewriting it takes.
        let excess = (2 * self.tree_pages + 3 * self.stored_blocks).saturating_sub(limits.raw / 32 + 16);
        let thick = self.catalog.volumes.values().filter(|volume| !volume.thin);
        let unwritten = thick.map(|it| it.head.size_bytes.div_ceil(BLOCK_BYTES).saturating_sub(it.head.mapped_blocks));
        let used = self.catalog.data_blocks + self.deferred.pointers().count() as u64 + excess;
        let is_reclaiming = self.next_to_reclaim().is_some();
        Space { limits, used, promised: used + unwritten.sum::<u64>(), pinned, is_reclaiming }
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
        self.start_reclaiming(family);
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
            self.reclaiming.resume_stalled();
        }
        has_page_returned && !self.deferred.is_empty()
    }

    /// Keeps a write out of the map for now, in place of any earlier one that is kept for those blocks.
    pub(super) fn defer(&mut self, write: DeferredWrite) {
        let replaced = self.deferred.remove(write.view, &write.blocks).into_iter();
        self.released.extend(replaced.filter(|&old| Some(old) != write.data).map(|old| old.address));
        self.deferred.insert(write);
        self.losses.is_stale = true;
        self.format = FORMAT_VERSION;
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
        self.catalog.data_blocks += u64::from(new.is_some_and(|new| new != Value::ZERO));
        if let Some(old) = old.filter(|&old| old != Value::ZERO) {
            self.catalog.data_blocks -= 1;
            self.released.extend(old.pointer().map(|pointer| pointer.address));
            self.losses.forget_block(LostBlock { key, address: old.address() });
        }
        let value = new.unwrap_or(Value::REMOVED);
        self.recent.insert(key, value);
        self.unjournalled.push((key, value));
    }
}
