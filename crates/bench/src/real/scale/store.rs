//! The contents of a huge disk in two small files, as long as most of its blocks repeat.
//!
//! A block that is one byte throughout is kept as that byte, in the index. So is the parity of such blocks. Any other
//! block, such as a summary or a map page, takes a slot in the second file. Both files are read and written through
//! system calls, so they add nothing to the memory of the process that is being measured.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rangemap::RangeSet;

use crate::PAGE;

const BLOCK: usize = PAGE as usize;
const ENTRY_BYTES: usize = size_of::<u32>();
/// Slots are numbered from here. A lesser entry is the byte that fills its block.
const FIRST_SLOT: u32 = 256;
const DISCARD_STEP_BLOCKS: u64 = 1 << 16;

pub(super) struct Store {
    /// One entry for each block of the disk. It is sparse, and a hole stands for blocks of zeros.
    index: File,
    slots: File,
    free_slots: RangeSet<u32>,
    /// Keeps a discard from reading the index where nothing was written.
    written: RangeSet<u64>,
}

impl Store {
    /// A blank disk. Its files have no names, so they go with it.
    pub fn new(folder: &Path, size_bytes: u64) -> io::Result<Self> {
        let (index, slots) = (tempfile::tempfile_in(folder)?, tempfile::tempfile_in(folder)?);
        index.set_len(size_bytes / PAGE * ENTRY_BYTES as u64)?;
        let free_slots = std::iter::once(FIRST_SLOT..u32::MAX).collect();
        Ok(Self { index, slots, free_slots, written: RangeSet::new() })
    }

    pub fn read(&self, blocks: Range<u64>) -> io::Result<Vec<u8>> {
        let entries = self.entries(&blocks)?;
        let mut bytes = vec![0; entries.len() * BLOCK];
        for (entry, block) in entries.into_iter().zip(bytes.chunks_mut(BLOCK)) {
            match u8::try_from(entry) {
                Ok(byte) => block.fill(byte),
                Err(_) => self.slots.read_exact_at(block, slot_offset(entry))?,
            }
        }
        Ok(bytes)
    }

    /// Writes the buffers end to end. Together they are whole blocks.
    pub fn write(&mut self, first: u64, buffers: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let buffers: Vec<&[u8]> = buffers.iter().map(AsRef::as_ref).collect();
        if buffers.len() > 1 && buffers.iter().any(|buffer| !buffer.len().is_multiple_of(BLOCK)) {
            return self.write(first, &[buffers.concat()]);
        }
        let blocks = buffers.iter().flat_map(|buffer| buffer.chunks_exact(BLOCK));
        let entries = blocks.map(|block| self.keep(block)).collect::<io::Result<Vec<u32>>>()?;
        if !entries.is_empty() {
            self.replace_entries(first, &entries)?;
            self.written.insert(first..first + entries.len() as u64);
        }
        Ok(())
    }

    pub fn discard(&mut self, blocks: Range<u64>) -> io::Result<()> {
        loop {
            let Some(run) = self.written.overlapping(&blocks).next() else { return Ok(()) };
            let start = run.start.max(blocks.start);
            let end = run.end.min(blocks.end).min(start + DISCARD_STEP_BLOCKS);
            if start >= end {
                return Ok(());
            }
            self.replace_entries(start, &vec![0; (end - start) as usize])?;
            self.written.remove(start..end);
        }
    }

    /// Yields the block's entry.
    fn keep(&mut self, block: &[u8]) -> io::Result<u32> {
        if block[1..] == block[..BLOCK - 1] {
            return Ok(block[0].into());
        }
        let slot = self.free_slots.first().ok_or(io::ErrorKind::StorageFull)?.start;
        self.slots.write_all_at(block, slot_offset(slot))?;
        self.free_slots.remove(slot..slot + 1);
        Ok(slot)
    }

    fn entries(&self, blocks: &Range<u64>) -> io::Result<Vec<u32>> {
        let mut bytes = vec![0; (blocks.end - blocks.start) as usize * ENTRY_BYTES];
        self.index.read_exact_at(&mut bytes, blocks.start * ENTRY_BYTES as u64)?;
        Ok(bytes.as_chunks().0.iter().map(|&entry| u32::from_le_bytes(entry)).collect())
    }

    fn replace_entries(&mut self, first: u64, entries: &[u32]) -> io::Result<()> {
        let blocks = first..first + entries.len() as u64;
        if self.written.overlaps(&blocks) {
            for slot in self.entries(&blocks)?.into_iter().filter(|&entry| entry >= FIRST_SLOT) {
                self.free_slots.insert(slot..slot + 1);
            }
        }
        let bytes: Vec<u8> = entries.iter().flat_map(|entry| entry.to_le_bytes()).collect();
        self.index.write_all_at(&bytes, first * ENTRY_BYTES as u64)
    }
}

fn slot_offset(slot: u32) -> u64 {
    u64::from(slot - FIRST_SLOT) * PAGE
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_reads_as_a_plain_disk_does_and_uses_its_slots_again() {
        const BLOCKS: usize = 64;
        let mut store = Store::new(&std::env::temp_dir(), BLOCKS as u64 * PAGE).unwrap();
        let (mut plain, mut rng) = (vec![0; BLOCKS * BLOCK], rand_chacha::ChaCha8Rng::seed_from_u64(1));
        for _ in 0..500 {
            let first = rng.random_range(0..BLOCKS);
            let end = rng.random_range(first + 1..=BLOCKS);
            let bytes = &mut plain[first * BLOCK..end * BLOCK];
            if rng.random_ratio(1, 4) {
                bytes.fill(0);
                store.discard(first as u64..end as u64).unwrap();
            } else {
                for block in bytes.chunks_mut(BLOCK) {
                    block.fill(rng.random());
                    block[[0, 9, BLOCK - 1][rng.random_range(0..3)]] ^= u8::from(rng.random::<bool>());
                }
                let (head, tail) = bytes.split_at([100, BLOCK][rng.random_range(0..2)]);
                store.write(first as u64, &[head, tail]).unwrap();
            }
            assert!(store.read(0..BLOCKS as u64).unwrap() == plain);
        }
        assert!(store.slots.metadata().unwrap().len() <= 2 * BLOCKS as u64 * PAGE);
    }

    #[test]
    fn repeated_blocks_take_no_slot() {
        let mut store = Store::new(&std::env::temp_dir(), 1 << 40).unwrap();
        store.write(1 << 27, &[[7; BLOCK], [255; BLOCK]]).unwrap();
        assert_eq!(store.slots.metadata().unwrap().len(), 0);
    }
}
