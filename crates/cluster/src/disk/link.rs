//! The way to one life of one disk actor.

use std::ops::Range;

use bytes::Bytes;
use holdfast_device::Op;

use super::{BayId, Disk, Message};
use crate::runtime::Mailbox;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DiskError {
    /// This place on the disk fails, try after try.
    Io,
    /// The host has no room. Unsynced writes may have been dropped.
    Full,
    /// The actor has died. Unsynced writes may have been dropped.
    Offline,
}

pub(crate) struct Outcome {
    pub result: Result<Bytes, DiskError>,
    /// Tries that failed, whatever the result.
    pub failures: u8,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Link {
    pub bay: BayId,
    pub size_bytes: u64,
    pub mailbox: Mailbox<Disk>,
}

impl Link {
    /// Sends at once.
    pub fn submit(&self, op: Op) -> impl Future<Output = Outcome> + use<> {
        let answer = self.mailbox.try_ask(move |reply| Message::Io(op, reply));
        async { answer.await.unwrap_or(Outcome { result: Err(DiskError::Offline), failures: 0 }) }
    }

    pub async fn read(&self, offset: u64, length: usize) -> Result<Bytes, DiskError> {
        if offset.saturating_add(length as u64) > self.size_bytes {
            return Err(DiskError::Io);
        }
        self.submit(Op::Read { offset, length, uncached: false }).await.result
    }

    pub async fn write_durably(&self, offset: u64, bytes: impl Into<Bytes>) -> Result<(), DiskError> {
        self.submit(Op::Write { offset, buffers: vec![bytes.into()], durable: true, uncached: false })
            .await
            .result
            .map(drop)
    }

    pub fn prefetch(&self, ranges: Vec<Range<u64>>) {
        self.mailbox.tell(Message::Prefetch(ranges));
    }

    /// Waits until nothing that was submitted before can still reach the device through this link.
    pub async fn fence(&self) {
        self.mailbox.try_ask(Message::Fence).await;
    }

    /// From now on a time-out or a failed sync counts against the disk.
    pub fn enlist(&self) {
        self.mailbox.tell(Message::Enlist);
    }

    /// Ends the actor. Its bay opens the device again later.
    pub fn eject(&self, why: String) {
        self.mailbox.tell(Message::Eject(why));
    }
}
