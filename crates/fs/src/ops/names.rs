//! Looks up, makes and removes names.

use twox_hash::XxHash3_64;

use super::FileSystem;
use crate::error::intact;
use crate::layout::inode::{Inode, SET_GROUP};
use crate::layout::record::TARGET;
use crate::{Entry, Error, Ino, Kind, MAX_TARGET_BYTES, New, NewMode, Owner, Result, Stat, Time};

const MAX_LINKS: u32 = 65_000;

impl FileSystem {
    pub async fn lookup(&mut self, dir: Ino, name: &[u8]) -> Result<Stat> {
        self.disk.begin().await?;
        let dir = self.directory(dir).await?;
        Ok(self.disk.child(&dir, name).await?.ok_or(Error::NotFound)?.1.stat)
    }

    /// The directory that holds a directory. The root holds itself.
    pub async fn parent(&mut self, dir: Ino) -> Result<Ino> {
        self.disk.begin().await?;
        Ok(self.directory(dir).await?.parent)
    }

    /// Up to `limit` entries after the cookie `after` (0 at first), without `.` and `..`. An entry that stays in the
    /// directory throughout a listing appears in it exactly once.
    pub async fn read_dir(&mut self, dir: Ino, after: u64, limit: usize) -> Result<Vec<Entry>> {
        self.disk.begin().await?;
        let dir = self.directory(dir).await?;
        self.disk.entries(&dir, after, limit).await
    }

    pub async fn read_link(&mut self, ino: Ino) -> Result<Vec<u8>> {
        self.disk.begin().await?;
        let inode = self.disk.inode(ino).await?;
        if inode.stat.kind != Kind::Symlink {
            return Err(Error::Invalid("not a symbolic link"));
        }
        let target = self.disk.pieces(&inode, TARGET.start).await?;
        intact!(target.len() as u64 == inode.stat.size, "the target of {ino} has the wrong length");
        Ok(target)
    }

    /// In a set-group-id directory the new inode takes the directory's group, and a new directory that bit too.
    pub async fn create(
        &mut self,
        dir: Ino,
        name: &[u8],
        new: New<'_>,
        mode: impl Into<NewMode>,
        owner: Owner,
    ) -> Result<Stat> {
        let now = self.begin_change().await?;
        let mut dir = self.live_directory(dir).await?;
        if self.disk.entry(&dir, name).await?.is_some() {
            return Err(Error::Exists);
        }
        let inode = self.new_inode(&dir, new, mode.into(), owner, now).await?;
        self.disk.add_entry(&mut dir, name, &inode).await?;
        dir.touch(now);
        self.commit(&[&dir, &inode]).await?;
        Ok(inode.stat)
    }

    /// Makes a file with no name, which the caller must [`hold`](Self::hold). It can be given one with
    /// [`link`](Self::link).
    pub async fn create_unnamed(&mut self, dir: Ino, mode: impl Into<NewMode>, owner: Owner) -> Result<Stat> {
        let now = self.begin_change().await?;
        let dir = self.directory(dir).await?;
        let mut inode = self.new_inode(&dir, New::File, mode.into(), owner, now).await?;
        inode.stat.links = 0;
        self.commit(&[&inode]).await?;
        Ok(inode.stat)
    }

    pub(super) async fn new_inode(
        &mut self,
        dir: &Inode,
        new: New<'_>,
        mode: NewMode,
        owner: Owner,
        now: Time,
    ) -> Result<Inode> {
        let (kind, device) = match new {
            New::File => (Kind::File, 0),
            New::Directory => (Kind::Directory, 0),
            New::Symlink([]) => return Err(Error::NotFound),
            New::Symlink(target) if target.len() > MAX_TARGET_BYTES => return Err(Error::NameTooLong),
            New::Symlink(_) => (Kind::Symlink, 0),
            New::Fifo => (Kind::Fifo, 0),
            New::Socket => (Kind::Socket, 0),
            New::CharDevice(device) => (Kind::CharDevice, device),
            New::BlockDevice(device) => (Kind::BlockDevice, device),
        };
        let mut inode = Inode::new(self.disk.take_inode().await?, kind, mode.mode, owner, now);
        (inode.parent, inode.stat.device) = (dir.ino(), device);
        // A stored count would give the same numbers again after a rollback or a power cut.
        self.inodes_made += 1;
        let unique = [now.seconds as u64, now.nanos.into(), self.inodes_made].map(u64::to_le_bytes);
        let hash = XxHash3_64::oneshot_with_seed(self.disk.superblock.seed, unique.as_flattened());
        inode.stat.generation = (hash as u32).max(1);
        self.inherit(dir, &mut inode, mode.umask).await?;
        if dir.stat.mode & SET_GROUP != 0 {
            inode.stat.owner.gid = dir.stat.owner.gid;
            inode.stat.mode |= if inode.is_dir() { SET_GROUP } else { 0 };
        }
        if let New::Symlink(target) = new {
            inode.stat.size = target.len() as u64;
            self.disk.put_pieces(&mut inode, TARGET.start, target).await?;
        }
        Ok(inode)
    }

    /// Gives an inode another name.
    pub async fn link(&mut self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Stat> {
        let now = self.begin_change().await?;
        let (mut dir, mut inode) = (self.live_directory(dir).await?, self.disk.inode(ino).await?);
        if inode.is_dir() {
            return Err(Error::DirectoryLink);
        } else if inode.stat.links >= MAX_LINKS {
            return Err(Error::TooManyLinks);
        } else if inode.stat.links == 0 && !self.holds.contains_key(&ino) {
            return Err(Error::NotFound);
        }
        self.disk.add_entry(&mut dir, name, &inode).await?;
        inode.stat.links += 1;
        inode.stat.changed = now;
        dir.touch(now);
        self.commit(&[&dir, &inode]).await?;
        Ok(inode.stat)
    }

    /// Removes a name of anything but a directory.
    pub async fn unlink(&mut self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, false).await
    }

    /// Removes an empty directory.
    pub async fn remove_dir(&mut self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, true).await
    }

    async fn remove(&mut self, dir: Ino, name: &[u8], is_dir: bool) -> Result<()> {
        let now = self.begin_change().await?;
        self.disk.set_deleting();
        let mut dir = self.directory(dir).await?;
        let (entry, mut inode) = self.disk.child(&dir, name).await?.ok_or(Error::NotFound)?;
        drop_link(&mut inode, is_dir, now)?;
        self.disk.remove_entry(&mut dir, &entry).await?;
        dir.touch(now);
        self.commit(&[&dir, &inode]).await?;
        self.tidy(inode.ino()).await;
        Ok(())
    }

    /// A directory that has not been removed, and so can take new names.
    pub(super) async fn live_directory(&mut self, ino: Ino) -> Result<Inode> {
        Some(self.directory(ino).await?).filter(|dir| dir.stat.links > 0).ok_or(Error::NotFound)
    }
}

/// Counts the loss of a name by an inode that must be an empty directory if `is_dir`, and otherwise no directory.
pub(super) fn drop_link(inode: &mut Inode, is_dir: bool, now: Time) -> Result<()> {
    inode.stat.links = match (is_dir, inode.is_dir()) {
        (true, false) => return Err(Error::NotDirectory),
        (false, true) => return Err(Error::IsDirectory),
        (true, true) if inode.stat.size > 0 => return Err(Error::NotEmpty),
        (true, true) => 0,
        (false, false) => inode.stat.links - 1,
    };
    inode.stat.changed = now;
    Ok(())
}
