//! The messages of a disk actor, and the link that leads to one life of it.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use holdfast_device::{Op, Traits};
use holdfast_pool::members::LinkId;
pub(crate) use holdfast_pool::model::faults::Departure;

use crate::api::Death;
use crate::runtime::{Mailbox, Reply};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DiskError {
    /// This place on the disk fails, try after try.
    Io,
    /// This place on the disk has not answered in time, and the disk as a whole is not to blame.
    TimedOut,
    /// The host has no room. If a flush says so, unsynced writes may have been dropped.
    Full,
    /// The actor has died. Unsynced writes may have been dropped.
    Offline,
}

impl DiskError {
    /// Whether it says something about the place, and not about the whole disk.
    pub fn is_local(self) -> bool {
        matches!(self, Self::Io | Self::TimedOut)
    }
}

/// How long an operation is waited for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Patience {
    /// For `io_timeout`, since other disks can stand in.
    Usual,
    /// For twelve times that, since none can.
    Long,
}

pub(crate) struct Outcome {
    pub result: Result<Bytes, DiskError>,
    /// Tries that failed, whatever the result.
    pub failures: u8,
    /// Since it arrived. `None` if it did not go to the disk.
    pub took: Option<Duration>,
}

pub(crate) enum Message {
    Io(Op, Patience, Reply<Outcome>),
    /// These bytes are likely to be read soon.
    Prefetch(Vec<Range<u64>>),
    /// Drops the queued requests, and answers when the writes in flight have ended.
    Fence(Reply<()>),
    /// The pool counts on this disk from now on.
    Enlist,
    Eject(String),
}

pub(crate) trait Shortcut {
    /// Appends bytes that the host has in memory, if the link's actor can be asked at once.
    fn read_now(&self, link: LinkId, offset: u64, length: usize, out: &mut Vec<u8>) -> Option<()>;
}

/// Why a disk actor has ended.
#[derive(Debug, Clone)]
pub(crate) struct Ending {
    pub why: String,
    pub how: Departure,
}

pub(crate) struct LinkState {
    pub id: LinkId,
    pub location: String,
    pub size_bytes: u64,
    pub traits: Traits,
    mailbox: Mailbox<Message>,
    /// Set once, by whoever first knows that the actor ends.
    ending: OnceLock<Ending>,
}

#[derive(Clone)]
pub(crate) struct Link(Arc<LinkState>);

impl std::ops::Deref for Link {
    type Target = LinkState;

    fn deref(&self) -> &LinkState {
        &self.0
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Link {
    pub fn new(id: LinkId, location: String, size_bytes: u64, traits: Traits, mailbox: Mailbox<Message>) -> Self {
        Self(Arc::new(LinkState { id, location, size_bytes, traits, mailbox, ending: OnceLock::new() }))
    }

    /// Sends at once.
    pub fn submit(&self, op: Op, patience: Patience) -> impl Future<Output = Outcome> + Unpin + use<> {
        let answer = self.mailbox.try_ask(move |reply| Message::Io(op, patience, reply));
        answer.map(|outcome| outcome.unwrap_or(Outcome { result: Err(DiskError::Offline), failures: 0, took: None }))
    }

    /// Reads from the media a record that only this disk has. A silent disk costs one time-out, and a slow sector is waited for.
    pub async fn read(&self, offset: u64, length: usize) -> Result<Bytes, DiskError> {
        if offset.saturating_add(length as u64) > self.size_bytes {
            return Err(DiskError::Io);
        }
        let read = |patience| self.submit(Op::Read { offset, length, uncached: true }, patience);
        match read(Patience::Usual).await.result {
            Err(DiskError::TimedOut) => read(Patience::Long).await.result,
            result => result,
        }
    }

    pub async fn write_durably(&self, offset: u64, buffers: Vec<Bytes>) -> Result<(), DiskError> {
        let op = Op::Write { offset, buffers, durable: true, uncached: true };
        self.submit(op, Patience::Usual).await.result.map(drop)
    }

    pub fn prefetch(&self, ranges: Vec<Range<u64>>) {
        self.mailbox.tell(Message::Prefetch(ranges));
    }

    /// Waits until no write that was submitted before can still reach the device through this link.
    pub async fn fence(&self) {
        self.mailbox.try_ask(Message::Fence).await;
    }

    /// From now on a failed sync counts against the disk.
    pub fn enlist(&self) {
        self.mailbox.tell(Message::Enlist);
    }

    /// Ends the actor, because the pool has no use for the disk. Its supervisor opens the device again later.
    pub fn eject(&self, why: String) {
        self.set_ending(Ending { why: why.clone(), how: Departure::Other });
        self.mailbox.tell(Message::Eject(why));
    }

    pub fn inject_kill(&self, death: Death, after_messages: u32) {
        self.mailbox.inject_kill(death, after_messages);
    }

    pub fn ending(&self) -> Option<&Ending> {
        self.ending.get()
    }

    /// The first reason given stands.
    pub fn set_ending(&self, ending: Ending) {
        self.ending.get_or_init(|| ending);
    }
}
