//! Sends the outcome of an operation in the form that each kind of request expects.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use bytes::Bytes;
use fuser::{
    Errno, FileHandle, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};

use super::convert::{attr, file_type};
use super::trees::Place;
use crate::layout::BLOCK;
use crate::layout::inode::Inode;
use crate::{Entry, Error, Ino, Kind, MAX_NAME_BYTES, Owner, Result, Space, Stat, Time};

/// Every change to the live tree goes through the kernel, so what it has cached stays true.
const CACHE_FOR: Duration = Duration::from_secs(24 * 60 * 60);

fn lifetime(stat: &Stat) -> Duration {
    if Place::of(stat.ino.0).is_changeable() { Duration::ZERO } else { CACHE_FOR }
}

/// Nothing but the kernel writes to a file, and a close has nothing to flush.
const OPENED: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);

pub trait Answer: Send + 'static {
    type Value;

    fn answer(self, result: Result<Self::Value>);
}

fn errno(error: &Error) -> Errno {
    if error.errno() == libc::EIO {
        tracing::warn!("a file operation failed: {error}");
    }
    Errno::from_i32(error.errno())
}

/// Implements [`Answer`] from what to do with a success.
macro_rules! answer {
    ($kind:ty, |$reply:pat_param, $value:ident: $type:ty| $send:expr) => {
        impl Answer for $kind {
            type Value = $type;

            fn answer(self, result: Result<$type>) {
                match (self, result) {
                    ($reply, Ok($value)) => $send,
                    (reply, Err(error)) => reply.error(errno(&error)),
                }
            }
        }
    };
}

answer!(ReplyEmpty, |reply, _done: ()| reply.ok());
answer!(ReplyAttr, |reply, stat: Stat| reply.attr(&lifetime(&stat), &attr(&stat)));
answer!(ReplyOpen, |reply, _done: ()| reply.opened(FileHandle(0), OPENED));
answer!(ReplyData, |reply, data: Bytes| reply.data(&data));
answer!(ReplyWrite, |reply, written: usize| reply.written(written as u32));

// An entry with inode 0 says that the name is absent, in a form that the kernel caches.
answer!(ReplyEntry, |reply, stat: Option<Stat>| {
    let stat = stat.unwrap_or_else(|| Inode::new(Ino(0), Kind::File, 0, Owner::default(), Time::default()).stat);
    reply.entry(&lifetime(&stat), &attr(&stat), Generation(stat.generation.into()))
});

answer!(ReplyCreate, |reply, stat: Stat| {
    reply.created(&CACHE_FOR, &attr(&stat), Generation(stat.generation.into()), FileHandle(0), OPENED)
});

answer!(ReplyDirectory, |mut reply, entries: Vec<Entry>| {
    for Entry { name, ino, kind, cookie } in entries {
        if reply.add(INodeNo(ino.0), cookie, file_type(kind), OsStr::from_bytes(&name)) {
            break;
        }
    }
    reply.ok()
});

answer!(ReplyStatfs, |reply, space: Space| {
    let Space { blocks, free_blocks, available_blocks, inodes, free_inodes } = space;
    let (block_bytes, name_bytes) = (BLOCK as u32, MAX_NAME_BYTES as u32);
    reply.statfs(blocks, free_blocks, available_blocks, inodes, free_inodes, block_bytes, name_bytes, block_bytes)
});

answer!(ReplyLseek, |reply, offset: Option<u64>| match offset {
    Some(offset) => reply.offset(offset as i64),
    None => reply.error(Errno::ENXIO),
});

// The bytes come with the room that the caller has for them. One with none is asking for their length.
answer!(ReplyXattr, |reply, sized: (Vec<u8>, u32)| match sized {
    (bytes, 0) => reply.size(bytes.len() as u32),
    (bytes, room) if bytes.len() <= room as usize => reply.data(&bytes),
    _ => reply.error(Errno::ERANGE),
});
