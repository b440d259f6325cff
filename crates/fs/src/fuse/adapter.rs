//! Turns each of the kernel's requests into one operation.
//!
//! The kernel checks permissions and keeps locks. It is not asked to cache writes, so a write that has returned is in
//! the volume and in its next snapshot. An inode is held from each lookup until the kernel forgets it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::caller::Caller;
use super::convert::{self, without_privileges};
use super::dispatch::Dispatch;
use super::kernel_cache::KernelCache;
use super::mappable::Mappable;
use super::trees::{Place, SNAPSHOTS, live};
use crate::layout::acl::{ACCESS, DEFAULT};
use crate::layout::inode::SET_GROUP;
use crate::{Error, Expect, FileSystem, Ino, Kind, New, NewMode, Rename, Result, SetStat, Stat};

/// Other attributes would have a meaning that is not enforced.
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

pub struct Adapter {
    pub dispatch: Dispatch,
    pub mappable: Arc<Mappable>,
    pub max_write_bytes: usize,
    /// The kernel can open directories without asking.
    pub opens_directories_alone: bool,
}

/// Holds an inode that is about to be made known to the kernel.
fn introduce(stat: Stat, fs: &mut FileSystem) -> Stat {
    fs.hold(stat.ino);
    stat
}

async fn make(
    fs: &mut FileSystem,
    dir: INodeNo,
    name: &[u8],
    new: New<'_>,
    mode: NewMode,
    owner: Owner,
) -> Result<Stat> {
    Ok(introduce(fs.create(live(dir)?, name, new, mode, convert::owner(owner)).await?, fs))
}

/// Comes before a change to a file's contents by an unprivileged user.
async fn drop_privileges(fs: &mut FileSystem, ino: Ino, cache: &KernelCache) -> Result<()> {
    let mode = fs.stat(ino).await?.mode;
    if mode != without_privileges(mode) {
        fs.set_stat(ino, SetStat { mode: Some(without_privileges(mode)), ..SetStat::default() }).await?;
        cache.drop_attributes(INodeNo(ino.0))?;
    }
    Ok(())
}

fn supported(name: &[u8]) -> Result<&[u8]> {
    let is_known = name == ACCESS || name == DEFAULT || NAMESPACES.iter().any(|namespace| name.starts_with(namespace));
    if is_known { Ok(name) } else { Err(Error::Unsupported) }
}

/// Yields the directories that have got another parent.
async fn rename(
    fs: &mut FileSystem,
    from: (Ino, &[u8]),
    to: (Ino, &[u8]),
    how: Rename,
    whiteout: Option<crate::Owner>,
) -> Result<Vec<Ino>> {
    fs.rename_leaving(from, to, how, whiteout).await?;
    let mut moved = Vec::new();
    for (dir, name) in [to, from].into_iter().filter(|_| from.0 != to.0) {
        moved.extend(fs.lookup(dir, name).await.ok().filter(|it| it.kind == Kind::Directory).map(|it| it.ino));
    }
    Ok(moved)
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
        let _ = config.add_capabilities(InitFlags::FUSE_EXPORT_SUPPORT);
        self.opens_directories_alone = config.add_capabilities(InitFlags::FUSE_NO_OPENDIR_SUPPORT).is_ok();
        // Without these, the group's bits of a file with a list would be taken at their face value.
        let lists = config.add_capabilities(InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK);
        lists.map_err(|_| std::io::Error::other("the kernel cannot enforce access control lists through FUSE"))
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes();
        // The kernel would remember an absent name, and snapshots come without its knowing.
        let may_appear = name == SNAPSHOTS || Place::of(dir.0) == Place::Listing;
        self.dispatch.serve(reply, async |trees| match trees.lookup(dir, name).await {
            Err(Error::NotFound) if !may_appear => Ok(None),
            found => found.map(Some),
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.dispatch.forget(ino, lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.dispatch.serve(reply, async |trees| trees.stat(ino).await);
    }

    fn setattr(
        &self, _: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>, size: Option<u64>,
        accessed: Option<TimeOrNow>, modified: Option<TimeOrNow>, _: Option<SystemTime>, _: Option<FileHandle>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>,
        unprivileged: bool, reply: ReplyAttr,
    ) {
        let mode = mode.map(|mode| mode as u16);
        let (accessed, modified) = (accessed.map(convert::time), modified.map(convert::time));
        self.dispatch.serve_change(reply, [], async move |fs, []| {
            let ino = live(ino)?;
            let mode = match unprivileged {
                true => Some(without_privileges(mode.unwrap_or(fs.stat(ino).await?.mode))),
                false => mode,
            };
            fs.set_stat(ino, SetStat { mode, uid, gid, size, accessed, modified }).await
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.dispatch.serve(reply, async |trees| {
            let (fs, ino) = trees.resolve(ino).await?;
            Ok(fs.read_link(ino).await?.into())
        });
    }

    fn mknod(
        &self, _: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let Some(new) = convert::special(mode, device) else { return reply.error(Errno::EINVAL) };
        self.dispatch.serve_change(reply, [name.as_bytes()], async move |fs, [name]| {
            make(fs, dir, name, new, convert::mode(mode, umask), owner).await.map(Some)
        });
    }

    fn mkdir(&self, _: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner, reply: ReplyEntry) {
        self.dispatch.serve_change(reply, [name.as_bytes()], async move |fs, [name]| {
            make(fs, dir, name, New::Directory, convert::mode(mode, umask), owner).await.map(Some)
        });
    }

    fn symlink(&self, _: &Request, dir: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let borrowed = [name.as_bytes(), target.as_os_str().as_bytes()];
        self.dispatch.serve_change(reply, borrowed, async move |fs, [name, target]| {
            make(fs, dir, name, New::Symlink(target), 0o777.into(), owner).await.map(Some)
        });
    }

    fn create(
        &self, _: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        let mappable = self.mappable.clone();
        self.dispatch.serve_change(reply, [name.as_bytes()], async move |fs, [name]| {
            let made = make(fs, dir, name, New::File, convert::mode(mode, umask), owner).await;
            made.inspect(|stat| mappable.opened(INodeNo(stat.ino.0), flags))
        });
    }

    fn tmpfile(
        &self, _: &Request, dir: INodeNo, mode: u32, umask: u32, flags: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        let (mode, owner, mappable) = (convert::mode(mode, umask), convert::owner(owner), self.mappable.clone());
        self.dispatch.serve_change(reply, [], async move |fs, []| {
            let stat = introduce(fs.create_unnamed(live(dir)?, mode, owner).await?, fs);
            mappable.opened(INodeNo(stat.ino.0), flags);
            Ok(stat)
        });
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.dispatch.serve_change(reply, [name.as_bytes()], async move |fs, [name]| {
            let (dir, ino) = (live(dir)?, live(ino).map_err(|_| Error::OtherTree)?);
            Ok(Some(introduce(fs.link(ino, dir, name).await?, fs)))
        });
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.dispatch.serve(reply, async |trees| trees.live.unlink(live(dir)?, name.as_bytes()).await);
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.dispatch.serve(reply, async |trees| trees.live.remove_dir(live(dir)?, name.as_bytes()).await);
    }

    fn rename(
        &self, _: &Request, from_dir: INodeNo, from: &OsStr, to_dir: INodeNo, to: &OsStr, flags: RenameFlags,
        owner: Option<Owner>, reply: ReplyEmpty,
    ) {
        let how = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let whiteout = (flags.bits() & libc::RENAME_WHITEOUT != 0).then(|| owner.map(convert::owner).unwrap_or_default());
        let reply = self.dispatch.after_move(reply);
        self.dispatch.serve_change(reply, [from.as_bytes(), to.as_bytes()], async move |fs, [from, to]| {
            rename(fs, (live(from_dir)?, from), (live(to_dir)?, to), how, whiteout).await
        });
    }

    /// A file of a snapshot must be refused here, or a shared map could change what the kernel has cached of it.
    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let writes = flags.0 & libc::O_ACCMODE != libc::O_RDONLY;
        let open = |_| self.mappable.opened(ino, flags.0);
        self.dispatch.serve(reply, async |_| if writes { live(ino).map(open) } else { Ok(()) });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self.opens_directories_alone {
            true => reply.error(Errno::ENOSYS),
            false => self.dispatch.serve(reply, async |_| Ok(())),
        }
    }

    fn release(
        &self, _: &Request, ino: INodeNo, _: FileHandle, flags: OpenFlags, _: Option<LockOwner>, _: bool,
        reply: ReplyEmpty,
    ) {
        self.mappable.released(ino, flags.0);
        self.dispatch.serve(reply, async |_| Ok(()));
    }

    fn read(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, length: u32, _: OpenFlags, _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.dispatch.hand_over(reply, async |trees| {
            let (fs, ino) = trees.resolve(ino).await?;
            fs.start_read(ino, offset, length as usize).await
        });
    }

    fn write(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, data: &[u8], flags: WriteFlags, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let cache = self.dispatch.cache.clone();
        self.dispatch.serve_change(reply, [data], async move |fs, [data]| {
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                drop_privileges(fs, live(ino)?, &cache).await?;
            }
            fs.write(live(ino)?, offset, data).await
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatch.hand_over(reply, async |trees| trees.live.start_sync().await);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatch.hand_over(reply, async |trees| trees.live.start_sync().await);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.dispatch.hand_over(reply, async |trees| trees.live.start_sync().await);
    }

    fn readdir(&self, _: &Request, dir: INodeNo, _: FileHandle, after: u64, reply: ReplyDirectory) {
        self.dispatch.serve(reply, async |trees| trees.read_dir(dir, after).await);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.dispatch.serve_after_deletions(reply, FileSystem::space);
    }

    fn setxattr(
        &self, request: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty,
    ) {
        let expect = match flags {
            0 => Expect::Any,
            libc::XATTR_CREATE => Expect::Absent,
            libc::XATTR_REPLACE => Expect::Present,
            _ => return reply.error(Errno::EINVAL),
        };
        let caller = Caller::of(request);
        self.dispatch.serve_change(reply, [name.as_bytes(), value], async move |fs, [name, value]| {
            if name != ACCESS {
                return fs.set_attribute(live(ino)?, supported(name)?, value, expect).await;
            }
            let stat = fs.stat(live(ino)?).await?;
            fs.set_access_acl(stat.ino, value, stat.mode & SET_GROUP == 0 || caller.may_act_for(stat.owner.gid)).await
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.dispatch.serve(reply, async |trees| {
            if Place::of(ino.0) == Place::Listing {
                return Err(Error::NoAttribute);
            }
            let (fs, ino) = trees.resolve(ino).await?;
            Ok((fs.attribute(ino, supported(name.as_bytes())?).await?, room))
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.dispatch.serve(reply, async |trees| {
            if Place::of(ino.0) == Place::Listing {
                return Ok((Vec::new(), room));
            }
            let (fs, ino) = trees.resolve(ino).await?;
            let names = fs.attributes(ino).await?.into_iter();
            let visible = names.filter(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
            Ok((visible.flat_map(|name| name.into_iter().chain([0])).collect(), room))
        });
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.dispatch.serve(reply, async |trees| {
            trees.live.remove_attribute(live(ino)?, supported(name.as_bytes())?).await
        });
    }

    fn fallocate(
        &self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, length: u64, mode: i32, reply: ReplyEmpty,
    ) {
        let (cache, keep_size) = (self.dispatch.cache.clone(), mode & libc::FALLOC_FL_KEEP_SIZE != 0);
        let (punch, allocate) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_PUNCH_HOLE => (true, false),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let unprivileged = request.uid() != Some(0);
        self.dispatch.serve_change(reply, [], async move |fs, []| {
            let ino = live(ino)?;
            if unprivileged {
                drop_privileges(fs, ino, &cache).await?;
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
        let (offset, hole) = (offset as u64, whence == libc::SEEK_HOLE);
        let may_be_mapped = self.mappable.contains(ino);
        self.dispatch.serve(reply, async |trees| {
            let (fs, ino) = trees.resolve(ino).await?;
            if !may_be_mapped {
                return fs.seek(ino, offset, hole).await;
            }
            let size = fs.stat(ino).await?.size;
            Ok((offset < size).then_some(if hole { size } else { offset }))
        });
    }
}
