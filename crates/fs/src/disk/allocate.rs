//! Finds, takes and frees blocks in the groups' bitmaps.

use std::ops::Range;

use super::Disk;
use crate::error::intact;
use crate::layout::group::{Bitmap, empty_header, is_header};
use crate::layout::inode::Inode;
use crate::layout::superblock::{Cursor, Group};
use crate::layout::{BlockNo, Run};
use crate::{Error, Result};

/// Blocks that only a deletion may take: punching a hole in an extent makes two, which can split a node.
pub const RESERVED_BLOCKS: u64 = 16;

impl Disk {
    pub async fn header(&mut self, group: Group) -> Result<&[u8]> {
        let header = self.block(self.superblock.geometry.header(group)).await?;
        intact!(is_header(header), "the header of group {} is missing", group.0);
        Ok(header)
    }

    pub(super) async fn flip(&mut self, group: Group, bitmap: Bitmap, bits: Range<u64>, value: bool) -> Result<()> {
        self.header(group).await?;
        let header = self.block_mut(self.superblock.geometry.header(group)).await?;
        intact!(bitmap.flip(header, bits, value), "a bitmap of group {} disagrees with the files", group.0);
        Ok(())
    }

    pub fn open_group(&mut self) {
        self.put_block(self.superblock.geometry.header(Group(self.superblock.open_groups)), empty_header());
        self.superblock.open_groups += 1;
    }

    /// The next clear bit from the cursor on. Past the last open group the search starts over if a quarter of the
    /// open space is free, and otherwise opens a group. It passes over groups whose header is damaged.
    pub(super) async fn find_clear(&mut self, bitmap: Bitmap, mut cursor: Cursor) -> Result<Cursor> {
        let (geometry, open) = (self.superblock.geometry, self.superblock.open_groups);
        let bits_of = |group| match bitmap {
            Bitmap::Blocks => geometry.data_bits(group),
            _ => 0..geometry.group_inodes(),
        };
        let (used, capacity) = match bitmap {
            Bitmap::Blocks => (self.superblock.used_blocks, geometry.data_blocks(open)),
            _ => (self.superblock.used_inodes, open * geometry.group_inodes()),
        };
        let can_open = open < geometry.groups();
        for _ in 0..=open {
            let bits = bits_of(cursor.group);
            match self.header(cursor.group).await {
                Ok(header) => {
                    if let Some(bit) = bitmap.find(header, bits.start.max(cursor.bit)..bits.end, false) {
                        return Ok(Cursor { bit, ..cursor });
                    }
                }
                Err(error) if error.is_damage() => {}
                Err(error) => return Err(error),
            }
            cursor = Cursor { group: Group((cursor.group.0 + 1) % open), bit: 0 };
            if cursor.group.0 == 0 && can_open && used > capacity / 4 * 3 {
                break;
            }
        }
        intact!(can_open, "the space that is counted as free cannot be found");
        self.open_group();
        Ok(Cursor { group: Group(open), bit: bits_of(Group(open)).start })
    }

    /// Takes between one and `wanted` consecutive blocks for the inode, from `goal` on if that is free.
    pub(super) async fn take_blocks(&mut self, inode: &mut Inode, goal: Option<BlockNo>, wanted: u64) -> Result<Run> {
        let reserve = if self.transaction.deleting { 0 } else { RESERVED_BLOCKS };
        let wanted = wanted.min(self.superblock.free_blocks().saturating_sub(reserve));
        if wanted == 0 {
            return Err(Error::Full);
        }
        let Cursor { group, bit } = match goal.and_then(|goal| self.superblock.locate(Run::one(goal))) {
            Some((group, bit)) if self.header(group).await.is_ok_and(|header| !Bitmap::Blocks.get(header, bit)) => {
                Cursor { group, bit }
            }
            _ => self.find_clear(Bitmap::Blocks, self.superblock.next_block).await?,
        };
        let geometry = self.superblock.geometry;
        let limit = geometry.data_bits(group).end.min(bit + wanted);
        let end = Bitmap::Blocks.find(self.header(group).await?, bit..limit, true).unwrap_or(limit);
        self.flip(group, Bitmap::Blocks, bit..end, true).await?;
        let run = Run { start: geometry.header(group).plus(bit), blocks: end - bit };
        if goal != Some(run.start) {
            self.superblock.next_block = Cursor { group, bit: end };
        }
        self.superblock.used_blocks += run.blocks;
        inode.stat.blocks += run.blocks;
        Ok(run)
    }

    pub(super) async fn free_blocks(&mut self, inode: &mut Inode, run: Run) -> Result<()> {
        let counted = run.blocks <= inode.stat.blocks.min(self.superblock.used_blocks);
        let Some((group, bit)) = self.superblock.locate(run).filter(|_| counted) else {
            return Err(Error::Damaged(format!("{} holds blocks that are not counted", inode.ino())));
        };
        self.flip(group, Bitmap::Blocks, bit..bit + run.blocks, false).await?;
        self.superblock.used_blocks -= run.blocks;
        inode.stat.blocks -= run.blocks;
        self.zero(run);
        Ok(())
    }
}
