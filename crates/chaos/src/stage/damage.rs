//! Damage to what is already on a disk.

use std::ops::Range;

use holdfast_cluster::{MAP_PAGE_MAGIC, Regions};
use holdfast_device::sim::{BLOCK, Medium};
use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use super::Stage;
use crate::scenario::Region;

const BLOCK_BYTES: u64 = BLOCK as u64;

/// Nothing, if the disk has no label left to say where the region lies.
fn ranges(medium: &Medium, region: Region) -> Vec<Range<u64>> {
    let last = (medium.size() / BLOCK_BYTES).saturating_sub(1);
    let regions = [0, last].into_iter().find_map(|number| Regions::of_member(medium.block(number)));
    match (region, regions) {
        (Region::All, _) => std::iter::once(0..medium.size()).collect(),
        (Region::Labels, Some(regions)) => regions.labels.into(),
        (Region::Roots, Some(regions)) => regions.roots.into(),
        (Region::Log, Some(regions)) => vec![regions.log],
        (Region::Map | Region::Data, Some(regions)) => vec![regions.slabs],
        (_, None) => Vec::new(),
    }
}

/// Blocks that were never written, or hold only zeros, are not worth a fault.
fn victims(medium: &Medium, region: Region) -> Vec<u64> {
    let ranges = ranges(medium, region);
    let mut numbers = medium.written();
    numbers.retain(|&number| {
        let block = medium.block(number);
        let right_kind = match region {
            Region::Map => block.starts_with(&MAP_PAGE_MAGIC),
            Region::Data => !block.starts_with(&MAP_PAGE_MAGIC),
            _ => true,
        };
        right_kind
            && ranges.iter().any(|range| range.contains(&(number * BLOCK_BYTES)))
            && block.iter().any(|&byte| byte != 0)
    });
    numbers
}

/// Flips a byte, or fills the block with zeros or noise. The byte is not in any padding at the block's end.
fn spoil(medium: &mut Medium, number: u64, rng: &mut impl Rng) {
    let mut block = medium.block(number).to_vec();
    let used = block.iter().rposition(|&byte| byte != 0).unwrap_or(0);
    match rng.random_range(0..4) {
        0 => block.fill(0),
        1 => rng.fill_bytes(&mut block),
        _ => block[rng.random_range(0..=used)] ^= rng.random_range(1..=u8::MAX),
    }
    medium.overwrite(number * BLOCK_BYTES, &block);
}

impl Stage {
    /// The bytes of a disk that a region covers.
    pub fn ranges(&self, disk: &str, region: Region) -> Vec<Range<u64>> {
        self.rack.with_medium(disk, |medium| ranges(medium, region)).unwrap_or_default()
    }

    /// `None` unless the disk's first label is whole.
    pub fn slab_bytes(&self, disk: &str) -> Option<u64> {
        self.rack.with_medium(disk, |medium| Some(Regions::of_member(medium.block(0))?.slab_bytes)).flatten()
    }

    /// How many levels the deepest map had that has left a page on this disk. Parity can pass for a page.
    #[cfg(test)]
    pub fn map_levels(&self, disk: &str) -> u8 {
        const LEVEL_OFFSET: usize = 4;
        let highest = |medium: &mut Medium| {
            victims(medium, Region::Map).into_iter().map(|number| medium.block(number)[LEVEL_OFFSET] + 1).max()
        };
        self.rack.with_medium(disk, highest).flatten().unwrap_or(0)
    }

    /// Spoils `count` blocks of a region, or all of them, and yields how many there were.
    pub fn damage(&self, disk: &str, region: Region, count: Option<u64>) -> std::io::Result<u64> {
        let rng = &mut *self.rng.borrow_mut();
        let spoiled = self.rack.with_medium(disk, |medium| {
            let mut numbers = victims(medium, region);
            numbers.shuffle(rng);
            numbers.truncate(count.map_or(usize::MAX, |count| count as usize));
            numbers.iter().for_each(|&number| spoil(medium, number, rng));
            numbers
        });
        let spoiled = spoiled.unwrap_or_default();
        if let Some(files) = &self.files {
            files.copy_out(disk, spoiled.iter().copied())?;
        }
        Ok(spoiled.len() as u64)
    }
}
