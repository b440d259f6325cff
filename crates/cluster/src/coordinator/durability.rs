//! When writes become durable: by the log for a small flush, and otherwise by a checkpoint.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use holdfast_format::{Lsn, Record};
use tokio::time::Instant;

use super::locks::Claim;
use super::{Coordinator, Ledger, Unsaved};
use crate::api::{Error, Result};
use crate::protocol::parity::{self, Logged};
use crate::protocol::volumes::{Checkpoint, Cost};
use crate::protocol::{Answer, Attachment, Notice, cache};

/// A write that nobody flushes is checkpointed after this long.
const CHECKPOINT_AFTER: Duration = Duration::from_secs(5);
/// A flush of more blocks than this takes a checkpoint, so that they are written only once.
const LOGGED_BLOCKS: u64 = 128;

impl Ledger {
    /// The last write of the next checkpoint.
    fn end_of_batch(&self, most_blocks: u64) -> Lsn {
        let (mut weight, mut last) = (0, self.checkpointed);
        for write in &self.unsaved {
            weight += write.weight;
            if weight > most_blocks && last > self.checkpointed {
                break;
            }
            last = write.lsn;
        }
        last
    }

    /// The writes that are not durable, if they are few enough for the log.
    fn loggable(&self) -> Option<Vec<Arc<Record>>> {
        let first = self.unsaved.partition_point(|it| it.lsn <= self.durable);
        let mut weight = 0;
        let records = self.unsaved.range(first..).map(|it| {
            weight += it.weight;
            (weight <= LOGGED_BLOCKS).then(|| it.record.clone())
        });
        records.collect()
    }
}

impl Coordinator {
    /// Makes a numbered write take effect.
    pub(super) fn enter(&self, record: Arc<Record>, cost: Cost) {
        // A new cache is given the unsaved writes, so this comes before the write is among them.
        let cache = self.cache();
        let (half_batch, lsn, weight) = (self.batch_blocks() / 2, record.lsn, record.weight());
        {
            let ledger = &mut *self.ledger();
            (ledger.last, ledger.unsaved_weight) = (lsn, ledger.unsaved_weight + weight);
            ledger.unsaved_cost = ledger.unsaved_cost + cost;
            if ledger.unsaved.is_empty() || ledger.unsaved_weight >= half_batch {
                ledger.unsaved_since.get_or_insert_with(Instant::now);
                self.checkpoint_due.notify_one();
            }
            ledger.unsaved.push_back(Unsaved { record: record.clone(), lsn, weight, cost });
        }
        if cache
            .call(|cache| {
                cache.put(record.clone());
                Some(())
            })
            .is_none()
        {
            cache.tell(cache::Message::Put(record));
        }
    }

    pub(super) async fn flush(&self, attachment: &Attachment) -> Result<Answer> {
        let claim = Claim { view: attachment.view, blocks: Default::default(), writes: false, is_ordered: true };
        drop(self.locks.claim(claim).granted().await);
        let last = self.ledger().last;
        self.make_durable(last).await.map(|()| Answer::Done)
    }

    /// Flushes that arrive while the log is being written share the next record.
    pub(super) async fn make_durable(&self, lsn: Lsn) -> Result<()> {
        if self.env.options.read_only {
            return Ok(());
        }
        loop {
            self.wait_until(|it| it.durable >= lsn || (!it.is_logging && it.declined < lsn && it.halted.is_none()))
                .await?;
            let (last, records) = match &mut *self.ledger() {
                ledger if ledger.durable >= lsn => return Ok(()),
                ledger => {
                    ledger.is_logging = true;
                    (ledger.last, ledger.loggable())
                }
            };
            let logged = match records {
                Some(records) => self.parity.ask(|reply| parity::Message::Log(records, reply)).await,
                None => Logged::Declined,
            };
            let ledger = &mut *self.ledger();
            ledger.is_logging = false;
            match logged {
                Logged::Durable { .. } => ledger.durable = ledger.durable.max(last),
                Logged::Declined => ledger.declined = last,
            }
            // While a checkpoint is under way, the ring is crowded only with what that is about to free.
            if logged == Logged::Declined
                || (logged == Logged::Durable { crowded: true } && ledger.demanded <= ledger.checkpointed)
            {
                ledger.demanded = ledger.demanded.max(last);
                self.checkpoint_due.notify_one();
            }
            self.progress.notify_waiters();
        }
    }

    /// Waits for a condition. If the pool halts first, this gives it a while to resume, which ends this actor.
    pub(super) async fn wait_until(&self, mut is_met: impl FnMut(&mut Ledger) -> bool) -> Result<()> {
        while !is_met(&mut self.ledger()) {
            let halted = self.ledger().halted.clone();
            if let Some(why) = halted {
                return Err(Box::pin(self.outwait(why)).await);
            }
            self.checkpoint_due.notify_one();
            self.progress.notified().await;
        }
        Ok(())
    }

    pub(super) async fn outwait(&self, why: Error) -> Error {
        let since = self.ledger().stalled_since.unwrap_or_else(Instant::now);
        while let left = self.env.outage_patience().saturating_sub(since.elapsed())
            && !left.is_zero()
        {
            tokio::time::sleep(left.min(self.env.options.io_timeout)).await;
        }
        why
    }

    /// Whether the pool has been unable to write for so long that requests no longer wait for it.
    pub(super) fn is_overdue(&self) -> bool {
        let ledger = self.ledger();
        ledger.halted.is_some()
            && ledger.stalled_since.is_none_or(|since| since.elapsed() >= self.env.outage_patience())
    }

    pub(super) fn halt(&self, why: Error, since: Instant) {
        self.ledger().halted.get_or_insert(why);
        self.ledger().stalled_since.get_or_insert(since);
        self.progress.notify_waiters();
    }

    pub(super) fn demand_checkpoint(&self) {
        let ledger = &mut *self.ledger();
        ledger.demanded = ledger.last;
        self.checkpoint_due.notify_one();
    }

    pub(super) async fn checkpoint_all(&self) -> Result<()> {
        self.demand_checkpoint();
        let last = self.ledger().last;
        self.wait_until(|ledger| ledger.checkpointed >= last).await
    }

    pub(super) async fn checkpoint_forever(self: Rc<Self>) {
        // What recovery has replayed gets its full redundancy before anything is served.
        let mut is_running = self.ledger().halted.is_none() && self.checkpoint().await;
        while is_running && !self.ledger().unsaved.is_empty() {
            is_running = self.checkpoint().await;
        }
        self.ledger().stalled_since.take_if(|_| is_running);
        self.env.notify(Notice::Ready { is_running });
        while is_running {
            let half_batch = self.batch_blocks() / 2;
            let (is_due, since) = {
                let ledger = self.ledger();
                (
                    ledger.demanded > ledger.checkpointed || ledger.unsaved_weight >= half_batch.max(1),
                    ledger.unsaved_since,
                )
            };
            match since {
                _ if is_due => is_running = self.checkpoint().await,
                Some(since) if since.elapsed() >= CHECKPOINT_AFTER => self.demand_checkpoint(),
                Some(since) => {
                    _ = tokio::time::timeout_at(since + CHECKPOINT_AFTER, self.checkpoint_due.notified()).await
                }
                None if self.ledger().host.is_streaming => {
                    if tokio::time::timeout(CHECKPOINT_AFTER, self.checkpoint_due.notified()).await.is_err() {
                        self.end_streaming().await;
                    }
                }
                None => self.checkpoint_due.notified().await,
            }
        }
    }

    /// Says whether the pool still runs.
    async fn checkpoint(&self) -> bool {
        let (blocks, began) = (self.batch_blocks(), Instant::now());
        let last = self.ledger().end_of_batch(blocks);
        match self.ask_cache(|reply| cache::Message::WriteBack(last, reply)).await {
            Ok(checkpoint) => {
                self.ledger().written_back = last;
                // The checkpoint may have drawn on the reserve, which must be known before its writes stop counting.
                self.renew_host_claim(0).await;
                self.absorb(checkpoint);
                let ledger = &mut *self.ledger();
                ledger.unsaved_since = (!ledger.unsaved.is_empty()).then_some(began);
                true
            }
            Err(why) => {
                self.halt(why, Instant::now());
                false
            }
        }
    }

    pub(super) fn absorb(&self, checkpoint: Checkpoint) {
        {
            let ledger = &mut *self.ledger();
            // That of a batch comes by way of the cache, so a later one can overtake it.
            if checkpoint.serial < ledger.serial {
                return;
            }
            ledger.serial = checkpoint.serial;
            while let Some(saved) = ledger.unsaved.pop_front_if(|it| it.lsn <= checkpoint.lsn) {
                ledger.unsaved_weight -= saved.weight;
                ledger.unsaved_cost = ledger.unsaved_cost - saved.cost;
            }
            (ledger.checkpointed, ledger.durable) = (checkpoint.lsn, ledger.durable.max(checkpoint.lsn));
            ledger.has_unreadable_pages = checkpoint.has_unreadable_pages;
            (ledger.space, ledger.directory) = (checkpoint.space, checkpoint.directory.clone());
        }
        self.env.notify(Notice::Checkpointed(checkpoint));
        self.show_longest_batch();
        self.progress.notify_waiters();
    }
}
