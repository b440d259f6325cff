//! What clients ask of the supervisor.

use std::sync::Arc;

use bytes::Bytes;
use holdfast_crypto::VolumeKey;
use holdfast_format::{Keys, StoredBlock};
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::{Attached, Attachment, Gauge, Line};
use crate::api::{Access, Change, Death, DiffPage, Edit, Extent, Moment, Result, Stats, Status, Target, Usage};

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
    Read {
        offset: u64,
        length: usize,
    },
    ReadStored {
        offset: u64,
        length: usize,
    },
    Extents {
        offset: u64,
        length: u64,
    },
    /// How the attached snapshot differs from another, from an offset at which an earlier page ended.
    Diff {
        base: Arc<Attachment>,
        offset: u64,
    },
    Digest,
    Write(Write),
    Flush,
}

pub(crate) enum Command {
    Io(Arc<Attachment>, Io),
    Attach { name: String, access: Access, client: String, line: Line },
    Change(Box<Change>),
    Keys(String),
    Unlock(String, VolumeKey),
    Lock { name: String, force: bool },
    Status,
    Stats,
    Usage,
    IsUnchanged { volume: String, snapshot: String },
    Settle,
    Audit,
    Kill(Target, Death, Moment),
    Shutdown,
    Abort,
}

pub(crate) enum Answer {
    Done,
    Data(Vec<Bytes>),
    Stored(Vec<StoredBlock>),
    Keys(Option<Keys>),
    Extents(Vec<Extent>),
    Diff(DiffPage),
    Digest(u64),
    Verdict(bool),
    Attached(Attached, Arc<Gauge>, Line),
    Status(Box<Status>),
    Stats(Box<Stats>),
    Usage(Vec<Usage>),
    Findings(Vec<String>),
}

pub(crate) type Responder = oneshot::Sender<Result<Answer>>;
