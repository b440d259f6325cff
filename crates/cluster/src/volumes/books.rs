//! The volume manager's state, and the one way in which an entry of the map changes.
//!
//! The map is an immutable tree with the recent changes laid over it. The journal makes those durable.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use hashlink::LruCache;
use holdfast_format::{
    Address, BLOCK_BYTES, Catalog, ENTRY_BYTES, FamilyId, Key, LayerId, LostBlock, Lsn, MapState, Page, Pointer, Value,
    ViewId, decode_entry,
};
use rustc_hash::FxBuildHasher;

use super::lineage::{Entry, Group, Lineage};
use super::{Directory, Space};
use crate::parity::{Limits, StoredBlob};
use crate::{LostRange, Options};

/// Map pages may take half of the cache, and 32 MiB in any case. Each MiB of them covers about 146 MiB of data.
const LEAST_CACHED_PAGES: u64 = 8192;

pub(super) type Pages = LruCache<Pointer, Page, FxBuildHasher>;

pub(crate) struct Books {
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
    /// Blocks that have been written and are about to enter the map.
    pub(super) unmapped: Vec<Option<Pointer>>,
    pub(super) catalog: Catalog,
    pub(super) lineage: Lineage,
    pub(super) directory: Arc<Directory>,
    pub(super) lost: BTreeSet<LostBlock>,
    /// Map pages that failed to be read, and the keys under each.
    pub(super) unreadable_pages: BTreeMap<Pointer, Range<Key>>,
    /// The losses as `status` lists them.
    pub(super) lost_ranges: Vec<LostRange>,
    /// A view whose change may or may not have been committed, so that it cannot be read until a recovery.
    pub(super) in_doubt: Option<ViewId>,
    /// The size of the encoded state at the last checkpoint.
    pub(super) state_blocks: u64,
    pub lsn: Lsn,
    pub change_token: u64,
}

pub(super) fn encode_entries(entries: &[Entry]) -> bytes::Bytes {
    let mut bytes = Vec::with_capacity(entries.len() * ENTRY_BYTES);
    entries.iter().for_each(|&(key, value)| holdfast_format::encode_entry(&mut bytes, key, value));
    bytes.into()
}

impl Books {
    /// `None` if the catalog contradicts itself.
    pub fn new(
        options: &Options,
        state: MapState,
        runs: Vec<(Vec<u8>, StoredBlob)>,
        lsn: Lsn,
        change_token: u64,
    ) -> Option<Self> {
        let catalog = state.catalog;
        let has_parent =
            |id, parent: Option<LayerId>| parent.is_none_or(|it| it < id && catalog.layers.contains_key(&it));
        let views = || catalog.volumes.values().flat_map(|volume| volume.snapshots.values().chain([&volume.head]));
        let is_sane = catalog
            .layers
            .iter()
            .all(|(&id, it)| has_parent(id, it.parent) && catalog.families.contains_key(&it.family))
            && views().all(|view| catalog.layers.contains_key(&view.layer));
        is_sane.then_some(())?;
        let mut recent = BTreeMap::new();
        runs.iter().for_each(|(bytes, _)| recent.extend(bytes.chunks_exact(ENTRY_BYTES).map(decode_entry)));
        let unjournalled: Vec<Entry> = state.journal_tail.chunks_exact(ENTRY_BYTES).map(decode_entry).collect();
        recent.extend(unjournalled.iter().copied());
        let pages = (options.cache_bytes / 2 / BLOCK_BYTES).max(LEAST_CACHED_PAGES);
        let mut books = Self {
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
            unmapped: Vec::new(),
            catalog,
            lineage: Lineage::default(),
            directory: Arc::default(),
            lost: state.lost,
            unreadable_pages: BTreeMap::new(),
            lost_ranges: Vec::new(),
            in_doubt: None,
            state_blocks: 0,
            lsn,
            change_token,
        };
        books.reindex();
        Some(books)
    }

    pub(super) fn stored(&self) -> MapState {
        MapState {
            tree: self.tree,
            tree_pages: self.tree_pages,
            journal: self.journal.iter().map(|run| run.blob).collect(),
            journal_tail: encode_entries(&self.unjournalled),
            catalog: self.catalog.clone(),
            lost: self.lost.clone(),
        }
    }

    /// Follows a change to the volumes, snapshots or layers.
    pub(super) fn reindex(&mut self) {
        self.directory = Arc::new(Directory::of(&self.catalog));
        self.lineage = Lineage::new(&self.catalog.layers, self.directory.iter().map(|listing| listing.layer));
    }

    pub fn space(&self, limits: Limits) -> Space {
        // The reserve allows for a map of the usual size. Anything more counts as used,
        // together with the room that rewriting it takes.
        let excess = (2 * self.tree_pages + 3 * self.state_blocks).saturating_sub(limits.raw / 32 + 16);
        let thick = self.catalog.volumes.values().filter(|volume| !volume.thin);
        let unwritten = thick.map(|it| it.head.size_bytes.div_ceil(BLOCK_BYTES).saturating_sub(it.head.mapped_blocks));
        let used = self.catalog.data_blocks + excess;
        let is_reclaiming = self.catalog.families.values().any(|family| family.reclaim_from.is_some());
        Space { limits, used, promised: used + unwritten.sum::<u64>(), is_reclaiming }
    }

    pub(super) fn is_scarred(&self, family: FamilyId, block: u64) -> bool {
        self.catalog.families.get(&family).is_some_and(|it| it.scars.iter().any(|scar| scar.blocks.contains(&block)))
    }

    /// Replaces a block's entries, dropping those that nobody reads, and keeps every count right.
    pub(super) fn regroup(&mut self, old: &[Entry], mut new: Group) {
        if let Some(&(key, _)) = new.first() {
            self.lineage.prune(&mut new, self.is_scarred(key.family(), key.block()));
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
        self.catalog.data_blocks += u64::from(new.and_then(Value::pointer).is_some());
        if let Some(Pointer { address, .. }) = old.and_then(Value::pointer) {
            self.catalog.data_blocks -= 1;
            self.released.push(address);
            self.lost.remove(&LostBlock { key, address });
        }
        let value = new.unwrap_or(Value::REMOVED);
        self.recent.insert(key, value);
        self.unjournalled.push((key, value));
    }
}
