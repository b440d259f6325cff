//! What a disk holds: stable blocks, a volatile cache above them, and writes on their way in.
//!
//! A read sees the newest completed write. A power cut decides the fate of each write that is not stable on its
//! own, so an older write may survive a newer one.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use rand::{Rng, RngExt};
use rangemap::RangeSet;
use serde::{Deserialize, Serialize};

use super::{BLOCK, SECTOR};

static ZEROS: [u8; BLOCK] = [0; BLOCK];

/// What a power cut does to each unflushed write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Cut {
    Keep,
    Drop,
    /// Keeps some of its sectors.
    Tear,
    /// One of the three, drawn for each write.
    #[default]
    Mixed,
}

/// A write that has begun.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct WriteId(u64);

/// The writes that had completed when a flush began.
#[derive(Debug, Clone, Copy)]
pub struct FlushMark(u64);

#[derive(Clone)]
struct Cached {
    /// The place of its write in the order of completion.
    order: u64,
    data: Bytes,
    /// Readable, but no flush will make it stable.
    doomed: bool,
}

/// A sparse disk image with a volatile cache. Clones share their bytes.
#[derive(Clone)]
pub struct Medium {
    size: u64,
    stable: BTreeMap<u64, Bytes>,
    cache: BTreeMap<u64, Vec<Cached>>,
    in_flight: BTreeMap<WriteId, (u64, Vec<Bytes>)>,
    /// The bytes that take space on the host, as in a sparse file.
    allocated: RangeSet<u64>,
    clock: u64,
}

impl Medium {
    /// A blank disk.
    pub fn new(size: u64) -> Self {
        let (stable, cache, in_flight, allocated) = Default::default();
        Self { size, stable, cache, in_flight, allocated, clock: 0 }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Grows or truncates the disk.
    pub fn resize(&mut self, size: u64) {
        self.size = size;
        self.stable.split_off(&size.div_ceil(BLOCK as u64));
        self.cache.split_off(&size.div_ceil(BLOCK as u64));
    }

    /// The block with this number, as a read would see it.
    pub fn block(&self, number: u64) -> &[u8] {
        let cached = self.cache.get(&number).and_then(|versions| versions.last()).map(|version| &version.data);
        cached.or_else(|| self.stable.get(&number)).map_or(&ZEROS, |data| data)
    }

    /// The numbers of the blocks that were written and not discarded, in order.
    pub fn written(&self) -> Vec<u64> {
        let mut numbers: Vec<u64> = self.stable.keys().chain(self.cache.keys()).copied().collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    /// Reads at any offset and length.
    pub fn read(&self, offset: u64, length: usize) -> Bytes {
        let mut out = Vec::with_capacity(length);
        while out.len() < length {
            let at = offset + out.len() as u64;
            let rest = &self.block(at / BLOCK as u64)[(at % BLOCK as u64) as usize..];
            out.extend_from_slice(&rest[..rest.len().min(length - out.len())]);
        }
        out.into()
    }

    /// Changes stable bytes behind the engine's back, at any offset and length.
    pub fn overwrite(&mut self, mut offset: u64, mut data: &[u8]) {
        while !data.is_empty() {
            let (number, start) = (offset / BLOCK as u64, (offset % BLOCK as u64) as usize);
            let length = data.len().min(BLOCK - start);
            let mut block = self.block(number).to_vec();
            block[start..start + length].copy_from_slice(&data[..length]);
            self.cache.remove(&number);
            self.stable.insert(number, block.into());
            offset += length as u64;
            data = &data[length..];
        }
    }

    /// How many of these bytes take space on the host.
    pub fn allocated_bytes(&self, bytes: Range<u64>) -> u64 {
        self.allocated.overlapping(&bytes).map(|run| run.end.min(bytes.end) - run.start.max(bytes.start)).sum()
    }

    pub fn allocate(&mut self, bytes: Range<u64>) {
        if !bytes.is_empty() {
            self.allocated.insert(bytes);
        }
    }

    /// Whole blocks become zeros for good, and take no space.
    pub fn discard(&mut self, bytes: Range<u64>) {
        let numbers = bytes.start / BLOCK as u64..bytes.end / BLOCK as u64;
        self.stable.extract_if(numbers.clone(), |_, _| true).for_each(drop);
        self.cache.extract_if(numbers, |_, _| true).for_each(drop);
        self.allocated.remove(bytes);
    }

    /// Begins a write of whole blocks. Reads do not see it yet, but a power cut may keep it.
    pub fn begin_write(&mut self, offset: u64, buffers: &[Bytes]) -> WriteId {
        self.clock += 1;
        let blocks = into_blocks(buffers);
        self.allocate(offset..offset + (blocks.len() * BLOCK) as u64);
        self.in_flight.insert(WriteId(self.clock), (offset / BLOCK as u64, blocks));
        WriteId(self.clock)
    }

    /// Completes a write, unless a power cut has already decided its fate.
    pub fn finish_write(&mut self, id: WriteId, durable: bool) {
        let Some((first, blocks)) = self.in_flight.remove(&id) else { return };
        self.clock += 1;
        for (number, data) in (first..).zip(blocks) {
            if durable {
                self.cache.remove(&number);
                self.stable.insert(number, data);
            } else {
                self.cache.entry(number).or_default().push(Cached { order: self.clock, data, doomed: false });
            }
        }
    }

    /// Forgets a write that never reached the disk.
    pub fn cancel_write(&mut self, id: WriteId) {
        self.in_flight.remove(&id);
    }

    pub fn begin_flush(&self) -> FlushMark {
        FlushMark(self.clock)
    }

    pub fn finish_flush(&mut self, mark: FlushMark) {
        self.cache.retain(|&number, versions| {
            let newest = versions.iter().rposition(|version| version.order <= mark.0 && !version.doomed);
            if let Some(version) = newest.and_then(|newest| versions.drain(..=newest).next_back()) {
                self.stable.insert(number, version.data);
            }
            !versions.is_empty()
        });
    }

    /// Empties the cache as a failed flush may. Writes in flight go on. Yields the blocks that may have changed.
    pub fn lose_cache(&mut self, cut: Cut, rng: &mut impl Rng) -> Vec<u64> {
        let mut fates = BTreeMap::new();
        let cache = std::mem::take(&mut self.cache);
        let touched = cache.keys().copied().collect();
        for (number, versions) in cache {
            for version in versions {
                let fate = *fates.entry(version.order).or_insert_with(|| match cut {
                    Cut::Mixed => [Cut::Keep, Cut::Drop, Cut::Tear][rng.random_range(0..3)],
                    other => other,
                });
                // A torn write also has whole blocks and absent ones, which a coin for each sector rarely gives.
                let sectors = match fate {
                    Cut::Keep => u8::MAX,
                    Cut::Drop => 0,
                    Cut::Tear | Cut::Mixed => [0, u8::MAX, rng.random(), rng.random()][rng.random_range(0..4)],
                };
                self.keep_sectors(number, version.data, sectors);
            }
        }
        touched
    }

    /// Leaves the unflushed writes readable, yet beyond the reach of later flushes. Linux does this to the page
    /// cache when `fsync` fails.
    pub fn doom_cache(&mut self) {
        self.cache.values_mut().flatten().for_each(|version| version.doomed = true);
    }

    /// Drops the doomed writes to these bytes, as a later write does even if it never reaches its place.
    pub fn forget_doomed(&mut self, bytes: Range<u64>) {
        let blocks = bytes.start / BLOCK as u64..bytes.end.div_ceil(BLOCK as u64);
        self.cache.retain(|number, versions| {
            versions.retain(|version| !(version.doomed && blocks.contains(number)));
            !versions.is_empty()
        });
    }

    /// Decides the fate of every write that is cached or in flight. Yields the blocks that may have changed.
    pub fn power_cut(&mut self, cut: Cut, rng: &mut impl Rng) -> Vec<u64> {
        while let Some(&id) = self.in_flight.keys().next() {
            self.finish_write(id, false);
        }
        self.lose_cache(cut, rng)
    }

    fn keep_sectors(&mut self, number: u64, data: Bytes, sectors: u8) {
        if sectors == u8::MAX {
            self.stable.insert(number, data);
        } else if sectors != 0 {
            let mut block = self.block(number).to_vec();
            for sector in (0..BLOCK / SECTOR).filter(|sector| sectors >> sector & 1 == 1) {
                let bytes = sector * SECTOR..(sector + 1) * SECTOR;
                block[bytes.clone()].copy_from_slice(&data[bytes]);
            }
            self.stable.insert(number, block.into());
        }
    }
}

/// Splits buffers into blocks, copying only if a block spans two of them.
pub(super) fn into_blocks(buffers: &[Bytes]) -> Vec<Bytes> {
    if buffers.len() > 1 && buffers.iter().any(|buffer| !buffer.len().is_multiple_of(BLOCK)) {
        return into_blocks(&[buffers.concat().into()]);
    }
    buffers.iter().flat_map(|buffer| buffer.chunks_exact(BLOCK).map(|block| buffer.slice_ref(block))).collect()
}
