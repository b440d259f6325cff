//! What the actors tell their supervisor.

use std::sync::Arc;

use holdfast_format::Record;
use holdfast_pool::model::Handover;

use super::disk::Link;
use super::volumes::Checkpoint;
use super::{Answer, RequestId, Step};
use crate::api::{Error, Event, Result};

/// Notices outlive the actor that sent them, and are handled in order.
pub(crate) enum Notice {
    /// A write has taken effect. One that took the shortcut has no request.
    Applied(Option<RequestId>, Arc<Record>),
    Done(RequestId, Result<Answer>),
    Checkpointed(Checkpoint),
    /// The replayed writes have been checkpointed, or cannot be.
    Ready {
        is_running: bool,
    },
    /// The parity manager may have work for the volume manager or the coordinator.
    Wake,
    /// The parity manager has stopped writing.
    Halted(Error),
    /// What the parity manager's successor must know.
    HandOver(Box<Handover>),
    /// The disk at this location is no longer a member.
    Released(String),
    DiskUp(Link),
    DiskDown(Link),
    /// Another process has opened the pool.
    Fenced,
    /// A checkpoint has reached a breakpoint.
    Reached(Step),
    /// Something for `status` to list.
    Event(Event),
}
