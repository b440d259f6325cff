//! Checks before a write that the disk is still this process's to write.

use std::cell::Cell;
use std::time::{Duration, SystemTime};

use holdfast_device::{Device, Op};
use holdfast_format::{BLOCK, Label, StampBlock};
use tokio::time::Instant;

use super::supervisor::Site;
use crate::labels::{Part, other_use};

pub(super) enum Loss {
    /// Another process has opened the pool while this one was frozen.
    Fenced,
    /// Another program has put this on the disk.
    Reused(&'static str),
    /// Neither its label nor its stamp is this pool's any more.
    Wiped,
}

#[derive(Default)]
pub(super) struct Lease {
    /// When the stamp was last read, by the clock that stops in a suspend and by the one that does not.
    read_at: Cell<Option<(Instant, SystemTime)>>,
    /// That reading has had its early renewal.
    is_renewed_early: Cell<bool>,
    /// The pool's stamp has been read or written through this opening of the disk.
    was_stamped: Cell<bool>,
}

impl Lease {
    fn is_younger_than(&self, site: &Site, limit: Duration) -> bool {
        // A seeded run is simulated, and must not depend on the wall clock.
        let is_simulated = site.env.options.seed.is_some();
        self.read_at.get().is_some_and(|(at, wall)| {
            at.elapsed() < limit && (is_simulated || wall.elapsed().is_ok_and(|it| it < limit))
        })
    }

    pub fn holds(&self, site: &Site) -> bool {
        self.is_younger_than(site, site.env.lease.get())
    }

    /// Whether to renew it now, beside a write, so that a stream of writes never has to wait for that. Says so once.
    pub fn is_due_early(&self, site: &Site) -> bool {
        !self.is_younger_than(site, site.env.lease.get() * 2 / 3) && !self.is_renewed_early.replace(true)
    }

    /// Takes note of a write that has succeeded.
    pub fn wrote(&self, op: &Op) {
        if op.span().is_some_and(|bytes| bytes.contains(&Label::STAMP_OFFSET)) {
            self.was_stamped.set(true);
        }
    }

    /// Reads the label and the stamp from the media.
    pub async fn renew(&self, site: &Site, device: &dyn Device) -> Result<(), Loss> {
        let Some((pool, ours)) = site.claim.get() else { return Ok(()) };
        let (began, was_stamped) = ((Instant::now(), SystemTime::now()), self.was_stamped.get());
        let read = |offset, length| device.submit(Op::Read { offset, length, uncached: true });
        // A bad sector in the label must not hide the stamp.
        let bytes = match read(0, 2 * BLOCK).await {
            Ok(bytes) => bytes,
            Err(_) => read(Label::STAMP_OFFSET, BLOCK).await.unwrap_or_default(),
        };
        let Some(start) = bytes.len().checked_sub(BLOCK) else { return Ok(()) };
        let found = StampBlock::decode(&bytes[start..], pool);
        if found.as_ref().is_ok_and(|found| found.stamp.supersedes(&ours)) {
            return Err(Loss::Fenced);
        }
        let part = Part { offset: Label::STAMP_OFFSET - start as u64, bytes: &bytes };
        if let Some(what) = other_use(&[part], device.size()).filter(|_| site.is_member.get()) {
            return Err(Loss::Reused(what));
        }
        let has_lost_label = || start > 0 && !Label::decode(&bytes[..start]).is_ok_and(|label| label.pool == pool);
        if found.is_ok() {
            self.was_stamped.set(true);
        } else if was_stamped && site.is_member.get() && has_lost_label() {
            return Err(Loss::Wiped);
        }
        self.read_at.set(Some(began));
        self.is_renewed_early.set(false);
        Ok(())
    }
}
