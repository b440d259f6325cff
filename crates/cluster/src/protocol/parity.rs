//! The messages of the parity manager.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use holdfast_format::{Address, DittoPointer, Owner, Pointer, Record, Records, SegmentId};
use holdfast_pool::Uptime;
use holdfast_pool::model::checkpoint::Contents;
pub(crate) use holdfast_pool::model::host::{Claimant, HostRoom};
use holdfast_pool::repair::{Backlog, Order};
pub(crate) use holdfast_pool::segments::{Census, Goal, Limits, Stream, Victim};

use super::Step;
use super::disk::Link;
use crate::api::{Change, Error, Result, Status};
use crate::runtime::{self, Reply};

pub(crate) type Peer = runtime::Peer<Message, dyn Shortcut>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadFault {
    /// Every column was read, and no combination gives the block.
    Corrupt,
    /// Some column could not be read, so a later try may succeed.
    Unreachable,
    /// As `Unreachable`, and a disk has gone so recently that it is worth waiting for.
    Disturbed,
    /// Too many disks are away, or they came and went during the read. This says nothing about the block.
    Outage,
}

pub(crate) type Blocks = Vec<Result<Bytes, ReadFault>>;

/// Some of a segment's blocks, and the row at which the rest begin.
pub(crate) type Owners = (Vec<(Owner, Pointer)>, Option<u32>);

/// What is known of a path that is watched.
pub(crate) struct PathReport {
    /// Why its disk was last of no use.
    pub absence: Option<String>,
    /// As of the last look, which may be after its opening.
    pub size_bytes: u64,
    pub sector_bytes: u32,
}

pub(crate) type PathReports = BTreeMap<String, PathReport>;

pub(crate) struct Commit {
    /// The volume manager's part of the manifest.
    pub map: Records,
    pub contents: Contents,
    pub used_blocks: u64,
    pub promised_blocks: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Logged {
    /// `crowded`: it is time for a checkpoint, which empties the ring.
    Durable { crowded: bool },
    /// Only a checkpoint can make these writes durable.
    Declined,
}

/// What the volume manager needs to plan its next step. Sizes are in blocks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SpaceReport {
    pub limits: Limits,
    pub free: u64,
    /// What can be written at all. It is more than `free` if segments with columns on absent disks would hold more.
    pub free_at_most: u64,
    /// What the next commit will free.
    pub freeing: u64,
    /// What must stay free for the cleaner and the manifest.
    pub floor: u64,
    /// Unused room in segments that cannot be emptied, because some of their blocks cannot be read.
    pub pinned: u64,
    /// Changes whenever blocks that could not be read may have become readable.
    pub retries: u64,
    pub host: HostRoom,
    pub commit_due: bool,
    /// If the last checkpoint is only in the log, when to write roots.
    pub roots_due_at: Option<Uptime>,
    /// The fast disks are short of room.
    pub is_fast_crowded: bool,
    /// No disk is away, and none is being repaired or scrubbed.
    pub is_at_ease: bool,
    pub is_halted: bool,
}

#[derive(Clone)]
pub(crate) struct MemberChange {
    pub change: Change,
    /// The disk to add, or the replacement.
    pub link: Option<Link>,
    /// Blocks that volumes use or have reserved.
    pub promised_blocks: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Made,
    /// The data fits, but too few slabs are free to start moving it. Clean, and ask again.
    NeedsRoom {
        missing_blocks: u64,
    },
}

pub(crate) enum Message {
    Read(Vec<Pointer>, Reply<Blocks>),
    /// These blocks are likely to be read soon.
    Prefetch(Vec<Address>),
    /// Whether these blocks would read so much faster side by side that it pays to move them.
    IsScattered(Vec<Address>, Reply<bool>),
    /// The blocks then count as live and can be read. They are durable after the next commit.
    Write(Stream, Vec<(Owner, Bytes)>, Reply<Result<Vec<Pointer>>>),
    ReadDitto(Vec<DittoPointer>, Reply<Blocks>),
    /// As `Write`, for blocks that must survive one more fault than data.
    WriteVital(Vec<(Owner, Bytes)>, Reply<Result<Vec<DittoPointer>>>),
    /// The map no longer refers to these.
    Release(Vec<Address>),
    /// Replaces the counts of live blocks.
    Recount(Census),
    Commit(Commit, Reply<Result<Limits>>),
    /// No reader that began before the last commit is left, so what it freed can be used again.
    Recycle,
    /// Writes records that follow the last durable write without a gap. One runs at a time.
    Log(Vec<Arc<Record>>, Reply<Logged>),
    SpaceReport(Reply<SpaceReport>),
    /// Sets a claim on the host's space, in blocks of data, and fills the reserve as far as the host allows. Yields what
    /// is left for clients, and the error for a write that does not fit. A cleaner's claim that is not met is dropped.
    Reserve(Claimant, u64, Reply<(HostRoom, Option<Error>)>),
    /// The cluster is stopping, so what has been freed is discarded now.
    DiscardFreed(Reply<()>),
    Victims(Goal, Reply<Vec<Victim>>),
    /// Lists a victim's blocks from a row on, live or not.
    Owners(Victim, u32, Reply<Result<Owners, ReadFault>>),
    /// Whether a victim still has live blocks.
    IsOccupied(Victim, Reply<bool>),
    /// The cleaner has moved all that it can out of this segment.
    Evacuated(Victim),
    /// Yields the segments that have a row which cannot be solved.
    Damaged(Reply<BTreeSet<SegmentId>>),
    /// Yields the repairs that the pool needs, or `None` once it has halted.
    Backlog(Reply<Option<Backlog>>),
    /// Answers when the order has been carried out.
    Repair(Order, Reply<()>),
    Change(Box<MemberChange>, Reply<Result<Verdict>>),
    /// How the background work ended; `None` while it goes on.
    Outcome(Reply<Option<Result<()>>>),
    /// Yields the reason that stands, which may be an earlier one.
    Halt(Error, Reply<Error>),
    DiskUp(Link),
    DiskDown(Link),
    Report(PathReports, Reply<Status>),
    Audit(Census, Reply<Vec<String>>),
    Breakpoint(Step),
}

pub(crate) trait Shortcut {
    /// Appends a block, and fails unless that matches its checksum. On failure `out` may have anything appended.
    fn read_now(&self, pointer: Pointer, out: &mut Vec<u8>) -> Option<()>;
}
