//! Blocks that are also on the disks, with the least recently used evicted first.

use std::ops::Range;

use bytes::Bytes;
use hashlink::LruCache;
use holdfast_format::ViewId;
use rustc_hash::FxBuildHasher;

use super::admission::AdmissionFilter;

/// Up to this many pages are kept at first sight, even if the host has them too.
const FREELY_KEPT: usize = 4096;

pub(super) struct Clean {
    pages: LruCache<(ViewId, u64), Bytes, FxBuildHasher>,
    room: usize,
    admission: AdmissionFilter,
}

impl Clean {
    pub fn new(most_pages: usize) -> Self {
        Self {
            pages: LruCache::with_hasher(usize::MAX, FxBuildHasher),
            room: 0,
            admission: AdmissionFilter::new((most_pages / 4).min(1 << 24)),
        }
    }

    pub fn len(&self) -> usize {
        self.pages.len()
    }

    pub fn set_room(&mut self, pages: usize) {
        self.room = pages;
        while self.pages.len() > pages {
            self.pages.remove_lru();
        }
    }

    pub fn get(&mut self, view: ViewId, block: u64) -> Option<Bytes> {
        self.pages.get(&(view, block)).cloned()
    }

    /// Counts a use of a block that the host has in its own cache.
    pub fn is_worth_a_second_copy(&mut self, view: ViewId, block: u64) -> bool {
        self.admission.note(view, block) || self.pages.len() < FREELY_KEPT
    }

    /// Copies the block unless it `is_alone` in its allocation, so that it does not keep a larger buffer alive.
    pub fn insert(&mut self, view: ViewId, block: u64, bytes: &Bytes, is_alone: bool) {
        if self.room > 0 {
            self.pages.insert((view, block), if is_alone { bytes.clone() } else { Bytes::copy_from_slice(bytes) });
            self.set_room(self.room);
        }
    }

    pub fn remove(&mut self, view: ViewId, blocks: Range<u64>) {
        if blocks.end - blocks.start <= self.pages.len() as u64 {
            blocks.for_each(|block| _ = self.pages.remove(&(view, block)));
        } else {
            self.pages.retain(|key, _| key.0 != view || !blocks.contains(&key.1));
        }
    }
}
