//! The task that carries out orders and background work, each ending in a checkpoint.
//!
//! A root holds a prefix of the clients' writes: room is made, with checkpoints of its own, before an epoch is
//! touched, and no root is written in the middle of one.

use std::ops::{Deref, Range};
use std::rc::Rc;

use holdfast_format::{BLOCK, FamilyId, Key, Piece, ViewId, encode};
use tokio::time::Instant;

use super::cleaner::Cursors;
use super::journal::Sweep;
use super::scan::Scan;
use super::{Order, Volumes};
use crate::Result;
use crate::env::Pace;
use crate::parity::{Commit, Goal, Message, Outlook};
use crate::runtime::answer;

/// Making room is given up after this many rounds that win nothing.
const FRUITLESS_ROUNDS: u32 = 16;

pub(super) struct Committer {
    volumes: Rc<Volumes>,
    pub sweep: Option<Sweep>,
    pub cursors: Cursors,
    /// The family whose turn it is to be reclaimed.
    pub reclaimed: FamilyId,
    /// The last checkpoint has freed space that has not been recycled.
    recycle_due: bool,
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
        Self {
            volumes,
            sweep: None,
            cursors: Cursors::default(),
            reclaimed: FamilyId(0),
            recycle_due: false,
            is_closed: false,
        }
    }

    pub async fn run(mut self) {
        let volumes = self.volumes.clone();
        let (mut pace, mut rest_until) = (Pace::new(&self.env), Instant::now());
        loop {
            let turn = volumes.turn.lock().await;
            self.list_losses().await;
            let order = self.orders.borrow_mut().pop_front();
            let mut is_busy = order.is_some();
            if let Some((order, reply)) = order {
                let result = self.execute(order).await;
                self.list_losses().await;
                answer(reply, result.map(|()| self.checkpoint()));
            }
            let outlook = self.outlook().await;
            let is_resting = Instant::now() < rest_until;
            let mut is_settled = !is_resting;
            if !outlook.is_halted && !self.is_closed {
                pace.begin();
                // A failure halts the pool, which the next round sees.
                if !is_resting && self.background().await != Ok(false) {
                    (is_busy, is_settled, rest_until) = (true, false, Instant::now() + pace.rest(&self.env));
                } else if outlook.commit_due && self.orders.borrow().is_empty() {
                    let _ = self.make_room(0, 0).await;
                    let _ = self.commit().await;
                    is_busy = true;
                }
            }
            if is_settled && !self.settlers.borrow().is_empty() {
                let outcome = self.parity.ask(Message::Outcome).await;
                outcome
                    .into_iter()
                    .for_each(|it| self.settlers.take().into_iter().for_each(|reply| answer(reply, it.clone())));
            }
            drop(turn);
            if is_busy {
                continue;
            }
            if is_resting {
                let _ = tokio::time::timeout_at(rest_until, self.bell.notified()).await;
            } else {
                self.bell.notified().await;
            }
        }
    }

    async fn execute(&mut self, order: Order) -> Result<()> {
        self.env.trip(0).await;
        match order {
            Order::Epoch { pieces, lsn } => {
                let count =
                    |has_data| pieces.iter().filter(|it| it.1.data.is_some() == has_data).map(|it| it.1.count).sum();
                self.make_room(count(true), count(false)).await?;
                self.write_epoch(pieces).await?;
                self.books().lsn = lsn;
                self.commit().await
            }
            Order::Change { change, token, link } => {
                self.make_room(1, 0).await?;
                let touched = self.change(*change, link).await?;
                self.books().change_token = token;
                self.commit().await.inspect_err(|_| self.books().in_doubt = touched)
            }
            Order::Reclaim => {
                self.make_room(0, 0).await?;
                self.reclaim().await?;
                self.commit().await
            }
            Order::Close => {
                self.is_closed = true;
                // The second root records that the first reached every member, which tells one that went back in time.
                for _ in 0..2 {
                    self.make_room(0, 0).await?;
                    self.commit().await?;
                }
                Ok(())
            }
        }
    }

    async fn write_epoch(&mut self, pieces: Vec<(ViewId, Piece)>) -> Result<()> {
        let blocks: u64 = pieces.iter().filter(|it| it.1.data.is_some()).map(|it| it.1.count).sum();
        self.apply(&pieces).await?;
        // Cleaning a little with each epoch, before space is short, spreads the cost evenly over the writers.
        let outlook = self.outlook().await;
        let comfortable = self.room_for(&outlook, blocks + blocks / 4, 0) + outlook.limits.segment;
        if let short @ 1.. = comfortable.saturating_sub(outlook.free + outlook.freeing) {
            self.clean(Goal::Space, short, Some(blocks), &outlook).await?;
        }
        Ok(())
    }

    /// Does one step of reclaiming or reshaping, and says whether there was one to do.
    async fn background(&mut self) -> Result<bool> {
        if self.space().is_reclaiming {
            self.make_room(0, 0).await?;
            if self.reclaim().await? {
                self.commit().await?;
            }
            return Ok(true);
        }
        if self.parity.ask(|reply| Message::Victims(Goal::Reshape, reply)).await.is_empty() {
            return Ok(false);
        }
        let step = self.limits.get().epoch;
        let outlook = self.make_room(step, 0).await?;
        if outlook.free < outlook.floor {
            return Ok(false);
        }
        let has_worked = self.clean(Goal::Reshape, step, None, &outlook).await?;
        self.commit().await?;
        Ok(has_worked)
    }

    pub fn send_releases(&self) {
        let released = std::mem::take(&mut self.books().released);
        if !released.is_empty() {
            self.parity.tell(Message::Release(released));
        }
    }

    pub async fn outlook(&mut self) -> Outlook {
        self.recycle().await;
        self.send_releases();
        let outlook = self.parity.ask(Message::Outlook).await;
        self.limits.set(outlook.limits);
        outlook
    }

    async fn recycle(&mut self) {
        if std::mem::take(&mut self.recycle_due) {
            self.end_era().await;
            self.parity.tell(Message::Recycle);
        }
    }

    /// The free blocks needed to write and zero so many, with the map pages that this may change.
    fn room_for(&self, outlook: &Outlook, written: u64, zeroed: u64) -> u64 {
        let (limit, pages) = (self.journal_limit() as u64, self.books().tree_pages);
        let changes = written + zeroed.min(pages * 256) + limit;
        outlook.floor + written + written / 32 + pages.min(3 * changes) + changes / 64 + 8
    }

    /// Cleans until there is room, or until that wins nothing more. Whether the room suffices shows in the writing.
    pub async fn make_room(&mut self, written: u64, zeroed: u64) -> Result<Outlook> {
        let (mut best, mut fruitless) = (0, 0);
        loop {
            let outlook = self.outlook().await;
            let needed = self.room_for(&outlook, written, zeroed);
            fruitless = if outlook.free > best { 0 } else { fruitless + 1 };
            best = best.max(outlook.free);
            if outlook.free >= needed || fruitless == FRUITLESS_ROUNDS {
                return Ok(outlook);
            }
            // A round has a checkpoint to pay for, so it aims well past what is missing.
            let short = needed.saturating_sub(outlook.free + outlook.freeing);
            let aim = short + outlook.floor / 4;
            let has_cleaned = (short > 0 || fruitless > 0) && self.clean(Goal::Space, aim, None, &outlook).await?;
            if !has_cleaned && outlook.freeing == 0 {
                return Ok(outlook);
            }
            self.commit().await?;
        }
    }

    pub async fn commit(&mut self) -> Result<()> {
        self.recycle().await;
        self.write_journal().await?;
        self.send_releases();
        let space = self.space();
        let commit = {
            let mut books = self.books();
            let map = encode(&books.stored());
            books.state_blocks = (map.len() / BLOCK) as u64;
            Commit {
                map: map.into(),
                lsn: books.lsn,
                change_token: books.change_token,
                used_blocks: space.used,
                promised_blocks: space.promised,
                is_last: self.is_closed,
            }
        };
        self.limits.set(self.parity.ask(|reply| Message::Commit(commit, reply)).await?);
        self.recycle_due = true;
        self.env.trip(4).await;
        Ok(())
    }

    /// Scans ranges that have to be read for the pool to go on, giving up map pages that are lost.
    pub async fn insist(&mut self, ranges: &[Range<Key>]) -> Result<Vec<Scan>> {
        loop {
            match self.scan_each(ranges, |_, _, scan| scan).await.into_iter().collect() {
                Ok(scans) => return Ok(scans),
                Err(fault) => self.give_up_or_halt(fault).await?,
            }
        }
    }
}
