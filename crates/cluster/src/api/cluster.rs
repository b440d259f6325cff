//! The handle to a running cluster.

use std::rc::Rc;

use holdfast_device::Provider;
use holdfast_format::{BLOCK_BYTES, Label, ROOT_BYTES, Slab};

use super::pending::answer_of;
use super::{Access, Change, Death, Moment, Options, Pending, Result, Stats, Status, Target, Usage, Volume};
use crate::keeper::{self, Command, Line};

/// A handle to a running cluster. It is `Send`, cheap to clone, and its futures run on any executor.
#[derive(Clone)]
pub struct Cluster(Line);

impl Cluster {
    /// Creates or opens the pool, and starts its actors on the current tokio `LocalSet`, which must have timers.
    /// They use no other thread and only tokio's clock, so a paused runtime makes a run repeatable.
    pub async fn start(options: Options, provider: Rc<dyn Provider>) -> Result<Self> {
        keeper::start(options, provider).await.map(Self)
    }

    /// Attaches to `VOL` or `VOL@SNAP`. `client` names the caller in status and in refusals. A snapshot, or any
    /// volume of a read-only pool, is attached read-only whatever the access asked for.
    pub fn attach(&self, name: &str, access: Access, client: &str) -> Pending<Volume> {
        Pending::send(
            &self.0,
            Ok(Command::Attach { name: name.to_owned(), access, client: client.to_owned(), line: self.0.clone() }),
            answer_of!(Volume),
        )
    }

    /// Changes run one at a time, each after the requests submitted before it to the volume that it touches.
    pub fn change(&self, change: Change) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Change(Box::new(change))), answer_of!(Done))
    }

    /// Never waits for a disk.
    pub fn status(&self) -> Pending<Status> {
        Pending::send(&self.0, Ok(Command::Status), answer_of!(Status, *))
    }

    /// Never waits for a disk.
    pub fn stats(&self) -> Pending<Stats> {
        Pending::send(&self.0, Ok(Command::Stats), answer_of!(Stats, *))
    }

    /// Every volume and snapshot, with what deleting it would free. This reads the block map.
    pub fn usage(&self) -> Pending<Vec<Usage>> {
        Pending::send(&self.0, Ok(Command::Usage), answer_of!(Usage))
    }

    /// Checkpoints, then waits until no background work can go on. Fails if a replacement was abandoned or a
    /// reshape cannot finish. It does not wait for a missing disk.
    pub fn settle(&self) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Settle), answer_of!(Done))
    }

    /// Checks, without repairing, that every row's parity and checksums hold and that the space accounts match the
    /// map. Yields what is wrong. Meant for a settled pool with no clients.
    pub fn audit(&self) -> Pending<Vec<String>> {
        Pending::send(&self.0, Ok(Command::Audit), answer_of!(Findings))
    }

    /// Arranges an actor's death. [`Stats::actor_deaths`] counts it when it happens.
    pub fn kill(&self, target: Target, death: Death, moment: Moment) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Kill(target, death, moment)), answer_of!(Done))
    }

    /// Finishes the requests submitted so far, makes them durable and releases the disks.
    pub fn shutdown(&self) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Shutdown), answer_of!(Done))
    }

    /// Stops every actor without a flush, as the end of the process would, and releases the disks.
    pub fn abort(&self) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Abort), answer_of!(Done))
    }
}

/// Where things lie on a member, for aiming faults.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Regions {
    pub labels: [std::ops::Range<u64>; 2],
    pub roots: [std::ops::Range<u64>; 2],
    pub log: std::ops::Range<u64>,
    /// User data, map pages and parity. A map page begins with [`MAP_PAGE_MAGIC`].
    pub slabs: std::ops::Range<u64>,
}

/// The first bytes of every 4 KiB page of the block map.
pub const MAP_PAGE_MAGIC: [u8; 4] = holdfast_format::PAGE_MAGIC;

impl Regions {
    /// Reads them from a member's first 4 KiB, if its label is whole.
    pub fn of_member(first_block: &[u8]) -> Option<Self> {
        let label = Label::decode(first_block).ok()?;
        Some(Self {
            labels: label.label_offsets().map(|at| at..at + BLOCK_BYTES),
            roots: label.root_offsets().map(|at| at..at + ROOT_BYTES),
            log: Label::LOG_OFFSET..Label::LOG_OFFSET + label.log_bytes(),
            slabs: label.offset(Slab(0), 0)..label.offset(Slab(label.slabs()), 0),
        })
    }
}
