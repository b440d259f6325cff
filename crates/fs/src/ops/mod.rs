//! The operations. Each is one transaction, but for those on more blocks than a batch can hold.

mod acls;
mod attributes;
mod data;
mod names;
mod reclaim;
mod rename;
mod space;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::disk::{Disk, RESERVED_BLOCKS};
use crate::error::intact;
use crate::layout::inode::{Inode, MODE_BITS};
use crate::layout::superblock::Geometry;
use crate::repair::UNFINISHED_REPAIR;
use crate::{Depth, Error, Ino, Kind, Report, Result, SetStat, Space, Stat, Store, Submitted, Time};

/// An open file system.
///
/// Operations become durable in order, so a crash leaves a prefix of them that reaches at least to the last
/// [`sync`](Self::sync). The end of the process alone loses none that has returned. One that fails with
/// [`Error::Store`] may or may not have happened. It checks no permissions, starts no threads and reads no clock but the one it is given.
pub struct FileSystem {
    disk: Disk,
    clock: Box<dyn Fn() -> Time + Send + Sync>,
    holds: FxHashMap<Ino, u64>,
    /// Orphans whose blocks should have been freed by now.
    leftovers: BTreeSet<Ino>,
    inodes_made: u64,
    /// What is wrong with the primary superblock, if the backup is in use.
    superblock_damage: Option<Error>,
}

impl FileSystem {
    /// Opens the file system and, unless the store is read-only, frees the files that were open and unlinked at a
    /// crash.
    pub async fn open(store: impl Store, clock: impl Fn() -> Time + Send + Sync + 'static) -> Result<Self> {
        let read_only = store.is_read_only();
        let (mut disk, superblock_damage) = Disk::open(Arc::new(store), read_only).await?;
        intact!(read_only || !disk.superblock.is_being_repaired, "{UNFINISHED_REPAIR}");
        let root = disk.inode(Ino::ROOT).await?;
        intact!(root.is_dir() && !root.is_orphan(), "the root is not a directory");
        let leftovers = if read_only { BTreeSet::new() } else { disk.orphans().await?.into_iter().collect() };
        let (clock, holds) = (Box::new(clock), FxHashMap::default());
        let mut fs = Self { disk, clock, holds, leftovers, inodes_made: 0, superblock_damage };
        if let Err(error) = fs.catch_up().await {
            tracing::warn!("the space of deleted files cannot be freed yet: {error}");
        }
        Ok(fs)
    }

    pub fn is_read_only(&self) -> bool {
        self.disk.store.is_read_only()
    }

    /// Starts a change, first taking in any growth of the store. Yields the time of the change.
    async fn begin_change(&mut self) -> Result<Time> {
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        self.disk.begin().await?;
        self.disk.take_in_growth().await?;
        Ok((self.clock)())
    }

    async fn directory(&mut self, ino: Ino) -> Result<Inode> {
        Some(self.disk.inode(ino).await?).filter(Inode::is_dir).ok_or(Error::NotDirectory)
    }

    async fn file(&mut self, ino: Ino) -> Result<Inode> {
        let inode = self.disk.inode(ino).await?;
        match inode.stat.kind {
            Kind::File => Ok(inode),
            Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid("not a regular file")),
        }
    }

    /// Puts the inodes and commits.
    async fn commit(&mut self, inodes: &[&Inode]) -> Result<()> {
        for inode in inodes {
            self.disk.put_inode(inode).await?;
        }
        self.disk.commit().await
    }

    pub async fn stat(&mut self, ino: Ino) -> Result<Stat> {
        self.disk.begin().await?;
        Ok(self.disk.inode(ino).await?.stat)
    }

    /// As [`Self::stat`], for a number from a file handle, whose inode may have been freed since.
    pub async fn stat_handle(&mut self, ino: Ino) -> Result<Stat> {
        self.disk.begin().await?;
        if !self.disk.has_inode(ino).await? {
            return Err(Error::Stale);
        }
        let stat = self.disk.inode(ino).await?.stat;
        if stat.links == 0 && !self.holds.contains_key(&ino) { Err(Error::Stale) } else { Ok(stat) }
    }

    /// How many batches it has sent.
    pub(crate) fn changes(&self) -> u64 {
        self.disk.commits
    }

    /// Changes an inode's mode, owner, size and times.
    pub async fn set_stat(&mut self, ino: Ino, changes: SetStat) -> Result<Stat> {
        if [changes.accessed, changes.modified].iter().flatten().any(|time| time.nanos >= 1_000_000_000) {
            return Err(Error::Invalid("a time has too many nanoseconds"));
        }
        let now = self.begin_change().await?;
        let mut inode = match changes.size {
            Some(size) => self.resize(ino, size, now).await?,
            None => self.disk.inode(ino).await?,
        };
        let stat = &mut inode.stat;
        let old_mode = stat.mode;
        stat.mode = changes.mode.unwrap_or(stat.mode) & MODE_BITS;
        stat.owner.uid = changes.uid.unwrap_or(stat.owner.uid);
        stat.owner.gid = changes.gid.unwrap_or(stat.owner.gid);
        stat.accessed = changes.accessed.unwrap_or(stat.accessed);
        stat.modified = changes.modified.unwrap_or(stat.modified);
        stat.changed = now;
        if stat.mode != old_mode {
            self.follow_mode(&mut inode).await?;
        }
        self.commit(&[&inode]).await?;
        if inode.trimming {
            self.tidy(ino).await;
            return self.stat(ino).await;
        }
        Ok(inode.stat)
    }

    pub async fn space(&mut self) -> Result<Space> {
        self.disk.begin().await?;
        let mut superblock = self.disk.superblock;
        let geometry = &mut superblock.geometry;
        geometry.blocks = geometry.blocks.max(Geometry::blocks_of(self.disk.store.size()));
        Ok(Space {
            blocks: geometry.data_blocks(geometry.groups()),
            free_blocks: superblock.free_blocks(),
            available_blocks: superblock.free_blocks().saturating_sub(RESERVED_BLOCKS),
            inodes: superblock.inodes(),
            free_inodes: superblock.inodes().saturating_sub(superblock.used_inodes),
        })
    }

    /// Makes every operation so far durable.
    pub async fn sync(&mut self) -> Result<()> {
        Ok(self.start_sync().await?.await?)
    }

    /// The same as [`sync`](Self::sync), but other operations can go on while the disks work.
    pub(crate) async fn start_sync(&mut self) -> Result<Submitted<()>> {
        if self.is_read_only() {
            return Ok(Box::pin(std::future::ready(Ok(()))));
        }
        Ok(self.disk.store.flush())
    }

    /// The same as [`check`](crate::check()), on a file system that is in use.
    pub async fn check(&mut self, lost: &[Range<u64>], depth: Depth) -> Result<Report> {
        self.disk.begin().await?;
        self.disk.forget();
        crate::check::run(&mut self.disk, self.superblock_damage.as_ref(), lost, depth).await
    }

    /// Releases every hold and syncs.
    pub async fn close(mut self) -> Result<()> {
        self.holds.clear();
        if !self.is_read_only() && self.disk.begin().await.is_ok() {
            // Whatever cannot be freed now is freed at the next opening, and must not stand in the way of the sync.
            for orphan in self.disk.orphans().await.unwrap_or_default() {
                self.tidy(orphan).await;
            }
        }
        self.sync().await
    }
}
