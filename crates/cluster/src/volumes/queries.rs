//! What the volume manager answers without changing anything: reads, block status, the cost of a write, status.

use std::ops::Range;

use holdfast_format::{BLOCK_BYTES, FamilyId, Key, LostRange, Piece, Pointer, Seal, StoredBlock, Value, ViewId, ZEROS};
use smallvec::SmallVec;

use super::lineage::groups;
use super::losses::{MOST_LISTED, blocks_within};
use super::reclaim::Aim;
use super::scan::{Scan, keys_of};
use super::{VolumeState, Volumes};
use crate::api::{Health, Receiving, Status, Work};
use crate::protocol::Listing;
use crate::protocol::parity::{Message, ReadFault};
use crate::protocol::volumes::{Cost, Mapped, Runs, Shortcut, Space};

/// The scans after which the cost of a trim is first guessed.
const COST_SCANS: usize = 4;

type Found = SmallVec<[(Key, Pointer, Option<Seal>); 2]>;

impl VolumeState {
    /// Fails if a lost part of the map may have had entries for this view in a scan that began at block `from`.
    #[inline]
    pub(super) fn check_not_lost(&self, view: &Listing, from: u64, scan: &Scan) -> Result<(), ReadFault> {
        let end = scan.end.block();
        if self.damage.covers_any(view.family, &(from..end)) {
            return Err(ReadFault::Corrupt);
        }
        for LostRange { blocks, .. } in self.lost_ranges(view.family) {
            let visible = groups(&scan.entries).filter_map(|group| Some(self.visible(group, view.layer)?.0));
            let mut keys = visible.skip_while(|key| key.block() < blocks.start).peekable();
            let mut under = from.max(blocks.start)..end.min(blocks.end).min(view.size_bytes.div_ceil(BLOCK_BYTES));
            if under.any(|block| self.is_in_lost_range(view, block, keys.next_if(|it| it.block() == block))) {
                return Err(ReadFault::Corrupt);
            }
        }
        Ok(())
    }

    /// Appends the blocks of data that a view reads in a scan that began at block `from`.
    fn resolve(&self, view: ViewId, from: u64, scan: &Scan, found: &mut Found) -> Result<(), ReadFault> {
        let view =
            self.directory.get(view).filter(|_| self.uncertain_view != Some(view)).ok_or(ReadFault::Unreachable)?;
        self.check_not_lost(view, from, scan)?;
        for (key, value) in groups(&scan.entries).filter_map(|group| self.visible(group, view.layer)) {
            match value.pointer() {
                Some(pointer) => found.push((key, pointer, value.seal())),
                None if value == Value::LOST => return Err(ReadFault::Corrupt),
                None => {}
            }
        }
        Ok(())
    }
}

impl Shortcut for Volumes {
    fn read_now(&self, view: ViewId, block: u64, out: &mut Vec<u8>) -> Option<Option<Seal>> {
        let (state, mut found) = (&mut *self.state(), Found::new());
        if state.deferred.has(view) {
            return None;
        }
        let scan = state.scan_cached(&keys_of(state.directory.get(view)?.family, &(block..block + 1)))?;
        state.resolve(view, block, &scan, &mut found).ok()?;
        match found.first() {
            Some(&(_, pointer, _)) => self.parity.call(|parity| parity.read_now(pointer, out))?,
            None => out.extend_from_slice(&ZEROS),
        }
        Some(found.first().and_then(|&(.., seal)| seal))
    }
}

/// Where a run's blocks of data lie. The caller holds a reader epoch.
async fn locate(volumes: &Volumes, view: ViewId, mut run: Range<u64>, found: &mut Found) -> Result<(), ReadFault> {
    let (family, layer, deferred) = {
        let state = volumes.state();
        let listing = state.directory.get(view).filter(|_| state.uncertain_view != Some(view));
        let listing = listing.ok_or(ReadFault::Unreachable)?;
        (listing.family, listing.layer, state.deferred.within(view, &run))
    };
    for write in deferred {
        locate_in_map(volumes, view, family, run.start..write.blocks.start, found).await?;
        let key = Key::new(family, write.blocks.start, layer);
        found.extend(write.value.pointer().map(|pointer| (key, pointer, write.value.seal())));
        run.start = write.blocks.end;
    }
    locate_in_map(volumes, view, family, run, found).await
}

async fn locate_in_map(
    volumes: &Volumes,
    view: ViewId,
    family: FamilyId,
    mut run: Range<u64>,
    found: &mut Found,
) -> Result<(), ReadFault> {
    while !run.is_empty() {
        let from = run.start;
        let scan = volumes.scan(keys_of(family, &run), |state, scan| {
            state.resolve(view, from, &scan, found).map(|()| scan.end.block())
        });
        run.start = scan.await.map_err(|fault| fault.fault)??;
    }
    Ok(())
}

pub(super) async fn prefetch(volumes: &Volumes, view: ViewId, blocks: Range<u64>) -> Option<()> {
    let (_permit, _epoch) = (volumes.prefetches.try_acquire().ok()?, volumes.enter_epoch());
    let end = volumes.state().directory.get(view)?.size_bytes.div_ceil(BLOCK_BYTES).min(blocks.end);
    let mut found = Found::new();
    locate(volumes, view, blocks.start..end, &mut found).await.ok()?;
    volumes.parity.tell(Message::Prefetch(found.iter().map(|(_, pointer, _)| pointer.address).collect()));
    volumes.suspect_read(view, found.iter().map(|&(key, pointer, _)| (key, pointer))).await;
    Some(())
}

pub(super) async fn read(volumes: &Volumes, view: ViewId, runs: Runs) -> Result<Vec<StoredBlock>, ReadFault> {
    let _epoch = volumes.enter_epoch();
    let mut found = Found::new();
    for run in &runs {
        locate(volumes, view, run.clone(), &mut found).await?;
    }
    let pointers: Vec<Pointer> = found.iter().map(|&(_, pointer, _)| pointer).collect();
    let contents =
        if found.is_empty() { Vec::new() } else { volumes.parity.ask(|reply| Message::Read(pointers, reply)).await };
    for (&(key, pointer, _), content) in found.iter().zip(&contents) {
        // The client is about to try again, and the disk may well be back by then.
        if !matches!(content, Err(ReadFault::Disturbed)) {
            volumes.note_read(key, pointer, content.as_ref().err().copied());
        }
    }
    let mut contents = found.iter().zip(contents).peekable();
    let content = |block| match contents.next_if(|((key, ..), _)| key.block() == block) {
        Some((&(.., seal), content)) => content.map(|data| StoredBlock { data, seal }),
        None => Ok(StoredBlock::HOLE),
    };
    runs.into_iter().flatten().map(content).collect()
}

/// Reads again the pages above these blocks that have failed before, and says whether all can now be read.
pub(super) async fn is_writable(volumes: &Volumes, view: ViewId, runs: Runs) -> bool {
    let _epoch = volumes.enter_epoch();
    let Some(family) = volumes.state().directory.get(view).map(|listing| listing.family) else { return true };
    let mut places: Vec<_> = volumes.state().losses.pages().collect();
    places.retain(|place| {
        let under = blocks_within(family, &place.keys);
        runs.iter().any(|run| run.start < under.end && under.start < run.end)
    });
    volumes.pages(&places).await.iter().all(Result::is_ok)
}

/// What cannot be looked up counts as data.
pub(super) async fn mapped(volumes: &Volumes, view: ViewId, blocks: Range<u64>) -> Mapped {
    let _epoch = volumes.enter_epoch();
    let unknown = (vec![blocks.clone()], blocks.end);
    let Some(view) = volumes.state().directory.get(view).cloned() else { return unknown };
    let scan = volumes.scan(keys_of(view.family, &blocks), |state, scan| {
        let layer = state.directory.get(view.id)?.layer;
        let visible = groups(&scan.entries).filter_map(|group| state.visible(group, layer));
        let mut runs: Vec<_> =
            visible.filter(|it| it.1 != Value::ZERO).map(|(key, _)| key.block()..key.block() + 1).collect();
        runs.extend(state.lost_ranges(view.family).iter().map(|range| range.blocks.clone()));
        runs.extend(state.damage.untrusted(view.family));
        runs.extend(state.deferred.within(view.id, &blocks).into_iter().map(|write| write.blocks));
        Some((runs, scan.end.block()))
    });
    scan.await.ok().flatten().unwrap_or(unknown)
}

/// What cannot be looked up is taken to be shared.
pub(super) async fn cost(volumes: &Volumes, view: ViewId, pieces: Vec<Piece>) -> (Cost, Space) {
    let _epoch = volumes.enter_epoch();
    let mut cost = Cost::default();
    let Some(view) = volumes.state().directory.get(view).cloned() else { return (cost, volumes.space()) };
    // Trimming or rolling back a volume with snapshots can promise more than there is. The other volumes come first.
    let space = volumes.space();
    let has_reservation = view.is_thick && (view.is_alone || space.promised <= space.limits.capacity);
    let written: u64 = pieces.iter().filter(|piece| piece.data.is_some()).map(|piece| piece.count).sum();
    for piece in pieces {
        let (mut blocks, mut own, mut shared, mut scans) = (piece.block..piece.end(), 0, 0, 0);
        while !blocks.is_empty() {
            // The rest of a long trim is not looked up if it would be let in at its worst.
            let worst = if view.is_alone { 0 } else { space.used.min(blocks.end - blocks.start) };
            let at_worst = Cost { freed: cost.freed + own, hidden: cost.hidden + shared + worst, ..cost };
            let is_let_in = at_worst.freed >= written && space.missing_for_zeros(at_worst, 0) == 0;
            if piece.data.is_none() && scans >= COST_SCANS && is_let_in {
                shared += worst;
                break;
            }
            let scan = volumes.scan(keys_of(view.family, &blocks), |state, scan| {
                let layer = state.directory.get(view.id).map_or(view.layer, |listing| listing.layer);
                for group in groups(&scan.entries) {
                    // No reservation stands for the blocks under an unresolved trim, so a write pays as if it had none.
                    let trimmed = if piece.data.is_none() { state.with_trims(group) } else { None };
                    let group = trimmed.as_deref().unwrap_or(group);
                    match state.lineage.visible(group, layer).filter(|&at| group[at].1 != Value::ZERO) {
                        Some(index) if state.lineage.readers(group)[index].views == 1 => own += 1,
                        Some(_) => shared += 1,
                        None => {}
                    }
                }
                scan.end.block()
            });
            (blocks.start, scans) = (scan.await.unwrap_or(blocks.end), scans + 1);
            crate::runtime::yield_now().await;
        }
        if piece.data.is_none() {
            (cost.freed, cost.hidden) = (cost.freed + own, cost.hidden + shared);
            continue;
        }
        cost.taken += piece.count - own;
        cost.unreserved += if has_reservation { shared } else { piece.count - own };
    }
    (cost, volumes.space())
}

pub(super) fn complete_report(volumes: &Volumes, mut status: Status) -> Status {
    let (space, state) = (volumes.space(), volumes.state());
    status.used_bytes = state.catalog.data_blocks * BLOCK_BYTES;
    status.available_bytes = status.capacity_bytes.saturating_sub(space.promised * BLOCK_BYTES);
    let used_bytes = |name: &str| Some(state.catalog.volumes.get(name)?.head.mapped_blocks * BLOCK_BYTES);
    status.volumes = state.directory.volumes(used_bytes);
    for volume in status.volumes.iter_mut().filter(|volume| volume.receiving.is_some()) {
        let partial = state.catalog.replica(ViewId(volume.id.0)).and_then(|replica| replica.partial.as_ref());
        volume.receiving = partial.map(|partial| Receiving::of(partial, volume.size_bytes));
    }
    status.replicas = state.directory.replicas(volumes.env.unix_seconds());
    status.lost = state.lost();
    status.lost_is_partial = state.losses.is_full() || state.damage.is_any() || status.lost.len() == MOST_LISTED;
    if !status.lost.is_empty() {
        let more = if status.lost_is_partial { ", and more than are listed" } else { "" };
        status
            .problems
            .push(format!("some blocks cannot be read{more}; unless a disk recovers, overwrite them from a backup"));
    }
    status.problems.extend(state.damage.problems());
    if state.losses.has_pages() {
        status.problems.push(
            "a page of the block map cannot be read, so writes to the ranges under it fail; if its disks will \
             not recover, `pool give-up` lets those be written again"
                .to_owned(),
        );
    }
    if volumes.env.stats().authentication_failures > 0 {
        status.problems.push(
            "blocks of an encrypted volume have failed authentication, so its disks or a stream that it received were \
             tampered with; the log names them. Overwrite them from a backup, and restart"
                .to_owned(),
        );
    }
    if status.health == Health::Healthy && !status.problems.is_empty() {
        status.health = Health::Degraded;
    }
    if let over @ 1.. = space.promised.saturating_sub(status.capacity_bytes / BLOCK_BYTES)
        && !space.may_gain(over)
    {
        status.notes.push(format!(
            "{} MiB more are used or reserved than fit; writes may fail until a snapshot is deleted",
            (over * BLOCK_BYTES).div_ceil(1 << 20)
        ));
    }
    if state.next_to_reclaim(Aim::Completion).is_some() && !volumes.env.options.read_only {
        let unread = state.catalog.layers.iter().filter(|(id, _)| state.lineage.below(**id).views == 0);
        let trimmed = state.catalog.trims.iter().map(|(key, trimmed)| state.trimmed_blocks(key.0, trimmed));
        let total_bytes = unread.map(|(_, layer)| layer.entries).chain(trimmed).sum::<u64>().max(1) * BLOCK_BYTES;
        status.work.push(Work { kind: "reclaim".to_owned(), done_bytes: 0, total_bytes });
    }
    status.work.extend(state.migration());
    status
}
