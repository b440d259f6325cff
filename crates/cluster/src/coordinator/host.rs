//! Lets a write in only when the members' host has set room aside for it.

use holdfast_pool::model::host::idle_claim;

use super::Coordinator;
use crate::api::{Error, Result};
use crate::protocol::Severity;
use crate::protocol::parity::{Claimant, HostRoom, Message};
use crate::protocol::volumes::Order;

/// What the host has set aside for the writes that no checkpoint has.
#[derive(Default)]
pub(super) struct HostShare {
    pub room: HostRoom,
    /// The claim is for a whole stream of writes, and not only for the few of a quiet pool.
    pub is_streaming: bool,
    /// The last write that needed room was refused, and the log has said so.
    is_refusing: bool,
}

impl Coordinator {
    /// Asks for the present claim, or for this many blocks if that is more. Yields why that was not granted in full.
    pub(super) async fn renew_host_claim(&self, least_blocks: u64) -> Option<Error> {
        let batch = self.batch_blocks();
        let blocks = if self.ledger().host.is_streaming { 2 * batch } else { idle_claim(batch) }.max(least_blocks);
        let (room, refusal) = self.parity.ask(|reply| Message::Reserve(Claimant::Clients, blocks, reply)).await;
        self.ledger().host.room = room;
        refusal
    }

    /// Lets the host have back what a quiet pool does not need.
    pub(super) async fn end_streaming(&self) {
        let idle = idle_claim(self.batch_blocks());
        {
            let host = &mut self.ledger().host;
            (host.is_streaming, host.room.spare) = (false, host.room.spare.min(idle as i64));
        }
        self.renew_host_claim(0).await;
        let room = &mut self.ledger().host.room;
        room.spare = room.spare.min(idle as i64);
    }

    pub(super) fn has_host_room(&self, weight: u64, frees: bool) -> bool {
        let ledger = self.ledger();
        ledger.host.room.covers(ledger.unsaved_weight + weight, frees)
    }

    /// Fails if the host has no room, even with everything saved, reclaimed and cleaned.
    pub(super) async fn find_host_room(&self, weight: u64, frees: bool) -> Result<()> {
        self.ledger().host.is_streaming = true;
        let mut fruitless_at = None;
        loop {
            let needed = self.ledger().unsaved_weight + weight;
            let refusal = self.renew_host_claim(needed).await;
            self.wait_until(|ledger| ledger.halted.is_none()).await?;
            let Some(refusal) = refusal.filter(|_| !self.has_host_room(weight, frees)) else {
                self.ledger().host.is_refusing &= frees;
                return Ok(());
            };
            let spare = self.ledger().host.room.spare;
            let is_reclaiming = self.ledger().space.is_reclaiming;
            if !self.ledger().unsaved.is_empty() {
                self.checkpoint_all().await?;
            } else if is_reclaiming || fruitless_at.is_none_or(|then| spare > then) {
                fruitless_at = (!is_reclaiming).then_some(spare);
                self.order(Order::RelieveHost).await?;
            } else {
                if !std::mem::replace(&mut self.ledger().host.is_refusing, true) {
                    self.env.event(Severity::Error, format!("writes fail, because {refusal}"));
                }
                return Err(refusal);
            }
        }
    }
}
