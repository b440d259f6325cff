//! Looks up ranges of the map, reading the pages that are not in memory.

use std::ops::Range;

use bytes::Bytes;
use holdfast_format::{Address, Branch, Child, DittoPointer, FamilyId, Key, LayerSet, Page, Pointer, Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::lineage::Entry;
use super::state::Pages;
use super::{VolumeState, Volumes};
use crate::protocol::parity::{Message, ReadFault};

/// One scan stops at the first block after this many entries.
pub(super) const SCAN_ENTRIES: usize = 4096;
/// A scan for some layers also stops after this many pages, since those may hold none of them.
const SCAN_PAGES: usize = 64;
/// One scan asks for this many pages at a time.
const MISSES: usize = 32;

/// Whole groups of entries: all those from the scan's start up to `end`.
pub(super) struct Scan {
    pub entries: SmallVec<[Entry; 4]>,
    pub end: Key,
}

/// A page of the tree, and the keys that belong under it.
#[derive(Debug, Clone)]
pub(super) struct Place {
    /// Its first copy, by which it is known.
    pub pointer: Pointer,
    second: Option<Address>,
    pub keys: Range<Key>,
}

impl Place {
    pub fn root(top: &Child) -> Self {
        Self { pointer: top.pointer.first, second: top.pointer.second, keys: Key::MIN..Key::MAX }
    }

    pub fn child(&self, branch: &Branch, index: usize) -> Self {
        let (child, next) = (&branch.children[index], branch.children.get(index + 1));
        Self { keys: child.least..next.map_or(self.keys.end, |next| next.least), ..Self::root(child) }
    }

    pub fn ditto(&self) -> DittoPointer {
        DittoPointer { first: self.pointer, second: self.second }
    }
}

#[derive(Debug, Clone)]
pub(super) struct PageFault {
    pub place: Place,
    pub fault: ReadFault,
}

/// Pages that a scan has had read. It keeps them, since the cache may not.
type Held = FxHashMap<Pointer, Result<Page, ReadFault>>;

pub(super) fn keys_of(family: FamilyId, blocks: &Range<u64>) -> Range<Key> {
    Key::first_of(family, blocks.start)..Key::first_of(family, blocks.end)
}

impl Scan {
    /// Ends it at the first block after so many entries, which must be some.
    pub fn truncate(&mut self, entries: usize) {
        let Some(&(last, _)) = self.entries.get(entries - 1) else { return };
        self.end = self.end.min(Key::first_of(last.family(), last.block() + 1));
        self.entries.truncate(self.entries.partition_point(|entry| entry.0 < self.end));
    }

    /// Adds an entry, or ends the scan before it if that is due.
    fn push(&mut self, entry: Entry) -> bool {
        let group = Key::first_of(entry.0.family(), entry.0.block());
        if self.entries.len() >= SCAN_ENTRIES && self.entries.last().is_some_and(|last| last.0 < group) {
            self.end = group;
            return false;
        }
        self.entries.push(entry);
        true
    }
}

impl VolumeState {
    pub(super) fn root(&self) -> Option<Place> {
        self.tree.top.as_ref().map(Place::root)
    }

    /// `None` if it needs the pages that it has added to `misses`.
    fn try_scan(
        &mut self,
        keys: &Range<Key>,
        layers: Option<&LayerSet>,
        held: &Held,
        misses: &mut Vec<Place>,
    ) -> Option<Scan> {
        let mut recent = Scan { entries: SmallVec::new(), end: keys.end };
        // One search of the tree finds the start. Asking for the range would take two.
        self.recent.range(keys.start..).all(|(key, value)| key < keys.end && recent.push((key, value)));
        let scan = Scan { entries: SmallVec::new(), end: recent.end };
        let (pages, visited) = (&self.tree.cached, SmallVec::new());
        let mut walk = Walk { pages, held, from: keys.start, layers, scan, misses, visited };
        if let Some(top) = self.tree.top.as_ref().filter(|top| walk.wants(top)) {
            walk.collect(&Place::root(top));
        }
        let Walk { scan: stored, visited, .. } = walk;
        // Keeping the order of use costs more than the lookup, and matters only once pages are about to be evicted.
        if self.tree.cached.len() >= self.tree.cached.capacity() / 2 {
            visited.iter().for_each(|pointer| _ = self.tree.cached.get(pointer));
        }
        if !misses.is_empty() || recent.entries.is_empty() {
            return misses.is_empty().then_some(stored);
        }
        let (end, mut entries) = (stored.end, SmallVec::new());
        let mut stored = stored.entries.into_iter().peekable();
        for (key, value) in recent.entries.into_iter().take_while(|entry| entry.0 < end) {
            entries.extend(std::iter::from_fn(|| stored.next_if(|entry| entry.0 < key)));
            stored.next_if(|entry| entry.0 == key);
            entries.extend((value != Value::REMOVED).then_some((key, value)));
        }
        entries.extend(stored);
        Some(Scan { entries, end })
    }

    /// `None` if a page that it needs is not in memory.
    pub(super) fn scan_cached(&mut self, keys: &Range<Key>) -> Option<Scan> {
        self.try_scan(keys, None, &Held::default(), &mut Vec::new())
    }
}

/// One descent through the pages that are in memory.
struct Walk<'a> {
    pages: &'a Pages,
    held: &'a Held,
    from: Key,
    /// If given, pages that have none of these layers are passed over.
    layers: Option<&'a LayerSet>,
    scan: Scan,
    misses: &'a mut Vec<Place>,
    visited: SmallVec<[Pointer; 8]>,
}

impl Walk<'_> {
    fn wants(&self, child: &Child) -> bool {
        self.layers.is_none_or(|layers| layers.intersects(&child.layers))
    }

    fn collect(&mut self, place: &Place) {
        let Some(page) = self.pages.peek(&place.pointer).or_else(|| self.held.get(&place.pointer)?.as_ref().ok())
        else {
            return self.misses.push(place.clone());
        };
        self.visited.push(place.pointer);
        let branch = match page {
            Page::Branch(branch) => branch,
            Page::Leaf(leaf) => {
                leaf.entries_from(self.from).all(|entry| entry.0 < self.scan.end && self.scan.push(entry));
                return;
            }
        };
        for (index, child) in branch.children.iter().enumerate().skip(branch.route(self.from)) {
            let group = Key::first_of(child.least.family(), child.least.block());
            if self.layers.is_some() && self.visited.len() >= SCAN_PAGES && group > self.from {
                self.scan.end = self.scan.end.min(group);
            }
            if child.least >= self.scan.end || self.misses.len() >= MISSES {
                break;
            }
            if self.wants(child) {
                self.collect(&place.child(branch, index));
            }
        }
    }
}

impl Volumes {
    /// Scans each range, and has `resolve` make its result at that same instant. It gets the range's index.
    pub(super) async fn scan_each<T>(
        &self,
        ranges: &[Range<Key>],
        resolve: impl FnMut(&VolumeState, usize, Scan) -> T,
    ) -> SmallVec<[Result<T, PageFault>; 1]> {
        self.scan_layers(ranges, None, resolve).await
    }

    /// As [`Self::scan_each`]. With `layers`, a scan has the entries in those, and may lack any others.
    pub(super) async fn scan_layers<T>(
        &self,
        ranges: &[Range<Key>],
        layers: Option<&LayerSet>,
        mut resolve: impl FnMut(&VolumeState, usize, Scan) -> T,
    ) -> SmallVec<[Result<T, PageFault>; 1]> {
        let mut results: SmallVec<[Option<Result<T, PageFault>>; 1]> = ranges.iter().map(|_| None).collect();
        let (mut held, mut misses) = (Held::default(), Vec::new());
        loop {
            let mut wanted = Vec::new();
            for (index, result) in results.iter_mut().enumerate().filter(|(_, result)| result.is_none()) {
                let mut state = self.state();
                if let Some(scan) = state.try_scan(&ranges[index], layers, &held, &mut misses) {
                    *result = Some(Ok(resolve(&state, index, scan)));
                } else if let Some(&Err(fault)) = held.get(&misses[0].pointer) {
                    *result = Some(Err(PageFault { place: misses[0].clone(), fault }));
                    misses.clear();
                }
                wanted.extend(misses.drain(..).filter(|place| !held.contains_key(&place.pointer)));
            }
            if wanted.is_empty() {
                return results.into_iter().flatten().collect();
            }
            wanted.sort_unstable_by_key(|place| place.pointer);
            wanted.dedup_by_key(|place| place.pointer);
            let pages = Box::pin(self.pages(&wanted)).await;
            held.extend(wanted.iter().map(|place| place.pointer).zip(pages));
        }
    }

    pub(super) async fn scan<T>(
        &self,
        keys: Range<Key>,
        mut resolve: impl FnMut(&VolumeState, Scan) -> T,
    ) -> Result<T, PageFault> {
        let cached = self.state().scan_cached(&keys);
        match cached {
            Some(scan) => Ok(resolve(&self.state(), scan)),
            None => Box::pin(self.scan_each(&[keys], |state, _, scan| resolve(state, scan))).await.remove(0),
        }
    }

    /// Fetches pages from the cache or the disks.
    pub(super) async fn pages(&self, places: &[Place]) -> Vec<Result<Page, ReadFault>> {
        let top = |state: &VolumeState| state.tree.top.as_ref().map(|top| top.pointer);
        let tree = top(&self.state());
        let cached: Vec<Option<Page>> =
            places.iter().map(|place| self.state().tree.cached.get(&place.pointer).cloned()).collect();
        let wanted: Vec<DittoPointer> =
            places.iter().zip(&cached).filter(|(_, page)| page.is_none()).map(|(it, _)| it.ditto()).collect();
        let blocks = if wanted.is_empty() {
            Vec::new()
        } else {
            self.parity.ask(|reply| Message::ReadDitto(wanted, reply)).await
        };
        let (mut blocks, state) = (blocks.into_iter(), &mut *self.state());
        let load = |(place, cached): (&Place, Option<Page>)| {
            let read = || {
                let block = blocks.next().unwrap_or(Err(ReadFault::Unreachable));
                // The copy lets go of the larger buffer that the block was read into.
                let page =
                    block.and_then(|it| Page::decode(Bytes::copy_from_slice(&it)).map_err(|_| ReadFault::Corrupt));
                let is_news = match &page {
                    Ok(page) => {
                        state.tree.cached.insert(place.pointer, page.clone());
                        self.env.map_blocks.set(state.tree.cached_blocks());
                        state.losses.forget_page(place.pointer)
                    }
                    Err(ReadFault::Outage) => false,
                    // If the tree has changed meanwhile, the page may no longer be in it.
                    Err(_) => top(state) == tree && state.losses.note_page(place),
                };
                if is_news {
                    self.work_due.notify_one();
                }
                page
            };
            cached.map(Ok).unwrap_or_else(read)
        };
        places.iter().zip(cached).map(load).collect()
    }
}
