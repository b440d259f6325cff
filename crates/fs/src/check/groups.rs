//! Holds the stored bitmaps, inode tables and counts against what the files imply.

use super::Checker;
use crate::error::intact;
use crate::layout::BLOCK_BYTES;
use crate::layout::group::{Bitmap, empty_header};
use crate::layout::inode::{INODES_PER_BLOCK, slot_bytes};
use crate::layout::superblock::{BACKUP, Group, PRIMARY, Superblock};
use crate::{Error, Result};

const BITMAPS: [(Bitmap, &str); 3] =
    [(Bitmap::Blocks, "blocks"), (Bitmap::Inodes, "inodes"), (Bitmap::Orphans, "orphans")];

/// The bits set in each of [`BITMAPS`], over all groups.
pub(super) type Totals = [u64; 3];

impl Checker<'_> {
    /// Yields the totals, if every header could be read.
    pub(super) async fn check_groups(&mut self) -> Result<Option<Totals>> {
        let (mut totals, mut complete) = (Totals::default(), true);
        for group in (0..self.disk.superblock.open_groups).map(Group) {
            let (subject, stored) = (format!("group {}", group.0), self.disk.header(group).await.map(<[u8]>::to_vec));
            let implied = self.implied.remove(&group).unwrap_or_else(empty_header);
            let Some(stored) = self.note(&subject, stored)? else {
                complete = false;
                continue;
            };
            for ((bitmap, what), total) in BITMAPS.into_iter().zip(&mut totals) {
                let count = |select: fn(u8, u8) -> u8| -> u64 {
                    let bytes = bitmap.of(&stored).iter().zip(bitmap.of(&implied));
                    bytes.map(|(&stored, &implied)| u64::from(select(stored, implied).count_ones())).sum()
                };
                *total += count(|stored, _| stored);
                let (unreached, unmarked) = (count(|stored, implied| stored & !implied), count(|s, i| !s & i));
                if unreached > 0 {
                    self.problem(format!("{subject}: {unreached} {what} are marked, but no name leads to them"));
                }
                if unmarked > 0 {
                    self.problem(format!("{subject}: {unmarked} {what} are in use, but not marked"));
                }
            }
            for first in (0..self.disk.superblock.geometry.group_inodes()).step_by(INODES_PER_BLOCK as usize) {
                let checked = self.check_table_block(group, first, &stored).await;
                self.note(&subject, checked)?;
            }
        }
        Ok(complete.then_some(totals))
    }

    /// A block of the table with no inode in use is never read, so it may hold anything.
    async fn check_table_block(&mut self, group: Group, first: u64, header: &[u8]) -> Result<()> {
        let bits = first..first + INODES_PER_BLOCK;
        if Bitmap::Inodes.find(header, bits.clone(), true).is_none() {
            return Ok(());
        }
        let geometry = self.disk.superblock.geometry;
        let block = self.disk.block(geometry.inode_place(group, first).0).await?;
        for (slot, bit) in bits.enumerate() {
            let occupied = block[slot_bytes(slot)].iter().any(|&byte| byte != 0);
            intact!(occupied == Bitmap::Inodes.get(header, bit), "{} disagrees with its bit", geometry.ino(group, bit));
        }
        Ok(())
    }

    pub(super) async fn check_superblocks(&mut self, totals: Option<Totals>) -> Result<()> {
        let current = self.disk.superblock;
        let counts = [current.used_blocks, current.used_inodes, current.orphans];
        for (((_, what), counted), marked) in BITMAPS.into_iter().zip(counts).zip(totals.unwrap_or(counts)) {
            if counted != marked {
                self.problem(format!("the superblock counts {counted} {what}, but {marked} are marked"));
            }
        }
        let essentials = |superblock: Superblock| (superblock.seed, superblock.geometry, superblock.open_groups);
        for (at, subject) in [(PRIMARY, "the superblock"), (BACKUP, "the backup superblock")] {
            let checked = self.disk.read(at.offset(), BLOCK_BYTES).await.map_err(Error::from);
            let checked = checked.and_then(|block| {
                let stored = Superblock::decode(&block, at);
                intact!(stored.is_ok_and(|stored| essentials(stored) == essentials(current)), "it is wrong");
                Ok(())
            });
            self.note(subject, checked)?;
        }
        Ok(())
    }
}
