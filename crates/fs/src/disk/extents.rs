//! Maps the blocks of a file to those of the volume.

use std::ops::Range;

use super::Disk;
use crate::Result;
use crate::layout::inode::Inode;
use crate::layout::record::{EXTENTS, Extent, Key};

impl Disk {
    /// The whole extent that holds the block, or else the next one.
    async fn extent_from(&mut self, inode: &Inode, block: u64) -> Result<Option<Extent>> {
        let record = self.first(inode, Key(block)..EXTENTS.end).await?;
        record.map(|(key, value)| Extent::decode(key, &value, inode.ino(), &self.superblock)).transpose()
    }

    /// The first stretch of `blocks` that is not a hole.
    pub async fn first_mapped(&mut self, inode: &Inode, blocks: Range<u64>) -> Result<Option<Extent>> {
        if blocks.is_empty() {
            return Ok(None);
        }
        Ok(self.extent_from(inode, blocks.start).await?.and_then(|extent| extent.clip(blocks)))
    }

    /// The extent with which `blocks` begins, and whether it had to be made. A new one holds whatever was there.
    pub async fn map(&mut self, inode: &mut Inode, blocks: Range<u64>) -> Result<(Extent, bool)> {
        let hole_end = match self.first_mapped(inode, blocks.clone()).await? {
            Some(extent) if extent.first == blocks.start => return Ok((extent, false)),
            Some(extent) => extent.first,
            None => blocks.end,
        };
        let previous = match blocks.start.checked_sub(1) {
            Some(block) => self.extent_from(inode, block).await?.filter(|extent| extent.end() == blocks.start),
            None => None,
        };
        let run = self.take_blocks(inode, previous.map(|extent| extent.run.end()), hole_end - blocks.start).await?;
        let new = Extent { first: blocks.start, run };
        let mut stored = new;
        if let Some(previous) = previous.filter(|previous| previous.run.end() == run.start) {
            self.remove_record(inode, previous.key()).await?;
            stored = previous;
            stored.run.blocks += run.blocks;
        }
        self.put_record(inode, stored.key(), &stored.encode()).await?;
        Ok((new, true))
    }

    /// Frees `blocks` from the front for as long as the transaction has room. Yields whether all are now free.
    pub async fn unmap(&mut self, inode: &mut Inode, blocks: Range<u64>) -> Result<bool> {
        while let Some(extent) = self.extent_from(inode, blocks.start).await? {
            let Some(doomed) = extent.clip(blocks.clone()) else { break };
            if self.room() == 0 {
                return Ok(false);
            }
            self.remove_record(inode, extent.key()).await?;
            self.free_blocks(inode, doomed.run).await?;
            for kept in [extent.clip(0..blocks.start), extent.clip(blocks.end..u64::MAX)].into_iter().flatten() {
                self.put_record(inode, kept.key(), &kept.encode()).await?;
            }
        }
        Ok(true)
    }
}
