//! A view's digest, as another pool would work it out.
//!
//! The catalog has a sum that follows the map as it is stored. It is used as it is once the range tombstones above the
//! view have been resolved. After a migration or a give-up, one scan finds how far off it is.

use holdfast_format::{BLOCK, BLOCK_BYTES, Digest, FamilyId, Key, Value, View, ViewId, checksum};
use smallvec::smallvec;

use super::lineage::groups;
use super::scan::{Scan, keys_of};
use super::{VolumeState, Volumes, queries};
use crate::protocol::Listing;
use crate::protocol::parity::{Message, ReadFault};
use crate::protocol::volumes::{DigestScan, DigestStep};

impl VolumeState {
    fn view(&self, listing: &Listing) -> Option<View> {
        let volume = self.catalog.volumes.get(listing.name.split('@').next()?)?;
        volume.views().find(|view| view.id == listing.id).copied()
    }

    fn lags(&self, view: &View) -> bool {
        self.trims_of(view.family).any(|(layer, _)| self.lineage.descends(view.layer, layer))
    }

    /// The sum on record, if it is right.
    pub(super) fn exact_sum(&self, view: &View) -> Option<u64> {
        (view.digest.unknown.is_none() && !self.lags(view) && !self.deferred.has(view.id)).then_some(view.digest.sum)
    }

    /// Some of a family's entries have been dropped or changed with no regard to the digests.
    pub(super) fn doubt_digests(&mut self, family: FamilyId) {
        let mut last_id = self.catalog.last_id;
        for view in self.catalog.views_mut().filter(|view| view.family == family) {
            last_id += 1;
            view.digest.unknown = Some(last_id);
        }
        self.catalog.last_id = last_id;
    }

    /// A view that had `stored` on record has been found to add up to `sum`.
    fn correct_digests(&mut self, stored: Digest, sum: u64) {
        for view in self.catalog.views_mut().filter(|view| view.digest.unknown == stored.unknown) {
            view.digest.add(sum.wrapping_sub(stored.sum));
            view.digest.unknown = None;
        }
    }

    /// The terms of what a view reads in a scan that began at block `from`.
    fn add_up(&self, view: &Listing, from: u64, scan: &Scan) -> Result<u64, ReadFault> {
        self.check_not_lost(view, from, scan)?;
        groups(&scan.entries).filter_map(|group| self.visible(group, view.layer)).try_fold(0u64, |sum, (key, value)| {
            (value != Value::LOST)
                .then(|| sum.wrapping_add(Digest::term_of(key.block(), value)))
                .ok_or(ReadFault::Corrupt)
        })
    }
}

pub(super) async fn step(volumes: &Volumes, id: ViewId, scan: Option<DigestScan>) -> Result<DigestStep, ReadFault> {
    let listing = volumes.state().directory.get(id).cloned().ok_or(ReadFault::Unreachable)?;
    let view = volumes.state().view(&listing).ok_or(ReadFault::Unreachable)?;
    let exact = volumes.state().exact_sum(&view);
    if let Some(sum) = exact {
        return within_size(volumes, &view, sum).await.map(DigestStep::Done);
    }
    if volumes.state().deferred.has(id) {
        return Err(ReadFault::Corrupt);
    }
    if scan.is_none() && volumes.state().lags(&view) {
        // A pool that cannot resolve them adds the digest up instead.
        let is_halted = volumes.parity.ask(Message::SpaceReport).await.is_halted;
        if !is_halted && volumes.state().resolvable(view.family).next().is_some() {
            return Ok(DigestStep::Wait);
        }
    }
    let mut scan = scan.unwrap_or(DigestScan { stored: view.digest, next_block: 0, sum: 0 });
    let (_epoch, from) = (volumes.enter_epoch(), scan.next_block);
    let found = volumes.scan(keys_of(view.family, &(from..Key::END_BLOCK)), |state, found| {
        let now = state.directory.get(id).ok_or(ReadFault::Unreachable)?;
        state.add_up(now, from, &found).map(|terms| (terms, found.end.block()))
    });
    let (terms, end) = found.await.map_err(|fault| fault.fault)??;
    (scan.sum, scan.next_block) = (scan.sum.wrapping_add(terms), end);
    if end < Key::END_BLOCK {
        return Ok(DigestStep::Scanning(scan));
    }
    {
        let state = &mut *volumes.state();
        let is_steady = state.view(&listing).is_some_and(|now| now.digest == scan.stored && !state.lags(&now));
        if is_steady && scan.stored.unknown.is_some() {
            state.correct_digests(scan.stored, scan.sum);
        }
    }
    within_size(volumes, &view, scan.sum).await.map(DigestStep::Done)
}

/// A shrink leaves old bytes in the rest of the last block, which are no part of the contents.
pub(super) async fn within_size(volumes: &Volumes, view: &View, sum: u64) -> Result<u64, ReadFault> {
    let (block, kept) = (view.size_bytes / BLOCK_BYTES, (view.size_bytes % BLOCK_BYTES) as usize);
    if kept == 0 {
        return Ok(sum);
    }
    let stored = queries::read(volumes, view.id, smallvec![block..block + 1]).await?.remove(0).data;
    let mut cut = [0; BLOCK];
    cut[..kept].copy_from_slice(&stored[..kept]);
    Ok(sum.wrapping_sub(Digest::term(block, checksum(&stored))).wrapping_add(Digest::term(block, checksum(&cut))))
}
