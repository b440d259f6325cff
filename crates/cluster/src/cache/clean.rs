//! Blocks that are also on the disks, with the least recently used evicted first.

use std::ops::Range;

use bytes::Bytes;
use hashlink::LruCache;
use holdfast_format::{Seal, StoredBlock, ViewId};
use rustc_hash::FxBuildHasher;

use super::admission::AdmissionFilter;

/// Up to this many pages are kept at first sight, even if the host has them too.
const FREELY_KEPT: usize = 4096;

/// Most have no seal, and should not pay for one.
type Page = (Bytes, Option<Box<Seal>>);

pub(super) struct Clean {
    pages: LruCache<(ViewId, u64), Page, FxBuildHasher>,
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

    pub fn get(&mut self, view: ViewId, block: u64) -> Option<StoredBlock> {
        let (data, seal) = self.pages.get(&(view, block))?;
        Some(StoredBlock { data: data.clone(), seal: seal.as_deref().copied() })
    }

    /// Counts a use of a block that the host has in its own cache.
    pub fn is_worth_a_second_copy(&mut self, view: ViewId, block: u64) -> bool {
        self.admission.note(view, block) || self.pages.len() < FREELY_KEPT
    }

    /// Copies the block unless it `is_alone` in its allocation, so that it does not keep a larger buffer alive.
    pub fn insert(&mut self, view: ViewId, block: u64, stored: &StoredBlock, is_alone: bool) {
        if self.room > 0 {
            let data = if is_alone { stored.data.clone() } else { Bytes::copy_from_slice(&stored.data) };
            self.pages.insert((view, block), (data, stored.seal.map(Box::new)));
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
