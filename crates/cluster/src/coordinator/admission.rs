//! Lets a write in only when there is memory to hold it and space to store it. Once in, it cannot fail.

use holdfast_format::{BLOCK_BYTES, Piece};
use tokio::sync::MutexGuard;

use super::{Coordinator, Ledger};
use crate::api::{Error, Result};
use crate::protocol::volumes::{Cost, Message, Order, is_long_trim};
use crate::protocol::{Attachment, LEAST_DIRTY_BLOCKS, Severity};

impl Ledger {
    fn has_room(&self, weight: u64, limit: u64) -> bool {
        self.unsaved.is_empty() || self.unsaved_weight + weight <= limit
    }

    /// An overwrite frees nothing if its old block lies in a segment that cannot be emptied, so each counts in full.
    fn leaves_the_cleaner_room(&self, written: u64) -> bool {
        self.space.pinned == 0 || self.space.fits_beside_pinned(self.space.used + self.unsaved_weight + written)
    }
}

impl Coordinator {
    /// The most that one checkpoint takes. While it is written, as much again can gather.
    pub(super) fn batch_blocks(&self) -> u64 {
        let dirty_limit = match self.env.ring_blocks.get() {
            Some(ring_blocks @ 1..) => ring_blocks,
            _ => (self.env.options.cache_bytes / BLOCK_BYTES).max(LEAST_DIRTY_BLOCKS),
        };
        self.ledger().space.limits.batch.min(dirty_limit / 2).max(1)
    }

    pub(super) fn show_longest_batch(&self) {
        self.env.gauge.raise((self.ledger().space.limits.batch.clamp(64, 1024) * BLOCK_BYTES) as usize);
    }

    /// Yields the admission lock, which the caller holds until the write has been entered, and the most that it can cost.
    pub(super) async fn admit(
        &self,
        attachment: &Attachment,
        pieces: &[Piece],
        frees: bool,
    ) -> Result<(MutexGuard<'_, ()>, Cost)> {
        loop {
            let admission = self.admission.lock().await;
            if let Some(cost) = self.try_admit(attachment, pieces, frees).await? {
                return self.check(attachment, 0, 0, |_| (admission, cost));
            }
            // Other writes may fit, so they do not wait behind this one.
            drop(admission);
            Box::pin(self.order(Order::Reclaim)).await?;
        }
    }

    /// `None` if the write has to wait for more to be reclaimed.
    async fn try_admit(&self, attachment: &Attachment, pieces: &[Piece], frees: bool) -> Result<Option<Cost>> {
        let (weight, limit) = (pieces.iter().map(Piece::weight).sum::<u64>(), 2 * self.batch_blocks());
        self.wait_until(|ledger| {
            let has_room = ledger.has_room(weight, limit);
            if !has_room {
                ledger.demanded = ledger.demanded.max(ledger.unsaved[0].lsn);
            }
            has_room && ledger.halted.is_none()
        })
        .await?;
        if self.ledger().space.has_trim_backlog && pieces.iter().any(is_long_trim) {
            return Ok(None);
        }
        let has_data = pieces.iter().any(|piece| piece.data.is_some());
        if has_data && !self.ledger().leaves_the_cleaner_room(weight) {
            Box::pin(self.look_for_unpinned_room(weight)).await?;
        }
        if has_data && !self.has_host_room(weight, false) {
            Box::pin(self.find_host_room(weight, frees)).await?;
        }
        match self.estimate(attachment, pieces)? {
            Some(cost) => Ok(Some(cost)),
            None => Box::pin(self.find_space(attachment, pieces, frees)).await,
        }
    }

    /// As [`Self::admit`], if that would not wait. The caller enters the write at once.
    pub(super) fn admit_now(&self, attachment: &Attachment, pieces: &[Piece]) -> Option<Cost> {
        let _admission = self.admission.try_lock().ok()?;
        let (weight, limit) = (pieces.iter().map(Piece::weight).sum(), 2 * self.batch_blocks());
        let is_let_in = |ledger: &Ledger| ledger.has_room(weight, limit) && ledger.halted.is_none();
        if !is_let_in(&self.ledger())
            || !self.ledger().leaves_the_cleaner_room(weight)
            || !self.has_host_room(weight, false)
        {
            return None;
        }
        self.estimate(attachment, pieces).ok()?
    }

    /// Fails if, even with everything saved and looked at afresh, too much room is held by what cannot be read.
    async fn look_for_unpinned_room(&self, written: u64) -> Result<()> {
        self.checkpoint_all().await?;
        if !self.ledger().leaves_the_cleaner_room(written) {
            self.order(Order::Reclaim).await?;
        }
        let has_room = self.ledger().leaves_the_cleaner_room(written);
        let was_refusing = std::mem::replace(&mut self.ledger().is_refusing_for_pinned, !has_room);
        if has_room {
            return Ok(());
        }
        let why = "the pool's free space is held by data that cannot be read; add a disk, trim or delete something, \
                   or give that data up with `pool give-up`";
        if !was_refusing {
            self.env.event(Severity::Error, format!("writes fail, because {why}"));
        }
        Err(Error::Unavailable(why.to_owned()))
    }

    /// The worst case, if that fits.
    fn estimate(&self, attachment: &Attachment, pieces: &[Piece]) -> Result<Option<Cost>> {
        let (is_thick, is_alone) = self.check(attachment, 0, 0, |listing| (listing.is_thick, listing.is_alone))?;
        let blocks =
            |has_data| pieces.iter().filter(|it| it.data.is_some() == has_data).map(|it| it.count).sum::<u64>();
        let (taken, zeroed) = (blocks(true), blocks(false));
        let ledger = self.ledger();
        // Zeroing a block that a snapshot shares frees nothing, and a thick volume reserves it again.
        let hidden = if is_alone { 0 } else { zeroed.min(ledger.space.used + ledger.unsaved_cost.taken) };
        let taken = taken + Cost::map_blocks(hidden);
        let unreserved = if is_thick && is_alone { 0 } else { taken + if is_thick { hidden } else { 0 } };
        let fits = ledger.space.promised + ledger.unsaved_cost.unreserved + unreserved <= ledger.space.limits.capacity;
        Ok(fits.then_some(Cost { taken, unreserved, freed: zeroed, hidden }))
    }

    /// Near the end of the space, looks up what the write really costs. `None` if it may fit once more is reclaimed.
    async fn find_space(&self, attachment: &Attachment, pieces: &[Piece], frees: bool) -> Result<Option<Cost>> {
        let zeroed = pieces.iter().filter(|piece| piece.data.is_none()).map(|piece| piece.count).sum();
        loop {
            // The lookup cannot see what unsaved zeroing is about to free, or to leave with a snapshot.
            if self.ledger().unsaved_cost.freed > 0 {
                self.checkpoint_all().await?;
            }
            // A checkpoint may end during the lookup, so this is taken first.
            let unsaved = self.ledger().unsaved_cost;
            let (cost, space) = self.volumes.ask(|reply| Message::Cost(attachment.view, pieces.to_vec(), reply)).await;
            // What frees space may dip into the reserve, or a full file system could not delete.
            let capacity = space.limits.capacity + if frees { space.limits.raw / 64 } else { 0 };
            let over = |held: u64, more: u64| if more == 0 { 0 } else { (held + more).saturating_sub(capacity) };
            let missing = match (cost.taken, cost.freed) {
                // What a trim frees may come later than what the write takes, so not many such may be outstanding.
                (taken, freed) if taken <= freed && (space.used <= capacity || !space.is_reclaiming) => 0,
                _ => over(space.used + unsaved.taken, cost.taken)
                    .max(over(space.promised + unsaved.unreserved, cost.unreserved)),
            };
            let missing = missing.max(space.missing_for_zeros(cost, unsaved.taken));
            if missing == 0 {
                return Ok(Some(Cost { freed: zeroed, ..cost }));
            } else if unsaved.taken + unsaved.unreserved > 0 {
                self.checkpoint_all().await?;
            } else if space.may_gain(missing) {
                return Ok(None);
            } else {
                return Err(Error::NoSpace { missing_bytes: missing * BLOCK_BYTES });
            }
        }
    }
}
