//! Moves and swaps names.

use super::FileSystem;
use super::names::drop_link;
use crate::error::intact;
use crate::layout::inode::Inode;
use crate::{Error, Ino, New, Owner, Rename, Result};

impl FileSystem {
    pub async fn rename(&mut self, from_dir: Ino, from: &[u8], to_dir: Ino, to: &[u8], how: Rename) -> Result<()> {
        self.rename_leaving((from_dir, from), (to_dir, to), how, None).await
    }

    /// With `whiteout`, the old name is left to a character device 0, 0 of that owner, as overlayfs needs.
    pub async fn rename_leaving(
        &mut self,
        (from_dir, from): (Ino, &[u8]),
        (to_dir, to): (Ino, &[u8]),
        how: Rename,
        whiteout: Option<Owner>,
    ) -> Result<()> {
        if how == Rename::Exchange && whiteout.is_some() {
            return Err(Error::Invalid("an exchange leaves no name for a whiteout"));
        }
        let now = self.begin_change().await?;
        let (mut source_dir, target_dir) = (self.directory(from_dir).await?, self.live_directory(to_dir).await?);
        let (source_entry, mut source) = self.disk.child(&source_dir, from).await?.ok_or(Error::NotFound)?;
        let mut target = self.disk.child(&target_dir, to).await?;
        match (&target, how) {
            (None, Rename::Exchange) => return Err(Error::NotFound),
            (Some(_), Rename::NoReplace) => return Err(Error::Exists),
            (Some((_, target)), _) if target.ino() == source.ino() => return Ok(()),
            _ => {}
        }
        self.reparent(&mut source, to_dir).await?;
        source.stat.changed = now;

        match &mut target {
            Some((_, target)) if how == Rename::Exchange => {
                self.reparent(target, from_dir).await?;
                target.stat.changed = now;
                self.disk.redirect_entry(&mut source_dir, &source_entry, target).await?;
            }
            Some((_, target)) => {
                drop_link(target, source.is_dir(), now)?;
                if whiteout.is_none() {
                    self.disk.set_deleting();
                }
                self.disk.remove_entry(&mut source_dir, &source_entry).await?;
            }
            None => self.disk.remove_entry(&mut source_dir, &source_entry).await?,
        }
        if let Some(owner) = whiteout {
            let whiteout = self.new_inode(&source_dir, New::CharDevice(0), 0.into(), owner, now).await?;
            self.disk.add_entry(&mut source_dir, from, &whiteout).await?;
            self.disk.put_inode(&whiteout).await?;
        }
        source_dir.touch(now);
        self.disk.put_inode(&source_dir).await?;

        // Loaded again, because it may be the directory that has just changed.
        let mut target_dir = self.disk.inode(to_dir).await?;
        match &target {
            Some((entry, target)) => {
                self.disk.redirect_entry(&mut target_dir, entry, &source).await?;
                self.disk.put_inode(target).await?;
            }
            None => self.disk.add_entry(&mut target_dir, to, &source).await?,
        }
        target_dir.touch(now);
        self.commit(&[&target_dir, &source]).await?;
        if let Some((entry, _)) = target {
            self.tidy(entry.ino).await;
        }
        Ok(())
    }

    /// Points a directory at its new parent, unless that lies inside it.
    async fn reparent(&mut self, inode: &mut Inode, parent: Ino) -> Result<()> {
        if !inode.is_dir() || inode.parent == parent {
            return Ok(());
        }
        let (mut ancestor, mut depth) = (parent, 0);
        while ancestor != Ino::ROOT {
            if ancestor == inode.ino() {
                return Err(Error::Invalid("a directory cannot be moved into itself"));
            }
            depth += 1;
            intact!(depth <= self.disk.superblock.used_inodes, "{parent} is its own ancestor");
            ancestor = self.disk.inode(ancestor).await?.parent;
        }
        inode.parent = parent;
        Ok(())
    }
}
