//! The messages of the volume manager.

use std::ops::Range;
use std::sync::Arc;

use holdfast_format::{Digest, Lsn, Piece, Seal, StoredBlock, ViewId};
use smallvec::SmallVec;

use super::disk::Link;
use super::parity::{Limits, ReadFault};
use super::{Directory, Step};
use crate::api::{Change, DiffPage, Result, Status, Usage};
use crate::runtime::{self, Reply};

pub(crate) type Peer = runtime::Peer<Message, dyn Shortcut>;

pub(crate) type Runs = SmallVec<[Range<u64>; 1]>;
/// The runs of blocks that hold data, and the block up to which that list is complete.
pub(crate) type Mapped = (Vec<Range<u64>>, u64);

/// A run of zeros no longer than this enters the map as a write does. A longer one may become a range tombstone.
pub(crate) const SHORT_TRIM_BLOCKS: u64 = 8;

pub(crate) fn is_long_trim(piece: &Piece) -> bool {
    piece.data.is_none() && piece.count > SHORT_TRIM_BLOCKS
}

/// Work for the committer. Each ends with a checkpoint.
pub(crate) enum Order {
    /// The writes after the last checkpoint and up to `lsn`, as pieces that do not overlap. It may be given twice.
    Batch {
        pieces: Vec<(ViewId, Piece)>,
        lsn: Lsn,
    },
    Change {
        change: Box<Change>,
        token: u64,
        link: Option<Link>,
    },
    /// Frees some of what has been deleted or trimmed, or else resolves some range tombstones.
    Reclaim,
    /// Takes a step towards giving the host space back. It ends with a checkpoint only if there was one to take.
    RelieveHost,
    /// The cluster is stopping.
    Close,
}

/// The pool's space, in blocks.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Space {
    pub limits: Limits,
    pub used: u64,
    /// What is used, and what volumes have reserved and not yet written.
    pub promised: u64,
    /// Room that the cleaner cannot win back while some blocks cannot be read.
    pub pinned: u64,
    /// Some of what is used may have been deleted or trimmed, and will then be free.
    pub is_reclaiming: bool,
    /// The part of what is used that is set aside for the marks of trims, and falls as those are resolved.
    pub provisional: u64,
    /// So many range tombstones wait to be resolved that further long trims have to wait for them.
    pub has_trim_backlog: bool,
}

impl Space {
    /// Whether waiting for [`Order::Reclaim`] may bring so many blocks.
    pub fn may_gain(&self, blocks: u64) -> bool {
        self.is_reclaiming || self.provisional >= blocks.max(1)
    }

    /// Zeros over shared blocks take map entries. Those may dip into the reserve, so that a full pool can be trimmed.
    pub fn missing_for_zeros(&self, cost: Cost, unsaved: u64) -> u64 {
        match Cost::map_blocks(cost.hidden).saturating_sub(cost.freed) {
            0 => 0,
            more => (self.used + unsaved + more).saturating_sub(self.limits.capacity + self.limits.raw / 32),
        }
    }

    /// Whether the cleaner could still work with so many blocks in use. Pinned room may take half of its reserve.
    pub fn fits_beside_pinned(&self, blocks: u64) -> bool {
        blocks + self.pinned <= self.limits.capacity + self.limits.raw / 20
    }
}

/// What a checkpoint has made durable.
#[derive(Clone)]
pub(crate) struct Checkpoint {
    /// Of two from one volume manager, the later has the greater.
    pub serial: u64,
    pub lsn: Lsn,
    pub space: Space,
    pub directory: Arc<Directory>,
    /// Some page of the map cannot be read, so writes are to be checked with [`Message::IsWritable`].
    pub has_unreadable_pages: bool,
}

/// How far a view's digest has been added up from the map.
#[derive(Debug, Clone, Copy)]
pub(crate) struct DigestScan {
    /// What the view had on record when this began.
    pub stored: Digest,
    pub next_block: u64,
    pub sum: u64,
}

pub(crate) enum DigestStep {
    Done(u64),
    /// Range tombstones have to be resolved first.
    Wait,
    Scanning(DigestScan),
}

pub(crate) enum Message {
    Read(ViewId, Runs, Reply<Result<Vec<StoredBlock>, ReadFault>>),
    /// These blocks are likely to be read soon.
    Prefetch(ViewId, Range<u64>),
    Mapped(ViewId, Range<u64>, Reply<Mapped>),
    /// Compares two snapshots of one family, for a bounded stretch from `offset` on.
    Diff {
        base: ViewId,
        target: ViewId,
        offset: u64,
        reply: Reply<Result<DiffPage, ReadFault>>,
    },
    /// Takes a bounded step towards the digest of a view that nobody is writing.
    Digest(ViewId, Option<DigestScan>, Reply<Result<DigestStep, ReadFault>>),
    /// Whether a snapshot is sure to have all that its volume had at the last checkpoint.
    IsUnchanged {
        volume: String,
        snapshot: String,
        reply: Reply<bool>,
    },
    Cost(ViewId, Vec<Piece>, Reply<(Cost, Space)>),
    /// Yields false if some of these blocks lie under a page of the map that still cannot be read.
    IsWritable(ViewId, Runs, Reply<bool>),
    Order(Order, Reply<Result<Checkpoint>>),
    Settle(Reply<Result<()>>),
    Usage(Reply<Result<Vec<Usage>>>),
    Audit(Reply<Result<Vec<String>>>),
    /// Adds the volume manager's part to the parity manager's report.
    Report(Box<Status>, Reply<Status>),
    /// The parity manager may have work for the committer.
    Wake,
    Breakpoint(Step),
}

pub(crate) trait Shortcut {
    /// Appends a block whose map pages and data are in memory, and yields its seal if it has one. On failure `out` may
    /// have anything appended.
    fn read_now(&self, view: ViewId, block: u64, out: &mut Vec<u8>) -> Option<Option<Seal>>;
}

/// What a write does to the pool's space, in blocks.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Cost {
    /// Newly used.
    pub taken: u64,
    /// The part of that which the volume had not reserved.
    pub unreserved: u64,
    /// Zeroed, and read by no other view.
    pub freed: u64,
    /// Zeroed, and kept for another view. Each takes an entry in the map.
    pub hidden: u64,
}

impl Cost {
    /// What so many new entries add to the space that is used.
    pub fn map_blocks(entries: u64) -> u64 {
        entries.div_ceil(64)
    }
}

impl std::ops::Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            taken: self.taken + other.taken,
            unreserved: self.unreserved + other.unreserved,
            freed: self.freed + other.freed,
            hidden: self.hidden + other.hidden,
        }
    }
}

impl std::ops::Sub for Cost {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            taken: self.taken - other.taken,
            unreserved: self.unreserved - other.unreserved,
            freed: self.freed - other.freed,
            hidden: self.hidden - other.hidden,
        }
    }
}
