//! A store in memory that keeps the volume's contract, remembers its batches, and fails on request.

use std::collections::{BTreeMap, BTreeSet};
use std::future::{pending, ready};
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use holdfast_cluster::{Edit, Error, Extent};

use crate::{Store, Submitted};

const BLOCK: u64 = 4096;

#[derive(Clone, Default)]
pub struct State {
    pub size: u64,
    pub blocks: BTreeMap<u64, Bytes>,
    /// Blocks that cannot be read until they are overwritten.
    pub lost: BTreeSet<u64>,
    pub read_only: bool,
    /// Only batches that zero something are admitted.
    pub pool_full: bool,
    /// Batches fail once this many have been applied.
    pub fail_after: Option<usize>,
    /// A batch that fails is applied all the same.
    pub fail_late: bool,
    /// Answers to batches are not ready at the first poll.
    pub slow: bool,
    pub history: Vec<Vec<Edit>>,
    /// How much of the history is durable.
    pub flushed: usize,
    pub reads: u64,
}

impl State {
    pub fn apply(&mut self, edits: &[Edit]) {
        for edit in edits {
            let (offset, length) = match edit {
                Edit::Write { offset, data } => (*offset, data.len() as u64),
                Edit::Zero { offset, length } => (*offset, *length),
                Edit::Sealed { .. } => unreachable!("a file system writes plaintext"),
            };
            assert!(offset % BLOCK == 0 && length % BLOCK == 0 && length > 0 && offset + length <= self.size);
            let blocks = offset / BLOCK..(offset + length) / BLOCK;
            self.lost.retain(|block| !blocks.contains(block));
            match edit {
                Edit::Write { data, .. } => {
                    self.blocks.extend(blocks.zip(data.chunks(BLOCK as usize).map(|block| data.slice_ref(block))));
                }
                _ => self.blocks.extract_if(blocks, |_, _| true).for_each(drop),
            }
        }
    }
}

#[derive(Clone)]
pub struct Memory(Arc<Mutex<State>>);

impl Memory {
    pub fn new(size: u64) -> Self {
        Self(Arc::new(Mutex::new(State { size, ..State::default() })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// A store with the same contents, and no history or faults but its lost blocks.
    pub fn copy(&self) -> Self {
        let (copy, state) = (Self::new(self.size()), self.state());
        copy.state().blocks = state.blocks.clone();
        copy.state().lost = state.lost.clone();
        copy
    }

    pub fn snapshot(&self) -> Self {
        let copy = self.copy();
        copy.state().read_only = true;
        copy
    }

    /// What a crash could leave after each batch from number `from` on, with how many batches that holds.
    pub fn crashes(&self, from: usize) -> impl Iterator<Item = (usize, Self)> + use<> {
        let (replay, history) = (Self::new(self.size()), self.state().history.clone());
        (1..).zip(history).filter_map(move |(count, edits)| {
            replay.state().apply(&edits);
            (count > from).then(|| (count, replay.copy()))
        })
    }

    pub fn batches(&self) -> usize {
        self.state().history.len()
    }
}

impl Store for Memory {
    fn size(&self) -> u64 {
        self.state().size
    }

    fn is_read_only(&self) -> bool {
        self.state().read_only
    }

    fn max_batch_bytes(&self) -> usize {
        256 << 10
    }

    fn read(&self, offset: u64, length: usize) -> Submitted<Vec<Bytes>> {
        let (mut state, end) = (self.state(), offset + length as u64);
        assert!((1..=4 << 20).contains(&length) && end <= state.size);
        state.reads += 1;
        let pieces = (offset / BLOCK..end.div_ceil(BLOCK)).map(|block| {
            let whole = state.blocks.get(&block).cloned().unwrap_or(Bytes::from_static(&[0; BLOCK as usize]));
            let within = offset.saturating_sub(block * BLOCK) as usize..(end - block * BLOCK).min(BLOCK) as usize;
            if state.lost.contains(&block) { Err(Error::Lost) } else { Ok(whole.slice(within)) }
        });
        Box::pin(ready(pieces.collect()))
    }

    fn batch(&self, edits: Vec<Edit>) -> Submitted<()> {
        let written = edits.iter().map(|edit| if let Edit::Write { data, .. } = edit { data.len() } else { 0 });
        assert!(written.sum::<usize>() <= self.max_batch_bytes());
        let mut state = self.state();
        assert!(!state.read_only);
        let due = state.fail_after.is_some_and(|limit| state.history.len() >= limit);
        let result = if due {
            Err(Error::Unavailable("too many disks are away".into()))
        } else if state.pool_full && !edits.iter().any(|edit| matches!(edit, Edit::Zero { .. })) {
            Err(Error::NoSpace { missing_bytes: BLOCK })
        } else {
            Ok(())
        };
        if result.is_ok() || state.fail_late {
            state.apply(&edits);
            state.history.push(edits);
        }
        let slow = state.slow;
        Box::pin(async move {
            for _ in 0..if slow { 20 } else { 0 } {
                tokio::task::yield_now().await;
            }
            result
        })
    }

    fn flush(&self) -> Submitted<()> {
        let mut state = self.state();
        state.flushed = state.history.len();
        Box::pin(ready(Ok(())))
    }

    fn extents(&self, offset: u64, length: u64) -> Submitted<Vec<Extent>> {
        let next = self.state().blocks.range(offset / BLOCK..).next().map_or(u64::MAX, |(block, _)| block * BLOCK);
        let extent = match next.checked_sub(offset) {
            Some(gap @ 1..) => Extent { length: gap.min(length), hole: true },
            _ => Extent { length: BLOCK.min(length), hole: false },
        };
        Box::pin(ready(Ok(vec![extent])))
    }

    fn detach(&self) {}

    fn detached(&self) -> BoxFuture<'static, ()> {
        Box::pin(pending())
    }
}
