//! What the engine asks of a disk.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, ready};

/// One operation. The engine's offsets and lengths are multiples of 4 KiB.
///
/// `uncached` asks to go past the host's cache where that is possible: the bytes will not be wanted again soon.
#[derive(Debug, Clone)]
pub enum Op {
    /// Yields exactly `length` bytes, in an allocation of their own.
    Read { offset: u64, length: usize, uncached: bool },
    /// Writes the buffers end to end. With `durable`, this write (and no other) is stable on completion.
    Write { offset: u64, buffers: Vec<Bytes>, durable: bool, uncached: bool },
    /// Makes stable every write that completed before this was submitted.
    Flush,
    /// Gives the space under these bytes back to the host or the drive. They may read as anything afterwards.
    Discard { offset: u64, length: u64 },
    /// Has the host set space aside for these bytes, and changes none of them. A failure may leave a part set aside.
    Allocate { offset: u64, length: u64 },
}

impl Op {
    /// The bytes that it covers, unless it is a flush.
    pub fn span(&self) -> Option<Range<u64>> {
        let (offset, length) = match self {
            Self::Read { offset, length, .. } => (offset, *length as u64),
            Self::Write { offset, buffers, .. } => (offset, buffers.iter().map(|buffer| buffer.len() as u64).sum()),
            Self::Discard { offset, length } | Self::Allocate { offset, length } => (offset, *length),
            Self::Flush => return None,
        };
        Some(*offset..offset.saturating_add(length))
    }
}

/// What kind of disk a device is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Traits {
    /// The most that a write of one byte may rewrite, or zero if that is not known.
    pub sector_bytes: u32,
    pub can_discard: bool,
    /// It takes its space from a host as it is written, and [`Op::Allocate`] takes it earlier.
    pub can_allocate: bool,
    /// It is a hard disk, or lies on one.
    pub rotates: bool,
}

/// The bytes read; empty for any other operation.
pub type Completion = LocalBoxFuture<'static, Result<Bytes, DeviceError>>;

/// An open disk. No method blocks, and neither does dropping it, which soon releases any lock on it.
pub trait Device {
    /// Size in bytes, as of opening.
    fn size(&self) -> u64;

    /// How many operations are worth having in flight. The disk actor queues and orders the rest.
    fn depth(&self) -> usize;

    /// Starts an operation. Operations in flight together may land in any order. Once the future has resolved,
    /// the operation has no further effect. The caller polls it to its end, however long a hung disk takes.
    fn submit(&self, op: Op) -> Completion;

    fn traits(&self) -> Traits {
        Traits::default()
    }

    /// Yields the present size, or fails if the disk has gone. It sends the disk nothing, so a sleeping one sleeps on.
    fn look(&self) -> LocalBoxFuture<'static, Result<u64, DeviceError>> {
        ready(Ok(self.size())).boxed_local()
    }

    /// Whether the host keeps in its memory what has lately been read or written.
    fn is_cached(&self) -> bool {
        false
    }

    /// Appends the bytes if all are in memory, and says whether it did. It must not block.
    fn read_now(&self, _offset: u64, _length: usize, _out: &mut Vec<u8>) -> bool {
        false
    }

    /// A hint that these bytes will be read soon. It must not block, and may be ignored.
    fn prefetch(&self, _ranges: Vec<Range<u64>>) {}
}

/// Why an operation failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DeviceError {
    /// This operation failed; others may succeed.
    #[error("I/O error: {0}")]
    Io(String),
    /// The host has no room for the write. A passing condition.
    #[error("the host has no space left")]
    Full,
    /// The disk is no longer there, and must be opened again.
    #[error("the disk is gone: {0}")]
    Gone(String),
}

/// How to open a disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// For reading, whoever else has it. It takes no lock.
    Peek,
    /// For reading, shared with other readers only.
    Read,
    /// For reading and writing, exclusively.
    Write,
    /// As `Write`, first creating an absent file (and its folders) of this size, durably.
    Create { size: u64 },
}

impl Mode {
    pub fn is_writable(self) -> bool {
        matches!(self, Self::Write | Self::Create { .. })
    }
}

/// Why a disk could not be opened.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    #[error("it does not exist")]
    Absent,
    #[error("it is open elsewhere")]
    Busy,
    #[error("it is mounted, or held by md or LVM")]
    Claimed,
    #[error("{0}")]
    Failed(String),
}

/// Opens disks by their location: a path or an NBD URI as written in the topology.
pub trait Provider {
    fn open(&self, location: &str, mode: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>>;

    /// Undoes a `Mode::Create` that made a file, when the operation that wanted it is refused.
    fn undo_create(&self, location: &str) -> LocalBoxFuture<'static, ()>;

    /// Resolves when the device that was last dropped at this location has been closed.
    fn closed(&self, _location: &str) -> LocalBoxFuture<'static, ()> {
        ready(()).boxed_local()
    }
}
