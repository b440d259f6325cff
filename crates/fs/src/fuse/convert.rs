//! Translates between the file system's values and the kernel's.

use std::time::UNIX_EPOCH;

use fuser::{FileAttr, FileType, INodeNo, TimeOrNow};

use crate::layout::BLOCK;
use crate::{Kind, New, NewMode, Owner, Stat, Time};

/// The size of request that programs are advised to make. Each costs a round trip.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

pub fn owner(owner: fuser::Owner) -> Owner {
    Owner { uid: owner.uid, gid: owner.gid }
}

pub fn mode(mode: u32, umask: u32) -> NewMode {
    NewMode { mode: mode as u16, umask: umask as u16 }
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
        // A file with no blocks may have data in mapped pages, and `tar` would take it for all holes without looking.
        blocks: (stat.blocks * (BLOCK / 512)).max(u64::from(stat.kind == Kind::File && stat.size > 0)),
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

/// The mode without the bits that a change by an unprivileged user clears. The set-group-id bit grants nothing unless
/// the group may execute.
pub fn without_privileges(mode: u16) -> u16 {
    mode & if mode & 0o010 == 0 { !0o4000 } else { !0o6000 }
}
