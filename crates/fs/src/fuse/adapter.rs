//! Turns each of the kernel's requests into one operation.
//!
//! The kernel checks permissions and keeps locks. It is not asked to cache writes, so a write that has returned is in
//! the volume and in its next snapshot. Opening and closing are not reported: an inode is held from each lookup until
//! the kernel forgets it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, FileType, FopenFlags, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags,
    Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::convert::{self, CACHE_FOR, GENERATION, errno, reply_attr, reply_empty, reply_entry, reply_sized};
use super::served::Served;
use crate::layout::BLOCK;
use crate::{Error, Expect, FileSystem, Ino, MAX_NAME_BYTES, New, Rename, Result, SetStat, Stat};

/// More than fit in the page that the kernel asks for at a time.
const ENTRIES_AT_ONCE: usize = 128;
/// Other attributes, such as access control lists, would have a meaning that is not enforced.
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

pub struct Adapter {
    pub served: Arc<Served>,
    /// Runs what waits for the disks.
    pub keeper: tokio::runtime::Handle,
    pub max_write_bytes: usize,
    /// The kernel can open files and directories without asking.
    pub opens_alone: bool,
}

impl Adapter {
    /// Runs an operation that makes an inode known to the kernel.
    fn introduce(&self, operation: impl AsyncFnOnce(&mut FileSystem) -> Result<Stat>) -> Result<Stat> {
        self.served.wait(async |fs| operation(fs).await.inspect(|stat| fs.hold(stat.ino)))
    }

    fn make(&self, dir: INodeNo, name: &OsStr, new: New<'_>, mode: u32, owner: Owner) -> Result<Stat> {
        self.introduce(async |fs| fs.create(Ino(dir.0), name.as_bytes(), new, mode as u16, convert::owner(owner)).await)
    }

    fn reply_open(&self, reply: ReplyOpen) {
        match self.opens_alone {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
        }
    }

    fn sync(&self, reply: ReplyEmpty) {
        match self.served.wait(async |fs| fs.start_sync().await) {
            Ok(flush) => drop(self.keeper.spawn(async { reply_empty(reply, flush.await.map_err(Error::from)) })),
            Err(error) => reply.error(errno(&error)),
        }
    }
}

fn reply_created(reply: ReplyCreate, result: Result<Stat>) {
    let flags = FopenFlags::FOPEN_KEEP_CACHE;
    match result {
        Ok(stat) => reply.created(&CACHE_FOR, &convert::attr(&stat), GENERATION, FileHandle(0), flags),
        Err(error) => reply.error(errno(&error)),
    }
}

fn is_supported(attribute: &OsStr) -> bool {
    NAMESPACES.iter().any(|namespace| attribute.as_bytes().starts_with(namespace))
}

// The trait fixes the long lists of arguments. One line to a list keeps each request readable at a glance.
#[rustfmt::skip]
impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Each is a gain in speed where the kernel has it, and no loss where it has not.
        let _ = config.set_max_write(self.max_write_bytes as u32);
        let _ = config.set_max_background(64);
        let _ = config.add_capabilities(InitFlags::FUSE_CACHE_SYMLINKS);
        self.opens_alone =
            config.add_capabilities(InitFlags::FUSE_NO_OPEN_SUPPORT | InitFlags::FUSE_NO_OPENDIR_SUPPORT).is_ok();
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.introduce(async |fs| fs.lookup(Ino(dir.0), name.as_bytes()).await) {
            Err(Error::NotFound) => convert::reply_absent(reply),
            result => reply_entry(reply, result),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        if let Err(error) = self.served.wait(async |fs| fs.release(Ino(ino.0), lookups).await) {
            tracing::debug!("the space of inode {} cannot be freed: {error}", ino.0);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply_attr(reply, self.served.wait(async |fs| fs.stat(Ino(ino.0)).await));
    }

    fn setattr(
        &self, _: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>, size: Option<u64>,
        accessed: Option<TimeOrNow>, modified: Option<TimeOrNow>, _: Option<SystemTime>, _: Option<FileHandle>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>, _: bool,
        reply: ReplyAttr,
    ) {
        let (accessed, modified) = (accessed.map(convert::time), modified.map(convert::time));
        let changes = SetStat { mode: mode.map(|mode| mode as u16), uid, gid, size, accessed, modified };
        reply_attr(reply, self.served.wait(async |fs| fs.set_stat(Ino(ino.0), changes).await));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.served.wait(async |fs| fs.read_link(Ino(ino.0)).await) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn mknod(
        &self, _: &Request, dir: INodeNo, name: &OsStr, mode: u32, _: u32, device: u32, owner: Owner, reply: ReplyEntry,
    ) {
        match convert::special(mode, device) {
            Some(new) => reply_entry(reply, self.make(dir, name, new, mode, owner)),
            None => reply.error(Errno::EINVAL),
        }
    }

    fn mkdir(&self, _: &Request, dir: INodeNo, name: &OsStr, mode: u32, _: u32, owner: Owner, reply: ReplyEntry) {
        reply_entry(reply, self.make(dir, name, New::Directory, mode, owner));
    }

    fn symlink(&self, _: &Request, dir: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        reply_entry(reply, self.make(dir, name, New::Symlink(target.as_os_str().as_bytes()), 0o777, owner));
    }

    fn create(
        &self, _: &Request, dir: INodeNo, name: &OsStr, mode: u32, _: u32, _: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        reply_created(reply, self.make(dir, name, New::File, mode, owner));
    }

    fn tmpfile(&self, _: &Request, dir: INodeNo, mode: u32, _: u32, _: i32, _: bool, owner: Owner, reply: ReplyCreate) {
        let owner = convert::owner(owner);
        reply_created(reply, self.introduce(async |fs| fs.create_unnamed(Ino(dir.0), mode as u16, owner).await));
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        reply_entry(reply, self.introduce(async |fs| fs.link(Ino(ino.0), Ino(dir.0), name.as_bytes()).await));
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(reply, self.served.wait(async |fs| fs.unlink(Ino(dir.0), name.as_bytes()).await));
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(reply, self.served.wait(async |fs| fs.remove_dir(Ino(dir.0), name.as_bytes()).await));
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
        let (from, to) = (from.as_bytes(), to.as_bytes());
        reply_empty(reply, self.served.wait(async |fs| fs.rename(Ino(from_dir.0), from, Ino(to_dir.0), to, how).await));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.reply_open(reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.reply_open(reply);
    }

    fn read(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, length: u32, _: OpenFlags, _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let started = self.served.wait(async |fs| fs.start_read(Ino(ino.0), offset, length as usize).await);
        self.keeper.spawn(async move {
            match async { started?.await }.await {
                Ok(data) => reply.data(&data),
                Err(error) => reply.error(errno(&error)),
            }
        });
    }

    fn write(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, data: &[u8], _: WriteFlags, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        match self.served.wait(async |fs| fs.write(Ino(ino.0), offset, data).await) {
            Ok(written) => reply.written(written as u32),
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn readdir(&self, _: &Request, dir: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let listed = self.served.wait(async |fs| {
            Ok((fs.parent(Ino(dir.0)).await?, fs.read_dir(Ino(dir.0), after, ENTRIES_AT_ONCE).await?))
        });
        let (parent, entries) = match listed {
            Ok(listed) => listed,
            Err(error) => return reply.error(errno(&error)),
        };
        let dots = [(dir.0, 1, "."), (parent.0, 2, "..")].into_iter().filter(|&(_, cookie, _)| cookie > after);
        let dots = dots.map(|(ino, cookie, name)| (ino, cookie, FileType::Directory, OsStr::new(name)));
        let named = entries.iter().map(|e| (e.ino.0, e.cookie, convert::file_type(e.kind), OsStr::from_bytes(&e.name)));
        for (ino, cookie, kind, name) in dots.chain(named) {
            if reply.add(INodeNo(ino), cookie, kind, name) {
                break;
            }
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        match self.served.wait(async |fs| fs.space().await) {
            Ok(space) => reply.statfs(
                space.blocks, space.free_blocks, space.available_blocks, space.inodes, space.free_inodes,
                BLOCK as u32, MAX_NAME_BYTES as u32, BLOCK as u32,
            ),
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn setxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let expect = match flags {
            _ if !is_supported(name) => return reply.error(Errno::EOPNOTSUPP),
            0 => Expect::Any,
            libc::XATTR_CREATE => Expect::Absent,
            libc::XATTR_REPLACE => Expect::Present,
            _ => return reply.error(Errno::EINVAL),
        };
        let name = name.as_bytes();
        reply_empty(reply, self.served.wait(async |fs| fs.set_attribute(Ino(ino.0), name, value, expect).await));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        if !is_supported(name) {
            return reply.error(Errno::EOPNOTSUPP);
        }
        reply_sized(reply, room, self.served.wait(async |fs| fs.attribute(Ino(ino.0), name.as_bytes()).await));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.served.wait(async |fs| fs.attributes(Ino(ino.0)).await);
        let visible = |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
        let terminated = |name: Vec<u8>| name.into_iter().chain([0]);
        reply_sized(reply, room, names.map(|names| names.into_iter().filter(visible).flat_map(terminated).collect()));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        if !is_supported(name) {
            return reply.error(Errno::EOPNOTSUPP);
        }
        reply_empty(reply, self.served.wait(async |fs| fs.remove_attribute(Ino(ino.0), name.as_bytes()).await));
    }

    fn fallocate(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, length: u64, mode: i32, reply: ReplyEmpty,
    ) {
        let (ino, keep_size) = (Ino(ino.0), mode & libc::FALLOC_FL_KEEP_SIZE != 0);
        let (punch, allocate) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_PUNCH_HOLE => (true, false),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        reply_empty(reply, self.served.wait(async |fs| {
            if punch {
                fs.punch_hole(ino, offset, length).await?;
            }
            if allocate {
                fs.allocate(ino, offset, length, keep_size).await?;
            }
            Ok(())
        }));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        match self.served.wait(async |fs| fs.seek(Ino(ino.0), offset as u64, whence == libc::SEEK_HOLE).await) {
            Ok(Some(offset)) => reply.offset(offset as i64),
            Ok(None) => reply.error(Errno::ENXIO),
            Err(error) => reply.error(errno(&error)),
        }
    }
}
