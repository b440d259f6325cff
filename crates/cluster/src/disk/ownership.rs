//! Checks before a write that the disk is still this process's to write.

use std::cell::Cell;
use std::time::SystemTime;

use holdfast_device::{Device, Op};
use holdfast_format::{BLOCK, Label, StampBlock};
use tokio::time::Instant;

use super::LEASE;
use super::supervisor::Site;
use crate::labels::{Part, other_use};

pub(super) enum Loss {
    /// Another process has opened the pool while this one was frozen.
    Fenced,
    /// Another program has put this on the disk.
    Reused(&'static str),
}

/// When the stamp was last read, by the clock that stops in a suspend and by the one that does not.
#[derive(Default)]
pub(super) struct Lease(Cell<Option<(Instant, SystemTime)>>);

impl Lease {
    /// Reads the label and the stamp from the media, unless that has only just been done.
    pub async fn renew(&self, site: &Site, device: &dyn Device) -> Result<(), Loss> {
        let Some((pool, ours)) = site.claim.get() else { return Ok(()) };
        // A seeded run is simulated, and must not depend on the wall clock.
        let is_fresh = |(at, wall): (Instant, SystemTime)| {
            at.elapsed() < LEASE && (site.env.options.seed.is_some() || wall.elapsed().is_ok_and(|it| it < LEASE))
        };
        if self.0.get().is_some_and(is_fresh) {
            return Ok(());
        }
        let began = (Instant::now(), SystemTime::now());
        let read = |offset, length| device.submit(Op::Read { offset, length, uncached: true });
        // A bad sector in the label must not hide the stamp.
        let bytes = match read(0, 2 * BLOCK).await {
            Ok(bytes) => bytes,
            Err(_) => read(Label::STAMP_OFFSET, BLOCK).await.unwrap_or_default(),
        };
        let Some(start) = bytes.len().checked_sub(BLOCK) else { return Ok(()) };
        let found = StampBlock::decode(&bytes[start..], pool);
        if found.is_ok_and(|found| found.stamp.supersedes(&ours)) {
            return Err(Loss::Fenced);
        }
        let part = Part { offset: Label::STAMP_OFFSET - start as u64, bytes: &bytes };
        if let Some(what) = other_use(&[part], device.size()).filter(|_| site.is_member.get()) {
            return Err(Loss::Reused(what));
        }
        self.0.set(Some(began));
        Ok(())
    }
}
