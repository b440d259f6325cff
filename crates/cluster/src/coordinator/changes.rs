//! Administrative requests. A change waits for the writes before it, and holds back later ones until it is durable.

use holdfast_format::BLOCK_BYTES;
use tokio::time::Instant;

use super::Coordinator;
use super::locks::Claim;
use crate::api::{Change, Error, Replicate, Result};
use crate::protocol::disk::Link;
use crate::protocol::volumes::{Message, Order, Space};
use crate::protocol::{Answer, cache, parity};

impl Coordinator {
    pub(super) async fn change(&self, change: Box<Change>, token: u64, link: Option<Link>) -> Result<Answer> {
        loop {
            let missing = match self.try_change(change.clone(), token, link.clone()).await {
                Err(Error::NoSpace { missing_bytes }) if self.ledger().space.may_gain(missing_bytes / BLOCK_BYTES) => {
                    missing_bytes / BLOCK_BYTES
                }
                result => return result,
            };
            // Clients go on writing while it waits for space.
            let enough = self.ledger().space.used.saturating_sub(missing);
            self.order(Order::Reclaim).await?;
            let is_worth_waiting = |space: Space| space.used > enough && space.may_gain(space.used - enough);
            while is_worth_waiting(self.ledger().space) {
                self.order(Order::Reclaim).await?;
            }
        }
    }

    async fn try_change(&self, change: Box<Change>, token: u64, link: Option<Link>) -> Result<Answer> {
        let (name, writes) = match &*change {
            Change::CreateSnapshot { volume, .. } | Change::CreateScheduledSnapshot { volume, .. } => {
                (volume.clone(), false)
            }
            Change::Replicate { step: Replicate::Note { .. } | Replicate::AddKeySlots(_), .. } => {
                (String::new(), false)
            }
            Change::ResizeVolume { name, .. }
            | Change::DeleteVolume { name, .. }
            | Change::Replicate { volume: name, .. }
            | Change::Rollback { volume: name, .. } => (name.clone(), true),
            Change::DeleteSnapshot { volume, snapshot, .. } | Change::Expire { volume, snapshot, .. } => {
                (format!("{volume}@{snapshot}"), true)
            }
            _ => (String::new(), false),
        };
        let view = self.ledger().directory.named(&name).map(|listing| listing.id);
        let _hold = match view {
            Some(view) => Some(
                self.locks
                    .claim(Claim { view, blocks: smallvec::smallvec![0..u64::MAX], writes, is_ordered: true })
                    .granted()
                    .await,
            ),
            None => None,
        };
        let _admission = self.admission.lock().await;
        self.checkpoint_all().await?;
        self.order(Order::Change { change, token, link }).await?;
        if let Some(view) = view.filter(|_| writes) {
            self.cache().tell(cache::Message::Forget(view));
        }
        Ok(Answer::Done)
    }

    /// If the pool halts meanwhile, the order may or may not have been carried out.
    pub(super) async fn order(&self, order: Order) -> Result<()> {
        self.wait_until(|ledger| ledger.halted.is_none()).await?;
        let result = self.volumes.ask(|reply| Message::Order(order, reply)).await;
        self.unless_halted(result).await.map(|checkpoint| self.absorb(checkpoint))
    }

    /// Gives a halted pool a while to resume before an error is passed on.
    async fn unless_halted<T>(&self, result: Result<T>) -> Result<T> {
        match result {
            Err(why) if self.parity.ask(parity::Message::SpaceReport).await.is_halted => {
                self.halt(why.clone(), Instant::now());
                Err(self.outwait(why).await)
            }
            result => result,
        }
    }

    /// A pool that cannot write is looked at as it is.
    async fn checkpoint_if_running(&self) -> Result<()> {
        if self.ledger().halted.is_some() { Ok(()) } else { self.checkpoint_all().await }
    }

    /// What waits when all else is done is tried again before the answer, so that the answer is about the present.
    pub(super) async fn settle(&self) -> Result<Answer> {
        if self.env.options.read_only {
            return Ok(Answer::Done);
        }
        self.checkpoint_all().await?;
        let mut retries = 0;
        loop {
            let outcome = self.unless_halted(self.volumes.ask(Message::Settle).await).await;
            if !self.repairs.retry_for_waiter(retries).await {
                return outcome.map(|()| Answer::Done);
            }
            retries += 1;
        }
    }

    pub(super) async fn usage(&self) -> Result<Answer> {
        self.checkpoint_if_running().await?;
        let mut rows = self.volumes.ask(Message::Usage).await?;
        // A pool that cannot write has not entered the writes in its log, so the figures lack those.
        if let ledger = self.ledger()
            && ledger.halted.is_some()
            && !ledger.unsaved.is_empty()
        {
            rows.iter_mut().for_each(|row| row.is_counting = true);
        }
        Ok(Answer::Usage(rows))
    }

    pub(super) async fn audit(&self) -> Result<Answer> {
        self.checkpoint_if_running().await?;
        self.volumes.ask(Message::Audit).await.map(Answer::Findings)
    }

    pub(super) async fn close(&self) -> Result<Answer> {
        let has_nothing_to_save = {
            let ledger = self.ledger();
            self.env.options.read_only || (ledger.halted.is_some() && ledger.durable == ledger.last)
        };
        if !has_nothing_to_save {
            self.checkpoint_all().await?;
            self.end_streaming().await;
            // Every write is durable by now, so failing to mark the stop as clean loses nothing.
            let _ = self.volumes.ask(|reply| Message::Order(Order::Close, reply)).await;
        }
        Ok(Answer::Done)
    }
}
