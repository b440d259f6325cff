//! Puts clients' writes into the map, or defers those that lie under a page which cannot be read.

use std::collections::VecDeque;
use std::ops::Range;

use holdfast_format::{BLOCK, DeferredWrite, FamilyId, Key, Owner, Piece, Pointer, Value, ViewId};

use super::VolumeState;
use super::committer::Committer;
use super::lineage::{Entry, Group, groups};
use super::scan::{Scan, keys_of};
use crate::api::Result;
use crate::protocol::Listing;
use crate::protocol::parity::{Message, ReadFault, Stream};
use crate::runtime::yield_now;

/// Ranges that are looked up together, between two turns for the clients.
const LOOKUPS: usize = 128;
/// Zeroing overwrites a lost range one entry at a time, so it looks at no more of one than this at once.
const ZEROED_AT_ONCE: u64 = 1 << 16;

/// Blocks of one volume that follow one another, with the data of each.
#[derive(Clone)]
struct Run<'a> {
    blocks: Range<u64>,
    pointers: &'a [Pointer],
}

impl Run<'_> {
    /// Takes off and yields the blocks before `end`.
    fn take_until(&mut self, end: u64) -> Self {
        let (head, tail) = self.pointers.split_at((end - self.blocks.start) as usize);
        let head = Self { blocks: self.blocks.start..end, pointers: head };
        (self.blocks.start, self.pointers) = (end, tail);
        head
    }
}

/// Writes the pieces' data and points the map at it.
pub(super) async fn apply(committer: &mut Committer, pieces: &[(ViewId, Piece)]) -> Result<()> {
    let directory = committer.state().directory.clone();
    let pieces = || pieces.iter().filter_map(|(view, piece)| Some((directory.get(*view)?, piece)));
    let (mut blocks, mut runs) = (Vec::new(), Vec::new());
    for (volume, piece) in pieces() {
        let Some(data) = &piece.data else { continue };
        runs.push((volume, piece.block..piece.end(), blocks.len()));
        blocks.extend((piece.block..piece.end()).zip((0..).step_by(BLOCK)).map(|(block, at)| {
            (Owner::Data(Key::new(volume.family, block, volume.layer)), data.slice(at..at + BLOCK))
        }));
    }
    let pointers = committer.parity.ask(|reply| Message::Write(Stream::Fresh, blocks, reply)).await?;
    // Volumes of one family may set the same block, so one batch of lookups serves one volume.
    for runs in runs.chunk_by(|a, b| a.0.id == b.0.id) {
        let run = |(_, blocks, first): &(_, Range<u64>, usize)| Run {
            blocks: blocks.clone(),
            pointers: &pointers[*first..][..(blocks.end - blocks.start) as usize],
        };
        enter(committer, runs[0].0, runs.iter().map(run).collect()).await?;
    }
    for (volume, piece) in pieces().filter(|(_, piece)| piece.data.is_none()) {
        zero(committer, volume, piece.block..piece.end()).await?;
    }
    Ok(())
}

/// Tries again to enter the deferred writes.
pub(super) async fn resume_deferred(committer: &mut Committer) -> Result<()> {
    let (directory, writes) = {
        let state = committer.state();
        (state.directory.clone(), state.deferred.iter().collect::<Vec<_>>())
    };
    for DeferredWrite { view, blocks, data } in writes {
        let volume = directory.get(view).expect("a volume's deferred writes go with it");
        match &data {
            Some(pointer) => {
                enter(committer, volume, [Run { blocks, pointers: std::slice::from_ref(pointer) }].into()).await?
            }
            None => zero(committer, volume, blocks).await?,
        }
    }
    Ok(())
}

/// The first part of a range that is all under unreadable pages or all not, and which of the two it is.
pub(super) fn next_span(state: &VolumeState, family: FamilyId, blocks: &Range<u64>) -> (u64, bool) {
    if !state.losses.has_pages() {
        return (blocks.end, false);
    }
    match state.losses.blocked(family).overlapping(blocks).next() {
        Some(blocked) if blocked.start <= blocks.start => (blocked.end.min(blocks.end), true),
        blocked => (blocked.map_or(blocks.end, |blocked| blocked.start), false),
    }
}

/// Scans ranges of a family's blocks. One that needs an unreadable page gives `None`, and [`next_span`] then knows it.
pub(super) async fn scan_readable(
    committer: &Committer,
    family: FamilyId,
    ranges: impl Iterator<Item = Range<u64>>,
) -> Result<Vec<Option<Scan>>> {
    let ranges: Vec<_> = ranges.map(|blocks| keys_of(family, &blocks)).collect();
    let scans = committer.scan_each(&ranges, |_, _, scan| scan).await;
    if scans.iter().any(|scan| scan.as_ref().is_err_and(|fault| fault.fault == ReadFault::Outage)) {
        return Err(committer.halt("too many disks are away to read the block map").await);
    }
    Ok(scans.into_iter().map(Result::ok).collect())
}

async fn enter(committer: &mut Committer, volume: &Listing, mut runs: VecDeque<Run<'_>>) -> Result<()> {
    while !runs.is_empty() {
        let mut batch = Vec::new();
        while batch.len() < LOOKUPS
            && let Some(mut run) = runs.pop_front()
        {
            let state = &mut *committer.state();
            let (end, is_blocked) = next_span(state, volume.family, &run.blocks);
            let span = run.take_until(end);
            if !run.blocks.is_empty() {
                runs.push_front(run);
            }
            if !is_blocked {
                batch.push(span);
                continue;
            }
            for (block, &pointer) in span.blocks.zip(span.pointers) {
                state.defer(DeferredWrite { view: volume.id, blocks: block..block + 1, data: Some(pointer) });
            }
        }
        let scans = scan_readable(committer, volume.family, batch.iter().map(|run| run.blocks.clone())).await?;
        for (mut run, scan) in batch.into_iter().zip(scans) {
            if let Some(scan) = scan {
                let Run { blocks, pointers } = run.take_until(scan.end.block());
                let values = blocks.clone().zip(pointers.iter().map(|&pointer| pointer.into()));
                let state = &mut *committer.state();
                state.supersede(volume, blocks, pointers);
                state.set_all(volume, &scan, values);
            }
            if !run.blocks.is_empty() {
                runs.push_back(run);
            }
        }
        yield_now().await;
    }
    Ok(())
}

/// Costs what the range has mapped or lost, however long it is.
pub(super) async fn zero(committer: &mut Committer, volume: &Listing, mut blocks: Range<u64>) -> Result<()> {
    while !blocks.is_empty() {
        let (mut end, is_blocked) = next_span(&committer.state(), volume.family, &blocks);
        if is_blocked {
            committer.state().defer(DeferredWrite { view: volume.id, blocks: blocks.start..end, data: None });
            blocks.start = end;
            continue;
        }
        let lost_ranges = committer.state().lost_ranges(volume.family).to_vec();
        for range in lost_ranges.iter().filter(|range| range.blocks.end > blocks.start) {
            end = end.min(range.blocks.start.max(blocks.start) + ZEROED_AT_ONCE);
        }
        let ranges = std::iter::once(blocks.start..end);
        let Some(scan) = scan_readable(committer, volume.family, ranges).await?.remove(0) else { continue };
        {
            let (state, done) = (&mut *committer.state(), blocks.start..scan.end.block());
            let has_data = |group: &&[Entry]| {
                state.lineage.visible(group, volume.layer).is_some_and(|at| group[at].1 != Value::ZERO)
            };
            let mut due: Vec<u64> = groups(&scan.entries).filter(has_data).map(|group| group[0].0.block()).collect();
            due.extend(lost_ranges.iter().flat_map(|it| it.blocks.start.max(done.start)..it.blocks.end.min(done.end)));
            due.sort_unstable();
            due.dedup();
            blocks.start = done.end;
            state.supersede(volume, done, &[]);
            state.set_all(volume, &scan, due.into_iter().map(|block| (block, Value::ZERO)));
        }
        committer.bound_changes().await?;
        yield_now().await;
    }
    Ok(())
}

impl VolumeState {
    /// These blocks of a volume are about to get new entries, of which `pointers` may have been deferred until now.
    fn supersede(&mut self, volume: &Listing, blocks: Range<u64>, pointers: &[Pointer]) {
        if !self.deferred.is_empty() {
            let removed = self.deferred.remove(volume.id, &blocks).into_iter();
            self.released.extend(removed.filter(|old| !pointers.contains(old)).map(|old| old.address));
        }
        let lost_ranges = self.catalog.families.get(&volume.family).map_or(&[][..], |family| &family.lost_ranges);
        self.losses.overwritten(volume.id, blocks, lost_ranges);
    }

    /// Sets a block of a volume, and yields the change in how many blocks of data the volume reads.
    fn set(&mut self, volume: &Listing, block: u64, old: &[Entry], value: Value) -> i64 {
        let key = Key::new(volume.family, block, volume.layer);
        let had_data = self.lineage.visible(old, volume.layer).is_some_and(|index| old[index].1 != Value::ZERO);
        let mut new = Group::from_slice(old);
        match old.binary_search_by_key(&key, |entry| entry.0) {
            Ok(index) => new[index].1 = value,
            Err(index) => new.insert(index, (key, value)),
        }
        self.regroup(old, new);
        i64::from(value != Value::ZERO) - i64::from(had_data)
    }

    /// Sets blocks, given in order, that all lie within the scan.
    fn set_all(&mut self, volume: &Listing, scan: &Scan, values: impl Iterator<Item = (u64, Value)>) {
        let (mut groups, mut change) = (groups(&scan.entries).peekable(), 0);
        for (block, value) in values {
            while groups.next_if(|group| group[0].0.block() < block).is_some() {}
            change +=
                self.set(volume, block, groups.next_if(|group| group[0].0.block() == block).unwrap_or(&[]), value);
        }
        let head = &mut self.catalog.volumes.get_mut(&volume.name).expect("a listed volume exists").head;
        head.mapped_blocks = head.mapped_blocks.checked_add_signed(change).expect("a block is unmapped once");
    }
}
