//! Translates between the file system's values and the kernel's.

use std::time::{Duration, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, ReplyAttr, ReplyEmpty, ReplyEntry, ReplyXattr, TimeOrNow};

use crate::layout::BLOCK;
use crate::{Error, Ino, Kind, New, Owner, Result, Stat, Time};

/// Every change goes through the kernel, so what it has cached stays true.
pub const CACHE_FOR: Duration = Duration::from_secs(24 * 60 * 60);
/// An inode's number is not used again while the kernel knows it.
pub const GENERATION: Generation = Generation(0);
/// The size of request that programs are advised to make. Each costs a round trip.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

pub fn errno(error: &Error) -> Errno {
    if error.errno() == libc::EIO {
        tracing::warn!("a file operation failed: {error}");
    }
    Errno::from_i32(error.errno())
}

pub fn owner(owner: fuser::Owner) -> Owner {
    Owner { uid: owner.uid, gid: owner.gid }
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

/// What `mknod` asks for.
pub fn special(mode: u32, device: u32) -> Option<New<'static>> {
    Some(match mode & libc::S_IFMT {
        libc::S_IFREG => New::File,
        libc::S_IFIFO => New::Fifo,
        libc::S_IFSOCK => New::Socket,
        libc::S_IFCHR => New::CharDevice(device),
        libc::S_IFBLK => New::BlockDevice(device),
        _ => return None,
    })
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub fn attr(stat: &Stat) -> FileAttr {
    FileAttr {
        ino: INodeNo(stat.ino.0),
        size: stat.size,
        blocks: stat.blocks * (BLOCK / 512),
        atime: stat.accessed.into(),
        mtime: stat.modified.into(),
        ctime: stat.changed.into(),
        crtime: UNIX_EPOCH,
        kind: file_type(stat.kind),
        perm: stat.mode,
        nlink: stat.links,
        uid: stat.owner.uid,
        gid: stat.owner.gid,
        rdev: stat.device,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

pub fn reply_empty(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(&error)),
    }
}

pub fn reply_attr(reply: ReplyAttr, result: Result<Stat>) {
    match result {
        Ok(stat) => reply.attr(&CACHE_FOR, &attr(&stat)),
        Err(error) => reply.error(errno(&error)),
    }
}

pub fn reply_entry(reply: ReplyEntry, result: Result<Stat>) {
    match result {
        Ok(stat) => reply.entry(&CACHE_FOR, &attr(&stat), GENERATION),
        Err(error) => reply.error(errno(&error)),
    }
}

/// Says that a name is absent, in the form that the kernel caches: an entry with inode 0.
pub fn reply_absent(reply: ReplyEntry) {
    let nothing = crate::layout::inode::Inode::new(Ino(0), Kind::File, 0, Owner::default(), Time::default());
    reply_entry(reply, Ok(nothing.stat));
}

/// A caller with no `room` is asking for the length.
pub fn reply_sized(reply: ReplyXattr, room: u32, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() <= room as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(errno(&error)),
    }
}
