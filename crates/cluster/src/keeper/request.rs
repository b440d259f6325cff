//! What clients ask of the keeper, and what the actors tell it.

use std::sync::Arc;

use bytes::Bytes;
use holdfast_format::Record;
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::managers::Managers;
use super::{Attachment, Line};
use crate::disk::Link;
use crate::volumes::Checkpoint;
use crate::{Access, Change, Death, Edit, Error, Extent, Moment, Result, Stats, Status, Target, Usage};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RequestId(pub u64);

#[derive(Clone)]
pub(crate) struct Write {
    pub edits: SmallVec<[Edit; 1]>,
    pub fua: bool,
    /// For a batch, its series: see [`Attachment::series`].
    pub batch: Option<u64>,
}

#[derive(Clone)]
pub(crate) enum Io {
    Read { offset: u64, length: usize },
    Extents { offset: u64, length: u64 },
    Write(Write),
    Flush,
}

pub(crate) enum Command {
    Io(Arc<Attachment>, Io),
    Attach { name: String, access: Access, client: String, line: Line },
    Change(Box<Change>),
    Status,
    Stats,
    Usage,
    Settle,
    Audit,
    Kill(Target, Death, Moment),
    Shutdown,
    Abort,
}

pub(crate) enum Answer {
    Done,
    Data(Vec<Bytes>),
    Extents(Vec<Extent>),
    Volume(crate::Volume),
    Status(Box<Status>),
    Stats(Box<Stats>),
    Usage(Vec<Usage>),
    Findings(Vec<String>),
}

pub(crate) type Responder = oneshot::Sender<Result<Answer>>;

/// Notices outlive the actor that sent them, and are handled in order.
pub(crate) enum Notice {
    /// A write has taken effect. One that took the shortcut has no request.
    Applied(Option<RequestId>, Arc<Record>),
    Done(RequestId, Result<Answer>),
    Checkpointed(Checkpoint),
    /// The parity manager may have work for the volume manager.
    Wake,
    Halted(Error),
    /// The managers are to be started again, now that the disks allow it.
    Resumable(bool),
    Recovered(Result<Box<Managers>>),
    /// The replayed writes have been checkpointed, or cannot be.
    Ready {
        is_running: bool,
    },
    ManagersEnded,
    DiskUp(Link),
    DiskDown(Link),
    /// The disk at this location is no longer a member.
    Released(String),
    /// The disk for an addition or a replacement has been opened, or could not be.
    DiskOffered(Result<Link>),
    /// A request for the status that found no managers.
    StatusWanted(Responder, tokio::time::Instant),
    Tripped(Target, Death),
    /// Another process has opened the pool.
    Usurped,
}
