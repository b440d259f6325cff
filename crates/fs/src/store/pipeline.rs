//! Sends batches to the store without waiting for each.
//!
//! A batch that [`Pipeline::submit`] has accepted is a promise. It stays queued until the store confirms it, and reads
//! see it meanwhile. If the store refuses it, the store refuses those behind it too, and they are all sent again in
//! order. Until that succeeds nothing new is accepted and no flush succeeds. So the store always holds a prefix of
//! the accepted batches.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use holdfast_cluster::{Edit, Result};

use super::{Store, Submitted};

const MAX_QUEUED_BATCHES: usize = 256;
const MAX_QUEUED_BYTES: usize = 8 << 20;

struct Queued {
    edits: Vec<Edit>,
    bytes: usize,
    /// `None` when it has been refused and must be sent again.
    answer: Option<Submitted<()>>,
}

pub struct Pipeline {
    pub store: Arc<dyn Store>,
    queue: VecDeque<Queued>,
    queued_bytes: usize,
}

impl Pipeline {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, queue: VecDeque::new(), queued_bytes: 0 }
    }

    /// Waits for the store's answer only when the store is short of space or far behind.
    pub async fn submit(&mut self, edits: Vec<Edit>) -> Result<()> {
        self.collect_answers();
        if self.is_stalled() || !self.store.has_room() {
            self.settle().await?;
            return self.store.batch(edits).await;
        }
        while self.queue.len() >= MAX_QUEUED_BATCHES || self.queued_bytes >= MAX_QUEUED_BYTES {
            if !self.await_oldest().await {
                self.settle().await?;
            }
        }
        let bytes = edits.iter().map(|edit| if let Edit::Write { data, .. } = edit { data.len() } else { 0 }).sum();
        self.queued_bytes += bytes;
        self.queue.push_back(Queued { answer: Some(self.store.batch(edits.clone())), edits, bytes });
        Ok(())
    }

    /// Waits until the store has confirmed every accepted batch.
    pub async fn settle(&mut self) -> Result<()> {
        while let Some(oldest) = self.queue.front() {
            if oldest.answer.is_some() {
                self.await_oldest().await;
            } else {
                self.store.batch(oldest.edits.clone()).await?;
                self.pop();
            }
        }
        Ok(())
    }

    /// Yields a flush that covers every accepted batch.
    pub async fn start_flush(&mut self) -> Result<Submitted<()>> {
        let flush = self.store.flush();
        while self.await_oldest().await {}
        if self.queue.is_empty() {
            return Ok(flush);
        }
        self.settle().await?;
        Ok(self.store.flush())
    }

    /// Reads the range as it is after every accepted batch.
    pub fn read(&mut self, offset: u64, length: usize) -> Submitted<Bytes> {
        self.collect_answers();
        let edits = self.queue.iter().flat_map(|queued| &queued.edits);
        let patches: Vec<_> = edits.filter_map(|edit| Patch::of(edit, offset, length)).collect();
        let pieces = self.store.read(offset, length);
        Box::pin(async move {
            let mut pieces = pieces.await?;
            if pieces.len() == 1 && patches.is_empty() {
                return Ok(pieces.remove(0));
            }
            let mut bytes = pieces.concat();
            patches.iter().for_each(|patch| patch.apply(&mut bytes));
            Ok(bytes.into())
        })
    }

    /// Takes the answers that have come. Yields whether the store has refused an accepted batch.
    pub fn poll_stalled(&mut self) -> bool {
        self.collect_answers();
        self.is_stalled()
    }

    fn is_stalled(&self) -> bool {
        self.queue.front().is_some_and(|oldest| oldest.answer.is_none())
    }

    fn collect_answers(&mut self) {
        while self.await_oldest().now_or_never() == Some(true) {}
    }

    /// Yields whether the oldest batch was under way and succeeded.
    async fn await_oldest(&mut self) -> bool {
        let Some(answer) = self.queue.front_mut().and_then(|oldest| oldest.answer.as_mut()) else { return false };
        match answer.await {
            Ok(()) => {
                self.pop();
                true
            }
            Err(error) => {
                tracing::warn!("the file system is holding back changes that its volume refused: {error}");
                self.queue.iter_mut().for_each(|queued| queued.answer = None);
                false
            }
        }
    }

    fn pop(&mut self) {
        self.queued_bytes -= self.queue.pop_front().map_or(0, |oldest| oldest.bytes);
    }
}

/// The part of an edit that falls within a read.
struct Patch {
    within: std::ops::Range<usize>,
    data: Option<Bytes>,
}

impl Patch {
    fn of(edit: &Edit, offset: u64, length: usize) -> Option<Self> {
        let (edit_offset, edit_length, data) = match edit {
            Edit::Write { offset, data } => (*offset, data.len() as u64, Some(data)),
            Edit::Zero { offset, length } => (*offset, *length, None),
        };
        let (start, end) = (edit_offset.max(offset), (edit_offset + edit_length).min(offset + length as u64));
        (start < end).then(|| Self {
            within: (start - offset) as usize..(end - offset) as usize,
            data: data.map(|data| data.slice((start - edit_offset) as usize..(end - edit_offset) as usize)),
        })
    }

    fn apply(&self, bytes: &mut [u8]) {
        match &self.data {
            Some(data) => bytes[self.within.clone()].copy_from_slice(data),
            None => bytes[self.within.clone()].fill(0),
        }
    }
}
