//! A simulated page cache, for a host whose disks are local files or block devices.
//!
//! It wraps a provider, so it lies above that provider's faults: a block that it holds is served even while the disk
//! fails or has other bytes. Writes go through to the disk at once, so it never holds the only copy of anything.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::BLOCK;
use super::medium::into_blocks;
use crate::{Completion, Device, DeviceError, Mode, Op, OpenError, Provider, Traits};

/// One look-up in this many finds that its blocks have been evicted.
const EVICTION_ODDS: u32 = 8;

/// What is cached of one disk.
struct Pages {
    blocks: BTreeMap<u64, Bytes>,
    /// Counts finished writes and losses of the cache. A read that overlapped one may be out of date, and is not kept.
    changes: u64,
    rng: ChaCha8Rng,
}

fn block_numbers(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK as u64..bytes.end.div_ceil(BLOCK as u64)
}

impl Pages {
    /// Appends the bytes if all of them are cached, and says whether it did.
    fn read(&mut self, offset: u64, length: usize, out: &mut Vec<u8>) -> bool {
        let bytes = offset..offset + length as u64;
        let is_aligned = offset.is_multiple_of(BLOCK as u64) && length.is_multiple_of(BLOCK);
        if !is_aligned || !block_numbers(&bytes).all(|number| self.blocks.contains_key(&number)) {
            return false;
        }
        if self.rng.random_ratio(1, EVICTION_ODDS) {
            self.evict(&bytes);
            return false;
        }
        for (_, block) in self.blocks.range(block_numbers(&bytes)) {
            out.extend_from_slice(block);
        }
        true
    }

    fn keep(&mut self, bytes: &Range<u64>, buffers: &[Bytes]) {
        self.blocks.extend(block_numbers(bytes).zip(into_blocks(buffers)));
    }

    fn evict(&mut self, bytes: &Range<u64>) {
        self.blocks.extract_if(block_numbers(bytes), |_, _| true).for_each(drop);
    }

    fn clear(&mut self) {
        self.blocks.clear();
        self.changes += 1;
    }
}

/// A provider whose disks have a page cache. The cache outlives the handles, as a host's outlives a process.
pub struct PageCache {
    inner: Rc<dyn Provider>,
    disks: RefCell<BTreeMap<String, Rc<RefCell<Pages>>>>,
    seeds: RefCell<ChaCha8Rng>,
}

impl PageCache {
    pub fn new(inner: Rc<dyn Provider>, seed: u64) -> Self {
        Self { inner, disks: RefCell::default(), seeds: RefCell::new(ChaCha8Rng::seed_from_u64(seed)) }
    }

    /// Forgets one disk's blocks, as when it is unplugged.
    pub fn forget(&self, location: &str) {
        if let Some(pages) = self.disks.borrow().get(location) {
            pages.borrow_mut().clear();
        }
    }

    /// Forgets everything, as when the power fails.
    pub fn forget_all(&self) {
        for pages in self.disks.borrow().values() {
            pages.borrow_mut().clear();
        }
    }
}

impl Provider for PageCache {
    fn open(&self, location: &str, mode: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        let empty = || {
            let rng = ChaCha8Rng::seed_from_u64(self.seeds.borrow_mut().random());
            Rc::new(RefCell::new(Pages { blocks: BTreeMap::new(), changes: 0, rng }))
        };
        let pages = self.disks.borrow_mut().entry(location.to_owned()).or_insert_with(empty).clone();
        let opening = self.inner.open(location, mode);
        async move { Ok(Rc::new(CachedDevice { inner: opening.await?, pages }) as Rc<dyn Device>) }.boxed_local()
    }

    fn undo_create(&self, location: &str) -> LocalBoxFuture<'static, ()> {
        self.forget(location);
        self.inner.undo_create(location)
    }
}

struct CachedDevice {
    inner: Rc<dyn Device>,
    pages: Rc<RefCell<Pages>>,
}

impl Device for CachedDevice {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn depth(&self) -> usize {
        self.inner.depth()
    }

    fn traits(&self) -> Traits {
        self.inner.traits()
    }

    fn look(&self) -> LocalBoxFuture<'static, Result<u64, DeviceError>> {
        self.inner.look()
    }

    fn is_cached(&self) -> bool {
        true
    }

    fn read_now(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> bool {
        self.pages.borrow_mut().read(offset, length, out)
    }

    fn submit(&self, op: Op) -> Completion {
        if let Op::Read { offset, length, uncached: false } = op {
            let mut cached = Vec::new();
            if self.read_now(offset, length, &mut cached) {
                return std::future::ready(Ok(cached.into())).boxed_local();
            }
        }
        let (pages, bytes) = (self.pages.clone(), op.span().unwrap_or_default());
        let changes_before = pages.borrow().changes;
        let completion = self.inner.submit(op.clone());
        async move {
            let result = completion.await;
            let mut pages = pages.borrow_mut();
            match (op, &result) {
                (Op::Read { uncached: false, .. }, Ok(data)) if pages.changes == changes_before => {
                    pages.keep(&bytes, &[Bytes::copy_from_slice(data)]);
                }
                (Op::Write { buffers, uncached, .. }, _) => {
                    pages.changes += 1;
                    if result.is_ok() && !uncached { pages.keep(&bytes, &buffers) } else { pages.evict(&bytes) }
                }
                (Op::Discard { .. }, _) => {
                    pages.changes += 1;
                    pages.evict(&bytes);
                }
                (Op::Flush, Err(_)) => pages.clear(),
                _ => {}
            }
            result
        }
        .boxed_local()
    }
}
