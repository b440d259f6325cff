//! The task that carries out orders and background work, each ending in a checkpoint.
//!
//! A root holds a prefix of the clients' writes: room is made, with checkpoints of its own, before a batch is
//! touched, and no root is written in the middle of one.

use std::ops::Deref;
use std::rc::Rc;

use holdfast_format::{BLOCK_BYTES, LEAF_ENTRIES, Lsn, Piece, ViewId};
use holdfast_pool::model::checkpoint::Contents;
use tokio::time::Instant;
use tracing::Instrument;

use super::background::{self, Background};
use super::cleaner::{self, Amount, Cursors, clean};
use super::effort::{Effort, Need, Room};
use super::journal::{self, Sweeps};
use super::reclaim::{Aim, reclaim};
use super::{Volumes, apply, changes, host, losses};
use crate::api::{Error, Result};
use crate::protocol::parity::{Commit, Goal, Message, SpaceReport};
use crate::protocol::volumes::Order;
use crate::protocol::{Pace, Step};
use crate::runtime::answer;

/// A round of making room aims past what is missing by no more than this, since writers wait for it.
const ROUND_BLOCKS: u64 = 4096;

pub(super) struct Committer {
    volumes: Rc<Volumes>,
    pub sweeps: Sweeps,
    pub cursors: Cursors,
    /// The last checkpoint has freed space that has not been recycled.
    recycle_due: bool,
    /// Blocks may have died since cleaning last won the host nothing.
    pub is_relief_due: bool,
    pub has_host_claim: bool,
    effort: Effort,
    is_closed: bool,
}

impl Deref for Committer {
    type Target = Volumes;

    fn deref(&self) -> &Volumes {
        &self.volumes
    }
}

impl Committer {
    pub fn new(volumes: Rc<Volumes>) -> Self {
        let (sweeps, cursors, recycle_due, is_relief_due, has_host_claim, effort, is_closed) = Default::default();
        Self { volumes, sweeps, cursors, recycle_due, is_relief_due, has_host_claim, effort, is_closed }
    }

    pub async fn run(mut self) {
        let (volumes, mut background) = (self.volumes.clone(), Background::default());
        let (mut pace, mut rest_until) = (Pace::new(&self.env), Instant::now());
        loop {
            let turn = volumes.turn.lock().await;
            losses::refresh(&self).await;
            let order = self.orders.borrow_mut().pop_front();
            let mut is_busy = order.is_some();
            if let Some((order, reply)) = order {
                let result = self.execute(order).await;
                losses::refresh(&self).await;
                answer(reply, result.map(|()| self.checkpoint()));
            }
            let report = self.space_report().await;
            let is_resting = Instant::now() < rest_until;
            let mut is_settled = !is_resting;
            let mut roots_due = None;
            if !report.is_halted && !self.is_closed {
                background.follow_retries(&self, report.retries).await;
                roots_due = report.roots_due_at.map(|at| Instant::now() + at.since(self.env.now()));
                let ends_stream =
                    roots_due.is_some_and(|at| at <= Instant::now() || !self.settlers.borrow().is_empty());
                if (report.commit_due || ends_stream) && self.orders.borrow().is_empty() {
                    // A failure halts the pool, which the next round sees.
                    let _ = self.make_room(0, 0).await;
                    let _ = self.commit().await;
                    is_busy = true;
                }
                pace.begin();
                if !is_resting && background.step(&mut self, &report).await != Ok(false) {
                    (is_busy, is_settled, rest_until) = (true, false, Instant::now() + pace.rest(&self.env));
                }
            }
            is_busy |= self.state().losses.is_stale;
            if is_settled && !self.state().losses.is_stale && !self.settlers.borrow().is_empty() {
                self.answer_settlers(report.retries).await;
            }
            drop(turn);
            if is_busy {
                continue;
            }
            match [is_resting.then_some(rest_until), background.wake_at.take(), roots_due].into_iter().flatten().min() {
                Some(at) => _ = tokio::time::timeout_at(at, self.work_due.notified()).await,
                None => self.work_due.notified().await,
            }
        }
    }

    /// Answers if the parity manager has nothing left to do, and has done nothing since `retries` that needs a look.
    async fn answer_settlers(&mut self, retries: u64) {
        let Some(outcome) = self.parity.ask(Message::Outcome).await else { return };
        if self.space_report().await.retries != retries {
            return self.work_due.notify_one();
        }
        for reply in self.settlers.take() {
            answer(reply, outcome.clone());
        }
    }

    async fn execute(&mut self, order: Order) -> Result<()> {
        self.breakpoints.reach(&self.env, Step::BeforeData).await;
        self.is_relief_due = true;
        match order {
            // A cache that has been restarted asks again for the batch that its predecessor began.
            Order::Batch { pieces, lsn } => {
                let is_new = lsn > self.state().lsn;
                self.write_batch(if is_new { pieces } else { Vec::new() }, lsn).await?;
                self.commit().await
            }
            Order::Change { change, token, link } => {
                self.make_room(1, 0).await?;
                let touched = changes::change(self, *change, link).await?;
                self.state().change_token = token;
                self.commit().await.inspect_err(|_| self.state().uncertain_view = touched)
            }
            Order::Reclaim => {
                // A request waits for this. A step within one leaf would cost it as much as the whole leaf does.
                let entries = self.step_entries().max(self.state().tree.page_entries);
                self.make_room(0, 0).await?;
                let space = self.space();
                let aim = if space.is_reclaiming && !space.has_trim_backlog { Aim::Space } else { Aim::Completion };
                reclaim(self, aim, entries).await?;
                self.commit().await
            }
            Order::RelieveHost => {
                background::reclaim_step(self, Aim::Space).await?;
                self.is_relief_due = host::relieve(self).await?;
                Ok(())
            }
            Order::Close => {
                self.is_closed = true;
                // The second root records that the first reached every member, which tells one that went back in time.
                for _ in 0..2 {
                    self.make_room(0, 0).await?;
                    self.commit().await?;
                }
                self.recycle().await;
                self.parity.ask(Message::DiscardFreed).await;
                Ok(())
            }
        }
    }

    async fn write_batch(&mut self, pieces: Vec<(ViewId, Piece)>, lsn: Lsn) -> Result<()> {
        let blocks: u64 = pieces.iter().filter(|(_, piece)| piece.data.is_some()).map(|(_, piece)| piece.count).sum();
        let zeros =
            pieces.iter().filter(|(_, piece)| piece.data.is_none()).map(|(view, it)| (*view, it.block..it.end()));
        let report = self.make_room(blocks, apply::zeroed_at_once(self, zeros)).await?;
        // Without some room of its own the cleaner could not free those segments even once they can be read.
        if blocks > 0 && report.pinned > 0 && report.free < blocks + blocks / 32 + report.floor / 2 {
            return Err(self.halt("the free space is in segments that cannot be read").await);
        }
        apply::apply(self, &pieces).await?;
        // Cleaning a little with each batch, before space is short, spreads the cost evenly over the writers.
        let report = self.space_report().await;
        let comfortable = self.room_for(&report, blocks + blocks / 4, 0) + report.limits.segment;
        if let short @ 1.. = comfortable.saturating_sub(self.spendable(&report) + report.freeing) {
            clean(self, Goal::Space, Amount::Earned(short.min(blocks.max(64) * 3 / 2)), &report).await?;
        }
        // What does not fit on the fast disks then goes to the others, so those must have room to spare.
        if report.is_fast_crowded && report.free >= comfortable {
            clean(self, Goal::Fast, Amount::Moved((blocks / 4).max(16)), &report).await?;
        }
        let mut state = self.state();
        state.lsn = state.lsn.max(lsn);
        Ok(())
    }

    /// Enters the deferred writes whose pages can be read by now.
    pub async fn resume_deferred(&mut self) -> Result<()> {
        let ranges: Vec<_> = self.state().deferred.iter().map(|write| (write.view, write.blocks)).collect();
        self.make_room(0, apply::zeroed_at_once(self, ranges.into_iter())).await?;
        apply::resume_deferred(self).await?;
        self.commit().await
    }

    /// Stops the pool from writing, and yields the reason that stands.
    pub async fn halt(&self, why: &str) -> Error {
        self.parity.ask(|reply| Message::Halt(Error::Unavailable(why.to_owned()), reply)).await
    }

    pub async fn halt_for_map(&self) -> Error {
        self.halt("too many disks are away to read the block map").await
    }

    /// The entries that one step of trimming or reclaiming changes before it is committed.
    pub fn step_entries(&self) -> usize {
        (self.journal_limit() / 8).max(16)
    }

    /// Entries in the journal that start a sweep. This bounds memory, and the time to open the pool.
    pub fn journal_limit(&self) -> usize {
        let by_size = (self.limits.get().raw / 16).clamp(256, 1 << 18) as usize;
        self.env.options.tuning.journal_entries.unwrap_or(by_size).max(8)
    }

    /// Merges everything if one checkpoint has made too many changes to keep in memory.
    pub async fn bound_changes(&mut self) -> Result<()> {
        if self.state().unjournalled.len() > self.journal_limit() {
            journal::empty(self).await?;
        }
        Ok(())
    }

    pub fn send_releases(&self) {
        let released = std::mem::take(&mut self.state().released);
        if !released.is_empty() {
            self.parity.tell(Message::Release(released));
        }
    }

    pub async fn space_report(&mut self) -> SpaceReport {
        self.recycle().await;
        self.send_releases();
        cleaner::review_credit(self).await;
        let report = self.parity.ask(Message::SpaceReport).await;
        self.limits.set(report.limits);
        self.pinned.set(report.pinned);
        report
    }

    async fn recycle(&mut self) {
        if std::mem::take(&mut self.recycle_due) {
            self.end_epoch().await;
            self.parity.tell(Message::Recycle);
        }
    }

    /// What is free, and what the cleaner has earned on a victim that is not yet empty.
    pub fn spendable(&self, report: &SpaceReport) -> u64 {
        report.free + self.cursors.credit(report.limits.segment)
    }

    /// The free blocks needed to write and zero so many, with the map pages that this may change.
    pub fn room_for(&self, report: &SpaceReport, written: u64, zeroed: u64) -> u64 {
        let (limit, pages) = (self.journal_limit() as u64, self.state().tree.blocks);
        let changes = written + zeroed.min(pages * LEAF_ENTRIES as u64) + limit;
        // The round of cleaning that may follow has pages of its own to write, and those must not fill the floor.
        let floor = report.floor.max(2 * pages.min(3 * limit));
        floor + written + written / 32 + pages.min(3 * changes) + changes / 64 + 8
    }

    /// Cleans until there is room, or until that wins nothing more. Whether the room suffices shows in the writing.
    pub async fn make_room(&mut self, written: u64, zeroed: u64) -> Result<SpaceReport> {
        self.make_room_for(Need::Write, written, zeroed).await
    }

    pub async fn make_room_for(&mut self, need: Need, written: u64, zeroed: u64) -> Result<SpaceReport> {
        self.effort.begin(need);
        loop {
            let report = self.space_report().await;
            let (needed, free) = (self.room_for(&report, written, zeroed), self.spendable(&report));
            if !self.effort.goes_on(Room { free, needed, floor: report.floor }) {
                return Ok(report);
            }
            tracing::debug!(needed, report.free, report.freeing, report.pinned, report.floor, "making room");
            // A round has a checkpoint to pay for, so it aims well past what is missing.
            let short = needed.saturating_sub(free + report.freeing);
            let aim = Amount::Earned(short + ROUND_BLOCKS.min(report.floor / 4));
            let has_cleaned =
                (short > 0 || self.effort.was_fruitless()) && clean(self, Goal::Space, aim, &report).await?;
            if !has_cleaned && report.freeing == 0 {
                return Ok(report);
            }
            self.commit().await?;
        }
    }

    pub async fn commit(&mut self) -> Result<()> {
        let span = tracing::debug_span!("checkpoint", lsn = self.state().lsn.0);
        self.write_checkpoint().instrument(span).await
    }

    async fn write_checkpoint(&mut self) -> Result<()> {
        self.recycle().await;
        journal::write(self).await?;
        self.send_releases();
        let space = self.space();
        let commit = {
            let mut state = self.state();
            let journal_blocks = state.journal.iter().flat_map(|block| block.pointer.copies()).count() as u64;
            self.env.stats().map_bytes = (state.tree.blocks + journal_blocks) * BLOCK_BYTES;
            let contents = Contents { lsn: state.lsn, change_token: state.change_token, is_last: self.is_closed };
            Commit { map: state.records(), contents, used_blocks: space.used, promised_blocks: space.promised }
        };
        self.limits.set(self.parity.ask(|reply| Message::Commit(commit, reply)).await?);
        tracing::debug!("the checkpoint is durable");
        self.recycle_due = true;
        self.breakpoints.reach(&self.env, Step::AfterRoot).await;
        Ok(())
    }
}
