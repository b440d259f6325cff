//! Writes scattered ranges of volumes again in logical order, the worst first, while the pool is quiet.
//!
//! Nothing scans for them. A region becomes a *suspect* when short writes land in it, or when a client that reads it in
//! order finds it scattered. Each suspect is looked at once, so the work ends. A block keeps its key when it moves, so
//! snapshots go on sharing it and no diff sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use holdfast_format::{Key, Owner, Pointer, ViewId};

use super::cleaner::{Moves, move_blocks};
use super::committer::Committer;
use super::lineage::groups;
use super::scan::keys_of;
use super::{Volumes, host};
use crate::api::Result;
use crate::protocol::parity::Message;

/// Reading a region takes hard disks several times as long as seeking to it.
const REGION_BLOCKS: u64 = 8192;
/// A client that returns waits for no more than so many blocks to move.
const STEP_BLOCKS: usize = 2048;
/// Beyond this many, the least suspect are forgotten until they are written or read again.
const MOST_SUSPECTS: usize = 1 << 17;

/// A volume, and the number of a region in it.
type Region = (ViewId, u64);

#[derive(Default)]
pub(super) struct Suspects {
    /// About how many pieces each lies in.
    pieces: BTreeMap<Region, u32>,
    by_pieces: BTreeSet<(u32, Region)>,
    /// The region after the last that was taken.
    next: Option<Region>,
}

impl Suspects {
    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    fn add(&mut self, region: Region, more: u32) {
        let pieces = self.pieces.entry(region).or_default();
        self.by_pieces.remove(&(*pieces, region));
        *pieces = pieces.saturating_add(more);
        self.by_pieces.insert((*pieces, region));
        if self.pieces.len() > MOST_SUSPECTS
            && let Some((_, least)) = self.by_pieces.pop_first()
        {
            self.pieces.remove(&least);
        }
    }

    /// The one after the last goes first if it is half as bad, so that neighbours end up side by side.
    fn take_worst(&mut self) -> Option<(Region, u32)> {
        let worst = *self.by_pieces.last()?;
        let next = self.next.and_then(|next| Some((*self.pieces.get(&next)?, next)));
        let (pieces, region) = next.filter(|next| next.0 >= worst.0 / 2).unwrap_or(worst);
        self.next = Some((region.0, region.1 + 1));
        self.by_pieces.remove(&(pieces, region));
        self.pieces.remove(&region);
        Some((region, pieces))
    }
}

impl Volumes {
    fn defragments(&self) -> bool {
        !self.env.options.read_only && self.env.options.defragment.unwrap_or_else(|| self.env.has_rotating_disk())
    }

    /// Takes note of the runs of blocks, in order, that one checkpoint writes to a volume.
    pub(super) fn suspect_written(&self, view: ViewId, runs: impl Iterator<Item = Range<u64>>) {
        if !self.defragments() {
            return;
        }
        let mut last_end = None;
        let breaks = runs.filter(|run| last_end.replace(run.end) != Some(run.start));
        let regions: Vec<u64> = breaks.map(|run| run.start / REGION_BLOCKS).collect();
        // A stream has one break in each checkpoint too, but so far apart that no region gets many.
        for same in regions.chunk_by(|a, b| a == b) {
            self.suspects.borrow_mut().add((view, same[0]), same.len() as u32);
        }
    }

    /// Takes note of blocks of a view, in order, that are being read ahead.
    pub(super) async fn suspect_read(&self, view: ViewId, blocks: impl Iterator<Item = (Key, Pointer)>) {
        // A volume and its snapshots cannot all lie in order, and the volume comes first.
        if !self.defragments() || self.state().directory.get(view).is_none_or(|listing| listing.is_snapshot) {
            return;
        }
        let blocks: Vec<_> = blocks.collect();
        for within in blocks.chunk_by(|a, b| a.0.block() / REGION_BLOCKS == b.0.block() / REGION_BLOCKS) {
            if is_scattered(self, within).await {
                let breaks =
                    within.windows(2).filter(|pair| pair[1].1.address.row() != pair[0].1.address.row() + 1).count();
                self.suspects.borrow_mut().add((view, within[0].0.block() / REGION_BLOCKS), breaks as u32);
                self.work_due.notify_one();
            }
        }
    }
}

async fn is_scattered(volumes: &Volumes, blocks: &[(Key, Pointer)]) -> bool {
    let addresses = blocks.iter().map(|(_, pointer)| pointer.address).collect();
    volumes.parity.ask(|reply| Message::IsScattered(addresses, reply)).await
}

/// The data that a volume reads in a region, but for what other volumes read too: their order would suffer for its own.
async fn own_blocks(volumes: &Volumes, (view, number): Region) -> Option<Vec<(Key, Pointer)>> {
    let volume = volumes.state().directory.get(view)?.clone();
    let (mut blocks, mut found) = (number * REGION_BLOCKS..(number + 1) * REGION_BLOCKS, Vec::new());
    while !blocks.is_empty() {
        let scan = volumes.scan(keys_of(volume.family, &blocks), |state, scan| {
            for group in groups(&scan.entries).filter(|group| state.with_trims(group).is_none()) {
                let visible = state.lineage.visible(group, volume.layer);
                let own = visible.filter(|&at| state.lineage.readers(group)[at].are_of_one_volume());
                found.extend(own.and_then(|at| Some((group[at].0, group[at].1.pointer()?))));
            }
            scan.end.block()
        });
        blocks.start = scan.await.ok()?;
    }
    Some(found)
}

/// Looks at the worst suspect, and moves it if reads would gain. Says whether it could.
pub(super) async fn step(committer: &mut Committer) -> Result<bool> {
    let requests = committer.env.requests.get();
    if !host::claim_step(committer).await {
        return Ok(false);
    }
    let Some((region, pieces)) = committer.suspects.borrow_mut().take_worst() else { return Ok(false) };
    let blocks = own_blocks(committer, region).await.unwrap_or_default();
    if !is_scattered(committer, &blocks).await {
        return Ok(true);
    }
    // It takes no room that the cleaner would first have to win back from data that lies in order.
    let report = committer.space_report().await;
    if report.free < committer.room_for(&report, blocks.len() as u64, 0) + report.limits.segment {
        return Ok(true);
    }
    // A checkpoint holds no more than a batch, and the host has set no more aside.
    let (batch, mut uncommitted) = (report.limits.batch as usize, 0);
    for part in blocks.chunks(STEP_BLOCKS.min(batch)) {
        if uncommitted + part.len() > batch {
            committer.commit().await?;
            uncommitted = 0;
        }
        let has_room = uncommitted > 0 || host::claim_step(committer).await;
        if !has_room || committer.env.requests.get() != requests || !committer.orders.borrow().is_empty() {
            committer.suspects.borrow_mut().add(region, pieces);
            break;
        }
        let owners = part.iter().map(|&(key, pointer)| (Owner::Data(key), pointer)).collect();
        let moved = move_blocks(committer, owners, Moves::Readable).await?.blocks;
        committer.env.stats().defragmented_blocks += moved;
        uncommitted += part.len();
    }
    if uncommitted > 0 {
        committer.commit().await?;
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worst_region_comes_first_and_the_least_is_forgotten() {
        let mut suspects = Suspects::default();
        for number in 0..MOST_SUSPECTS as u64 {
            suspects.add((ViewId(1), number), 2);
        }
        suspects.add((ViewId(1), 7), 3);
        suspects.add((ViewId(2), 0), 1);
        assert_eq!((suspects.pieces.len(), suspects.pieces.get(&(ViewId(2), 0))), (MOST_SUSPECTS, None));
        assert_eq!(suspects.take_worst(), Some(((ViewId(1), 7), 5)));
        suspects.add((ViewId(1), 0), 1);
        assert_eq!(suspects.take_worst(), Some(((ViewId(1), 8), 2)));
    }
}
