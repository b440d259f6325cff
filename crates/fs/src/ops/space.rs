//! Truncates files, sets space aside in them and punches holes.

use std::ops::Range;

use super::FileSystem;
use super::data::end_of;
use crate::disk::RESERVED_BLOCKS;
use crate::layout::inode::Inode;
use crate::layout::{BLOCK, BLOCK_BYTES};
use crate::{Error, Ino, MAX_FILE_BYTES, Result, Time};

impl FileSystem {
    /// Changes a file's size in the open transaction. If that cannot free all it should, the file is left marked.
    pub(super) async fn resize(&mut self, ino: Ino, size: u64, now: Time) -> Result<Inode> {
        end_of(size, 0)?;
        let mut inode = self.trimmed_file(ino).await?;
        let old_size = std::mem::replace(&mut inode.stat.size, size);
        if size <= old_size {
            self.disk.set_deleting();
            self.zero_within_block(&inode, size..old_size.min(size.next_multiple_of(BLOCK))).await?;
            self.trim(&mut inode).await?;
        }
        inode.touch(now);
        Ok(inode)
    }

    /// Frees as many of the blocks past the end as the transaction has room for.
    pub(super) async fn trim(&mut self, inode: &mut Inode) -> Result<()> {
        let past_end = inode.stat.size.div_ceil(BLOCK)..MAX_FILE_BYTES / BLOCK;
        inode.trimming = !self.disk.unmap(inode, past_end).await?;
        Ok(())
    }

    /// Gives blocks to the holes in a range. They read as zeros, and take no space in the pool until written.
    pub async fn allocate(&mut self, ino: Ino, offset: u64, length: u64, keep_size: bool) -> Result<()> {
        let end = end_of(offset, length)?;
        if length == 0 {
            return Err(Error::Invalid("the range is empty"));
        }
        let now = self.begin_change().await?;
        let mut inode = self.trimmed_file(ino).await?;
        let mut blocks = offset / BLOCK..end.div_ceil(BLOCK);
        if self.holes(&inode, blocks.clone()).await?
            > self.disk.superblock.free_blocks().saturating_sub(RESERVED_BLOCKS)
        {
            return Err(Error::Full);
        }
        while !blocks.is_empty() {
            if self.disk.room() == 0 {
                self.commit(&[&inode]).await?;
            }
            let (extent, fresh) = self.disk.map(&mut inode, blocks.clone()).await?;
            if fresh {
                self.disk.zero(extent.run);
            }
            blocks.start = extent.end();
        }
        if !keep_size && end > inode.stat.size {
            (inode.stat.size, inode.stat.modified) = (end, now);
        }
        inode.stat.changed = now;
        self.commit(&[&inode]).await
    }

    async fn holes(&mut self, inode: &Inode, mut blocks: Range<u64>) -> Result<u64> {
        let mut holes = blocks.end - blocks.start;
        while let Some(extent) = self.disk.first_mapped(inode, blocks.clone()).await? {
            holes -= extent.run.blocks;
            blocks.start = extent.end();
        }
        Ok(holes)
    }

    /// Makes a range read as zeros and frees its whole blocks. The size stays.
    pub async fn punch_hole(&mut self, ino: Ino, offset: u64, length: u64) -> Result<()> {
        let end = offset.saturating_add(length).min(MAX_FILE_BYTES);
        let offset = offset.min(end);
        let now = self.begin_change().await?;
        let mut inode = self.trimmed_file(ino).await?;
        self.disk.set_deleting();
        inode.touch(now);
        let head_end = offset.next_multiple_of(BLOCK).min(end);
        let tail_start = (end - end % BLOCK).max(head_end);
        self.zero_within_block(&inode, offset..head_end).await?;
        self.zero_within_block(&inode, tail_start..end).await?;
        loop {
            let done = self.disk.unmap(&mut inode, head_end / BLOCK..tail_start / BLOCK).await?;
            self.commit(&[&inode]).await?;
            if done {
                return Ok(());
            }
        }
    }

    async fn zero_within_block(&mut self, inode: &Inode, bytes: Range<u64>) -> Result<()> {
        let block = bytes.start / BLOCK;
        if !bytes.is_empty()
            && let Some(extent) = self.disk.first_mapped(inode, block..block + 1).await?
        {
            let zeros = &[0; BLOCK_BYTES][..(bytes.end - bytes.start) as usize];
            self.disk.write_data(extent.run.start, (bytes.start % BLOCK) as usize, zeros, false).await?;
        }
        Ok(())
    }
}
