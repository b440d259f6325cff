//! Frees the blocks of deleted and truncated files, which may take many batches.
//!
//! The batch that deletes or truncates also marks the inode as an orphan, and the batch that frees its last block
//! clears the mark. A crash in between leaves the rest to the next opening.

use super::FileSystem;
use crate::layout::inode::Inode;
use crate::layout::record::{EXTENTS, Key};
use crate::{Ino, Result};

impl FileSystem {
    /// Keeps the inode alive after its last name has gone, as an open file does.
    pub fn hold(&mut self, ino: Ino) {
        *self.holds.entry(ino).or_default() += 1;
    }

    /// Gives up holds. With the last, an inode that has no name is freed.
    pub async fn release(&mut self, ino: Ino, holds: u64) -> Result<()> {
        let Some(count) = self.holds.get_mut(&ino) else { return Ok(()) };
        *count = count.saturating_sub(holds);
        if *count > 0 {
            return Ok(());
        }
        self.holds.remove(&ino);
        self.reclaim_or_remember(ino).await
    }

    /// Whether some deleted or truncated file has yet to be freed.
    pub(crate) fn has_orphans(&self) -> bool {
        self.disk.superblock.orphans > 0
    }

    /// Does what a refusing store has put off: frees what should be free.
    pub async fn catch_up(&mut self) -> Result<()> {
        while let Some(ino) = self.leftovers.pop_first() {
            match self.reclaim_or_remember(ino).await {
                Err(error) if !error.is_damage() => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Reclaims after an operation that has already taken effect, and so must not fail.
    pub(super) async fn tidy(&mut self, ino: Ino) {
        if let Err(error) = self.reclaim_or_remember(ino).await {
            tracing::warn!("the space of {ino} cannot be freed: {error}");
        }
    }

    /// A regular file with no old data past its end, at the start of a change.
    pub(super) async fn trimmed_file(&mut self, ino: Ino) -> Result<Inode> {
        let inode = self.file(ino).await?;
        if !inode.trimming {
            return Ok(inode);
        }
        self.reclaim(ino).await?;
        self.disk.begin().await?;
        self.file(ino).await
    }

    async fn reclaim_or_remember(&mut self, ino: Ino) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        let result = self.reclaim(ino).await;
        if result.as_ref().is_err_and(|error| !error.is_damage()) {
            self.leftovers.insert(ino);
        }
        result
    }

    async fn reclaim(&mut self, ino: Ino) -> Result<()> {
        self.disk.begin().await?;
        self.disk.set_deleting();
        let mut inode = self.disk.inode(ino).await?;
        if inode.stat.links == 0 && !self.holds.contains_key(&ino) {
            while !self.empty(&mut inode).await? {
                self.commit(&[&inode]).await?;
            }
            self.disk.free_inode(ino).await?;
            return self.disk.commit().await;
        }
        while inode.trimming {
            self.trim(&mut inode).await?;
            self.commit(&[&inode]).await?;
        }
        Ok(())
    }

    /// Removes records for as long as the transaction has room. Yields whether none is left.
    async fn empty(&mut self, inode: &mut Inode) -> Result<bool> {
        if !self.disk.unmap(inode, 0..EXTENTS.end.0).await? {
            return Ok(false);
        }
        while let Some((key, _)) = self.disk.first(inode, EXTENTS.end..Key::END).await? {
            if self.disk.room() == 0 {
                return Ok(false);
            }
            self.disk.remove_record(inode, key).await?;
        }
        Ok(true)
    }
}
