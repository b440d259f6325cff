//! Turns each of the kernel's requests into one operation.
//!
//! The kernel checks permissions and keeps locks. It is not asked to cache writes, so a write that has returned is in
//! the volume and in its next snapshot. Opening and closing are not reported: an inode is held from each lookup until
//! the kernel forgets it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, FopenFlags, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner,
    RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::convert::{self, without_privileges};
use super::dispatch::Dispatch;
use crate::{Entry, Error, Expect, FileSystem, Ino, Kind, New, Rename, Result, SetStat, Stat};

/// As many as fit in the page that the kernel asks for at a time.
const ENTRIES_AT_ONCE: usize = 128;
/// Other attributes, such as access control lists, would have a meaning that is not enforced.
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

pub struct Adapter {
    pub dispatch: Dispatch,
    pub max_write_bytes: usize,
    /// The kernel can open files and directories without asking.
    pub opens_alone: bool,
}

impl Adapter {
    fn reply_open(&self, reply: ReplyOpen) {
        match self.opens_alone {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
        }
    }
}

/// Holds an inode that is about to be made known to the kernel.
fn introduce(stat: Stat, fs: &mut FileSystem) -> Stat {
    fs.hold(stat.ino);
    stat
}

async fn make(fs: &mut FileSystem, dir: INodeNo, name: &[u8], new: New<'_>, mode: u32, owner: Owner) -> Result<Stat> {
    Ok(introduce(fs.create(Ino(dir.0), name, new, mode as u16, convert::owner(owner)).await?, fs))
}

/// Comes before a change to a file's contents by an unprivileged user.
async fn drop_privileges(fs: &mut FileSystem, ino: Ino) -> Result<()> {
    let mode = fs.stat(ino).await?.mode;
    if mode != without_privileges(mode) {
        fs.set_stat(ino, SetStat { mode: Some(without_privileges(mode)), ..SetStat::default() }).await?;
    }
    Ok(())
}

fn supported(name: &[u8]) -> Result<&[u8]> {
    NAMESPACES.iter().any(|namespace| name.starts_with(namespace)).then_some(name).ok_or(Error::Unsupported)
}

// The trait fixes the long lists of arguments. Packing them keeps each request readable at a glance.
#[rustfmt::skip]
impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Each is a gain in speed where the kernel has it, and no loss where it has not.
        let _ = config.set_max_write(self.max_write_bytes as u32);
        let _ = config.set_max_background(64);
        let _ = config.add_capabilities(InitFlags::FUSE_CACHE_SYMLINKS);
        // Spares a request before each write. Set-id bits are then cleared here. The kernel goes on removing a file's
        // capabilities, and what it remembers of their absence stays true because only it can set them.
        let _ = config.add_capabilities(InitFlags::FUSE_HANDLE_KILLPRIV_V2);
        self.opens_alone =
            config.add_capabilities(InitFlags::FUSE_NO_OPEN_SUPPORT | InitFlags::FUSE_NO_OPENDIR_SUPPORT).is_ok();
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.dispatch.serve(reply, async |fs| match fs.lookup(Ino(dir.0), name.as_bytes()).await {
            Err(Error::NotFound) => Ok(None),
            found => Ok(Some(introduce(found?, fs))),
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.dispatch.forget(Ino(ino.0), lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.dispatch.serve(reply, async |fs| fs.stat(Ino(ino.0)).await);
    }

    fn setattr(
        &self, _: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>, size: Option<u64>,
        accessed: Option<TimeOrNow>, modified: Option<TimeOrNow>, _: Option<SystemTime>, _: Option<FileHandle>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>,
        unprivileged: bool, reply: ReplyAttr,
    ) {
        let (ino, mode) = (Ino(ino.0), mode.map(|mode| mode as u16));
        let (accessed, modified) = (accessed.map(convert::time), modified.map(convert::time));
        self.dispatch.serve_change(reply, [], async move |fs, []| {
            let mode = match unprivileged {
                true => Some(without_privileges(mode.unwrap_or(fs.stat(ino).await?.mode))),
                false => mode,
            };
            fs.set_stat(ino, SetStat { mode, uid, gid, size, accessed, modified }).await
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.dispatch.serve(reply, async |fs| Ok(fs.read_link(Ino(ino.0)).await?.into()));
    }

    fn mknod(
        &self, _: &Request, dir: INodeNo, name: &OsStr, mode: u32, _: u32, device: u32, owner: Owner, reply: ReplyEntry,
    ) {
        let Some(new) = convert::special(mode, device) else { return reply.error(Errno::EINVAL) };
        self.dispatch.serve_change(reply, [name.as_bytes()], async move |fs, [name]| {
            make(fs, dir, name, new, mode, owner).await.map(Some)
        });
    }

    fn mkdir(&self, _: &Request, dir: INodeNo, name: &OsStr, mode: u32, _: u32, owner: Owner, reply: ReplyEntry) {
        self.dispatch.serve_change(reply, [name.as_bytes()], async move |fs, [name]| {
            make(fs, dir, name, New::Directory, mode, owner).await.map(Some)
        });
    }

    fn symlink(&self, _: &Request, dir: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let borrowed = [name.as_bytes(), target.as_os_str().as_bytes()];
        self.dispatch.serve_change(reply, borrowed, async move |fs, [name, target]| {
            make(fs, dir, name, New::Symlink(target), 0o777, owner).await.map(Some)
        });
    }

    fn create(
        &self, _: &Request, dir: INodeNo, name: &OsStr, mode: u32, _: u32, _: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        self.dispatch.serve_change(reply, [name.as_bytes()], async move |fs, [name]| {
            make(fs, dir, name, New::File, mode, owner).await
        });
    }

    fn tmpfile(&self, _: &Request, dir: INodeNo, mode: u32, _: u32, _: i32, _: bool, owner: Owner, reply: ReplyCreate) {
        let owner = convert::owner(owner);
        self.dispatch.serve_change(reply, [], async move |fs, []| {
            Ok(introduce(fs.create_unnamed(Ino(dir.0), mode as u16, owner).await?, fs))
        });
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.dispatch.serve_change(reply, [name.as_bytes()], async move |fs, [name]| {
            Ok(Some(introduce(fs.link(Ino(ino.0), Ino(dir.0), name).await?, fs)))
        });
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.dispatch.serve(reply, async |fs| fs.unlink(Ino(dir.0), name.as_bytes()).await);
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.dispatch.serve(reply, async |fs| fs.remove_dir(Ino(dir.0), name.as_bytes()).await);
    }

    fn rename(
        &self, _: &Request, from_dir: INodeNo, from: &OsStr, to_dir: INodeNo, to: &OsStr, flags: RenameFlags,
        _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        self.dispatch.serve_change(reply, [from.as_bytes(), to.as_bytes()], async move |fs, [from, to]| {
            fs.rename(Ino(from_dir.0), from, Ino(to_dir.0), to, how).await
        });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.reply_open(reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.reply_open(reply);
    }

    fn release(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool, reply: ReplyEmpty,
    ) {
        self.dispatch.serve(reply, async |_| Ok(()));
    }

    fn read(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, length: u32, _: OpenFlags, _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.dispatch.hand_over(reply, async |fs| fs.start_read(Ino(ino.0), offset, length as usize).await);
    }

    fn write(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, data: &[u8], flags: WriteFlags, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        self.dispatch.serve_change(reply, [data], async move |fs, [data]| {
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                drop_privileges(fs, Ino(ino.0)).await?;
            }
            fs.write(Ino(ino.0), offset, data).await
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatch.hand_over(reply, FileSystem::start_sync);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatch.hand_over(reply, FileSystem::start_sync);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.dispatch.hand_over(reply, FileSystem::start_sync);
    }

    fn readdir(&self, _: &Request, dir: INodeNo, _: FileHandle, after: u64, reply: ReplyDirectory) {
        self.dispatch.serve(reply, async |fs| {
            let dir = Ino(dir.0);
            let dots = [(".", dir, 1), ("..", fs.parent(dir).await?, 2)].into_iter();
            let dots = dots.map(|(name, ino, cookie)| Entry { name: name.into(), ino, kind: Kind::Directory, cookie });
            let named = fs.read_dir(dir, after, ENTRIES_AT_ONCE).await?;
            Ok(dots.filter(|dot| dot.cookie > after).chain(named).collect())
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.dispatch.serve_after_deletions(reply, FileSystem::space);
    }

    fn setxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let expect = match flags {
            0 => Expect::Any,
            libc::XATTR_CREATE => Expect::Absent,
            libc::XATTR_REPLACE => Expect::Present,
            _ => return reply.error(Errno::EINVAL),
        };
        self.dispatch.serve_change(reply, [name.as_bytes(), value], async move |fs, [name, value]| {
            fs.set_attribute(Ino(ino.0), supported(name)?, value, expect).await
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.dispatch.serve(reply, async |fs| Ok((fs.attribute(Ino(ino.0), supported(name.as_bytes())?).await?, room)));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.dispatch.serve(reply, async |fs| {
            let names = fs.attributes(Ino(ino.0)).await?.into_iter();
            let visible = names.filter(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
            Ok((visible.flat_map(|name| name.into_iter().chain([0])).collect(), room))
        });
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.dispatch.serve(reply, async |fs| fs.remove_attribute(Ino(ino.0), supported(name.as_bytes())?).await);
    }

    fn fallocate(
        &self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, length: u64, mode: i32, reply: ReplyEmpty,
    ) {
        let (ino, keep_size) = (Ino(ino.0), mode & libc::FALLOC_FL_KEEP_SIZE != 0);
        let (punch, allocate) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_PUNCH_HOLE => (true, false),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let unprivileged = request.uid() != Some(0);
        self.dispatch.serve_change(reply, [], async move |fs, []| {
            if unprivileged {
                drop_privileges(fs, ino).await?;
            }
            if punch {
                fs.punch_hole(ino, offset, length).await?;
            }
            if allocate {
                fs.allocate(ino, offset, length, keep_size).await?;
            }
            Ok(())
        });
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.dispatch.serve(reply, async |fs| fs.seek(Ino(ino.0), offset as u64, whence == libc::SEEK_HOLE).await);
    }
}
