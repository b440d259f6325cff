//! The cache: dirty writes in their order, and an LRU of clean blocks in the room that those leave.
//!
//! It is keyed by volume and block, so it sits above the map: a hit needs no lookup, and a write needs no address
//! until it is written back. The coordinator's range locks keep a block from being written while it is being filled.
//!
//! It holds nothing that the coordinator or the disks do not, so it can die and be started again by itself.

mod admission;
mod clean;
mod dirty;
mod streams;

use std::cell::{RefCell, RefMut};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use clean::Clean;
use dirty::Dirty;
use holdfast_format::{BLOCK_BYTES, Lsn, Piece, Record, Seal, StoredBlock, ViewId, ring};
use streams::Streams;

use crate::api::Result;
use crate::protocol::Env;
use crate::protocol::cache::{Message, Shortcut};
use crate::protocol::parity::ReadFault;
use crate::protocol::volumes::{self, Checkpoint, Order, Runs};
use crate::runtime::{Scope, Service, answer};

/// A transfer of this many blocks is not kept, so that a scan does not push everything else out.
const STREAMING_BLOCKS: u64 = 32;
/// What a page costs, with its index entry and its seal.
const PAGE_COST: u64 = BLOCK_BYTES + 160;

struct Pages {
    clean: Clean,
    dirty: Dirty,
    /// The writes that have not been handed to the volume manager.
    queue: VecDeque<Arc<Record>>,
    dirty_blocks: u64,
    streams: Streams,
}

pub(crate) struct Cache {
    env: Rc<Env>,
    scope: Rc<Scope>,
    volumes: volumes::Peer,
    pages: RefCell<Pages>,
}

impl Service for Cache {
    type Message = Message;

    fn handle(self: &Rc<Self>, message: Message) {
        match message {
            Message::Put(record) => self.put(record),
            Message::Read(view, blocks, reply) => {
                self.scope.serve(self, reply, async move |it| it.read(view, blocks).await)
            }
            Message::Map(view, blocks, reply) => {
                let dirty: Vec<Piece> = self.pages().dirty.within(view, &blocks).collect();
                let start = blocks.start;
                let mapped = self.volumes.ask(move |reply| volumes::Message::Mapped(view, blocks, reply));
                self.scope.start(async move { answer(reply, overlay(start, mapped.await, &dirty)) });
            }
            Message::WriteBack(lsn, reply) => self.scope.serve(self, reply, async move |it| it.write_back(lsn).await),
            Message::Forget(view) => self.pages().clean.remove(view, 0..u64::MAX),
        }
    }
}

impl Shortcut for Cache {
    fn put(&self, record: Arc<Record>) {
        let pages = &mut *self.pages();
        record.pieces.iter().for_each(|piece| pages.clean.remove(record.view, piece.block..piece.end()));
        pages.dirty.apply(&record);
        pages.dirty_blocks += record.weight();
        pages.queue.push_back(record);
        self.rebalance(pages);
    }

    fn read_now(&self, view: ViewId, block: u64, out: &mut Vec<u8>) -> Option<Option<Seal>> {
        let (pages, blocks, start) = (&mut *self.pages(), block..block + 1, out.len());
        let dirty = pages.dirty.within(view, &blocks).next().map(|piece| piece.stored(block));
        if let Some(StoredBlock { data, seal }) = dirty.or_else(|| pages.clean.get(view, block)) {
            out.extend_from_slice(&data);
            self.env.stats().cache_hits += 1;
            return Some(seal);
        }
        let seal = self.volumes.call(|volumes| volumes.read_now(view, block, out))?;
        self.env.stats().cache_misses += 1;
        self.read_ahead(pages, view, &blocks);
        if self.admits(&mut pages.clean, view, block) {
            pages.clean.insert(view, block, &StoredBlock { data: Bytes::copy_from_slice(&out[start..]), seal }, true);
            self.rebalance(pages);
        }
        Some(seal)
    }
}

impl Cache {
    pub fn new(env: Rc<Env>, scope: Rc<Scope>, volumes: volumes::Peer) -> Rc<Self> {
        let pages = Pages {
            clean: Clean::new(most_pages(&env) as usize),
            dirty: Dirty::default(),
            queue: VecDeque::new(),
            dirty_blocks: 0,
            streams: Streams::default(),
        };
        let cache = Self { env, scope, volumes, pages: RefCell::new(pages) };
        cache.rebalance(&mut cache.pages());
        Rc::new(cache)
    }

    fn pages(&self) -> RefMut<'_, Pages> {
        self.pages.borrow_mut()
    }

    /// Clean pages make way for dirty ones, and for the map's.
    fn rebalance(&self, pages: &mut Pages) {
        pages
            .clean
            .set_room(most_pages(&self.env).saturating_sub(pages.dirty_blocks + self.env.map_blocks.get()) as usize);
        let mut stats = self.env.stats();
        (stats.cache_clean_bytes, stats.cache_dirty_bytes) =
            (pages.clean.len() as u64 * BLOCK_BYTES, pages.dirty_blocks * BLOCK_BYTES);
    }

    fn admits(&self, clean: &mut Clean, view: ViewId, block: u64) -> bool {
        self.env.has_uncached_disk() || clean.is_worth_a_second_copy(view, block)
    }

    fn read_ahead(&self, pages: &mut Pages, view: ViewId, read: &Range<u64>) {
        if let Some(ahead) = pages.streams.follow(view, read, self.env.has_rotating_disk()) {
            self.volumes.tell(volumes::Message::Prefetch(view, ahead));
        }
    }

    async fn read(&self, view: ViewId, blocks: Range<u64>) -> Result<Vec<StoredBlock>, ReadFault> {
        let index = |block: u64| (block - blocks.start) as usize;
        let (mut found, mut misses) = (vec![StoredBlock::default(); index(blocks.end)], Runs::new());
        {
            let pages = &mut *self.pages();
            for piece in pages.dirty.within(view, &blocks) {
                for (block, slot) in (piece.block..).zip(&mut found[index(piece.block)..index(piece.end())]) {
                    *slot = piece.stored(block);
                }
            }
            for (block, slot) in blocks.clone().zip(&mut found).filter(|(_, slot)| slot.data.is_empty()) {
                match (pages.clean.get(view, block), misses.last_mut()) {
                    (Some(stored), _) => *slot = stored,
                    (None, Some(run)) if run.end == block => run.end += 1,
                    (None, _) => misses.push(block..block + 1),
                }
            }
            let (missed, mut stats) = (misses.iter().map(|run| run.end - run.start).sum::<u64>(), self.env.stats());
            stats.cache_misses += missed;
            stats.cache_hits += found.len() as u64 - missed;
        }
        if misses.is_empty() {
            return Ok(found);
        }
        let fetching = self.volumes.ask(|reply| volumes::Message::Read(view, misses.clone(), reply));
        self.read_ahead(&mut self.pages(), view, &blocks);
        let fetched = fetching.await?;
        let pages = &mut *self.pages();
        let is_alone = fetched.len() == 1;
        for (block, stored) in misses.into_iter().flatten().zip(fetched) {
            if (found.len() as u64) < STREAMING_BLOCKS && self.admits(&mut pages.clean, view, block) {
                pages.clean.insert(view, block, &stored, is_alone);
            }
            found[index(block)] = stored;
        }
        self.rebalance(pages);
        Ok(found)
    }

    async fn write_back(&self, lsn: Lsn) -> Result<Checkpoint> {
        let records: Vec<_> = std::iter::from_fn(|| self.pages().queue.pop_front_if(|it| it.lsn <= lsn)).collect();
        let (mut weight, mut single_blocks) = (0, Vec::new());
        for record in &records {
            weight += record.weight();
            single_blocks.extend((record.weight() == 1).then_some(record.lsn));
        }
        let order = Order::Batch { pieces: dirty::flatten(&records), lsn };
        let checkpoint = self.volumes.ask(|reply| volumes::Message::Order(order, reply)).await?;

        let pages = &mut *self.pages();
        pages.dirty_blocks -= weight;
        self.rebalance(pages);
        for (view, written, piece) in pages.dirty.take_through(lsn) {
            if piece.data.is_some() && piece.count < STREAMING_BLOCKS {
                for block in piece.block..piece.end() {
                    if self.admits(&mut pages.clean, view, block) {
                        let is_alone = single_blocks.binary_search(&written).is_ok();
                        pages.clean.insert(view, block, &piece.stored(block), is_alone);
                    }
                }
            }
        }
        self.rebalance(pages);
        Ok(checkpoint)
    }
}

fn most_pages(env: &Env) -> u64 {
    // The replay ring is paid for out of the cache.
    let ring_bytes = env.ring_blocks.get().map_or(0, |blocks| ring::bytes_for(blocks) as u64);
    (env.options.cache_bytes - ring_bytes.min(env.options.cache_bytes / 2)) / PAGE_COST
}

/// Lays the dirty runs over the mapped ones.
fn overlay(start: u64, (mapped, end): volumes::Mapped, dirty: &[Piece]) -> Vec<(Range<u64>, bool)> {
    let mut edges: Vec<(u64, i32)> = mapped.iter().flat_map(|run| [(run.start, 1), (run.end, -1)]).collect();
    // A dirty run outweighs any number of mapped ones, for data or against it.
    let weight = |piece: &Piece| if piece.data.is_some() { 1 << 20 } else { -(1 << 20) };
    edges.extend(dirty.iter().flat_map(|piece| [(piece.block, weight(piece)), (piece.end(), -weight(piece))]));
    edges.push((end, 0));
    edges.sort_unstable();
    let (mut runs, mut from, mut level) = (Vec::new(), start, 0);
    for (edge, step) in edges {
        let to = edge.clamp(from, end);
        runs.extend((from < to).then_some((from..to, level > 0)));
        (from, level) = (to, level + step);
    }
    runs
}
