//! What the engine asks of a disk.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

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
}

/// The bytes read; empty for a write or a flush.
pub type Completion = LocalBoxFuture<'static, Result<Bytes, DeviceError>>;

/// An open disk. Dropping it releases any lock on it.
pub trait Device {
    /// Size in bytes, as of opening.
    fn size(&self) -> u64;

    /// How many operations are worth having in flight. The disk actor queues and orders the rest.
    fn depth(&self) -> usize;

    /// Starts an operation. Operations in flight together may land in any order. Once the future has resolved,
    /// the operation has no further effect. The caller polls it to its end, however long a hung disk takes.
    fn submit(&self, op: Op) -> Completion;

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
    /// For reading, shared with other readers only.
    Read,
    /// For reading and writing, exclusively.
    Write,
    /// As `Write`, first creating an absent file (and its folders) of this size, durably.
    Create { size: u64 },
}

/// Why a disk could not be opened.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    #[error("it does not exist")]
    Absent,
    #[error("it is open elsewhere")]
    Busy,
    #[error("{0}")]
    Failed(String),
}

/// Opens disks by their location: a path or an NBD URI as written in the topology.
pub trait Provider {
    fn open(&self, location: &str, mode: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>>;

    /// Undoes a `Mode::Create` that made a file, when the operation that wanted it is refused.
    fn discard(&self, location: &str);
}
