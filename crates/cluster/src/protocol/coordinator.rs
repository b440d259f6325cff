//! The messages of the coordinator.

use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;

use super::disk::Link;
use super::{Attachment, Io, RequestId};
use crate::api::{Change, Death, Error};
use crate::runtime;

pub(crate) type Peer = runtime::Peer<Message, dyn Shortcut>;

#[derive(Clone)]
pub(crate) enum Work {
    Io(Arc<Attachment>, Io),
    Change { change: Box<Change>, token: u64, link: Option<Link> },
    Settle,
    Usage,
    IsUnchanged { volume: String, snapshot: String },
    Audit,
    Close,
}

pub(crate) enum Message {
    Request(RequestId, Work),
    /// Starts a checkpoint of all that has been written.
    Checkpoint,
    /// The parity manager may have repairs to be made.
    Wake,
    /// The pool has been unable to write since this instant.
    Halted(Error, Instant),
    /// Has the cache die after this many more of its messages.
    KillCache(Death, u32),
}

pub(crate) trait Shortcut {
    /// Appends the block, if nothing has to be waited for. On failure `out` may have anything appended.
    fn read_now(&self, attachment: &Attachment, block: u64, out: &mut Vec<u8>) -> Option<()>;

    /// Applies a plain write of whole blocks, if nothing has to be waited for.
    fn write_now(&self, attachment: &Attachment, block: u64, data: &Bytes) -> Option<()>;
}
