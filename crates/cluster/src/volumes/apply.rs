//! Puts clients' writes into the map, or defers those that lie under a page which cannot be read.

use std::collections::VecDeque;
use std::ops::Range;

use holdfast_format::{BLOCK, DeferredWrite, FamilyId, Key, Owner, Piece, Value, ViewId};

use super::VolumeState;
use super::committer::Committer;
use super::lineage::{Content, Entry, groups};
use super::scan::{Scan, keys_of};
use super::trims::set_entry;
use crate::api::Result;
use crate::protocol::Listing;
use crate::protocol::parity::{Message, ReadFault, Stream};
use crate::protocol::volumes::{SHORT_TRIM_BLOCKS, is_long_trim};
use crate::runtime::yield_now;

/// Ranges that are looked up together, between two turns for the clients.
const LOOKUPS: usize = 128;
/// The long trims of one checkpoint make no more scans than this, one after another.
const TRIM_SCANS: usize = 64;
/// Zeroing overwrites a lost range one entry at a time, so it looks at no more of one than this at once.
const ZEROED_AT_ONCE: u64 = 1 << 16;

/// Blocks of one volume that follow one another, with the data of each. With no data they are zeros.
#[derive(Clone)]
struct Run<'a> {
    blocks: Range<u64>,
    data: &'a [Value],
}

impl Run<'_> {
    /// Takes off and yields the blocks before `end`.
    fn take_until(&mut self, end: u64) -> Self {
        let (head, tail) = self.data.split_at(self.data.len().min((end - self.blocks.start) as usize));
        let head = Self { blocks: self.blocks.start..end, data: head };
        (self.blocks.start, self.data) = (end, tail);
        head
    }

    fn values(&self) -> impl Iterator<Item = (u64, Value)> {
        self.blocks.clone().zip(self.data.iter().copied().chain(std::iter::repeat(Value::ZERO)))
    }
}

/// The most entries of the map that zeroing these ranges changes at once.
pub(super) fn zeroed_at_once(committer: &Committer, ranges: impl Iterator<Item = (ViewId, Range<u64>)>) -> u64 {
    let (state, mut at_once, mut budgeted) = (committer.state(), 0, 0);
    for (view, blocks) in ranges {
        let count = blocks.end.saturating_sub(blocks.start);
        let lost_ranges = state.directory.get(view).map_or(&[][..], |volume| state.lost_ranges(volume.family));
        let overlap = |lost: &Range<u64>| lost.end.min(blocks.end).saturating_sub(lost.start.max(blocks.start));
        at_once += lost_ranges.iter().map(|range| overlap(&range.blocks)).sum::<u64>();
        *(if count > SHORT_TRIM_BLOCKS { &mut budgeted } else { &mut at_once }) += count;
    }
    at_once + budgeted.min(committer.step_entries() as u64)
}

/// Writes the pieces' data and points the map at it.
pub(super) async fn apply(committer: &mut Committer, pieces: &[(ViewId, Piece)]) -> Result<()> {
    let directory = committer.state().directory.clone();
    let pieces = || pieces.iter().filter_map(|(view, piece)| Some((directory.get(*view)?, piece)));
    let (mut blocks, mut runs) = (Vec::new(), Vec::new());
    for (volume, piece) in pieces().filter(|(_, piece)| !is_long_trim(piece)) {
        let first = blocks.len();
        if let Some(data) = &piece.data {
            blocks.extend((piece.block..piece.end()).zip((0..).step_by(BLOCK)).map(|(block, at)| {
                (Owner::Data(Key::new(volume.family, block, volume.layer)), data.slice(at..at + BLOCK))
            }));
        }
        runs.push((volume, piece.block..piece.end(), first..blocks.len()));
    }
    let pointers = committer.parity.ask(|reply| Message::Write(Stream::Fresh, blocks, reply)).await?;
    let written = pieces().map(|(_, piece)| piece).filter(|piece| piece.data.is_some());
    let seals = written.flat_map(|piece| (piece.block..piece.end()).map(|block| piece.seal_of(block)));
    let values: Vec<Value> = pointers.into_iter().zip(seals).map(|(pointer, seal)| Value::new(pointer, seal)).collect();
    // Volumes of one family may set the same block, so one batch of lookups serves one volume.
    let by_volume = || runs.chunk_by(|a, b| a.0.id == b.0.id);
    for runs in by_volume() {
        let run = |(_, blocks, data): &(_, Range<u64>, Range<usize>)| Run {
            blocks: blocks.clone(),
            data: &values[data.clone()],
        };
        committer.suspect_written(runs[0].0.id, runs.iter().map(|run| run.1.clone()));
        enter(committer, runs[0].0, runs.iter().map(run).collect()).await?;
    }
    let mut budget = committer.step_entries();
    for (volume, piece) in pieces().filter(|(_, piece)| is_long_trim(piece)) {
        zero(committer, volume, piece.block..piece.end(), &mut budget).await?;
    }
    for (volume, piece) in pieces() {
        // A receiver writes in order, and a checkpoint has a prefix of the writes.
        if let Some(partial) = committer.state().catalog.partial_mut(volume.id) {
            partial.done_blocks = partial.done_blocks.max(piece.end());
        }
    }
    let most_ranges = (committer.journal_limit() / 256).max(4);
    for runs in by_volume() {
        committer.state().stop_splitting(runs[0].0, most_ranges);
    }
    Ok(())
}

/// Tries again to enter the deferred writes.
pub(super) async fn resume_deferred(committer: &mut Committer) -> Result<()> {
    let (directory, writes) = {
        let state = committer.state();
        (state.directory.clone(), state.deferred.iter().collect::<Vec<_>>())
    };
    let mut budget = committer.step_entries();
    for DeferredWrite { view, blocks, value } in writes {
        let volume = directory.get(view).expect("a volume's deferred writes go with it");
        match value {
            Value::ZERO => zero(committer, volume, blocks, &mut budget).await?,
            _ => enter(committer, volume, [Run { blocks, data: &[value] }].into()).await?,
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
        return Err(committer.halt_for_map().await);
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
            for (block, value) in span.values() {
                state.defer(DeferredWrite { view: volume.id, blocks: block..block + 1, value });
            }
        }
        let scans = scan_readable(committer, volume.family, batch.iter().map(|run| run.blocks.clone())).await?;
        for (mut run, scan) in batch.into_iter().zip(scans) {
            if let Some(scan) = scan {
                let (done, state) = (run.take_until(scan.end.block()), &mut *committer.state());
                state.supersede(volume, done.blocks.clone(), done.data);
                state.remove_trim(volume.family, volume.layer, done.blocks.clone());
                state.set_all(volume, &scan, done.values());
            }
            if !run.blocks.is_empty() {
                runs.push_back(run);
            }
        }
        yield_now().await;
    }
    Ok(())
}

/// Zeroes a range, as far as a budget of entries reaches, and leaves a range tombstone over the rest.
async fn zero(committer: &mut Committer, volume: &Listing, mut blocks: Range<u64>, budget: &mut usize) -> Result<()> {
    while !blocks.is_empty() {
        let (end, is_blocked) = next_span(&committer.state(), volume.family, &blocks);
        if is_blocked {
            committer.state().defer(DeferredWrite { view: volume.id, blocks: blocks.start..end, value: Value::ZERO });
            blocks.start = end;
            continue;
        }
        let (span, is_lost) = next_lost_span(&committer.state(), volume.family, blocks.start..end);
        if *budget == 0 && !is_lost {
            let state = &mut *committer.state();
            blocks.start = span.end;
            state.supersede(volume, span.clone(), &[]);
            state.add_trim(volume, span);
            continue;
        }
        let Some(mut scan) = scan_readable(committer, volume.family, std::iter::once(span)).await?.remove(0) else {
            continue;
        };
        if !is_lost {
            scan.truncate(*budget);
            *budget = budget.saturating_sub(scan.entries.len().max(committer.step_entries() / TRIM_SCANS));
        }
        {
            let (state, done) = (&mut *committer.state(), blocks.start..scan.end.block());
            let has_data = |group: &&[Entry]| {
                state.lineage.visible(group, volume.layer).is_some_and(|at| group[at].1 != Value::ZERO)
            };
            let due: Vec<u64> = match is_lost {
                true => done.clone().collect(),
                false => groups(&scan.entries).filter(has_data).map(|group| group[0].0.block()).collect(),
            };
            blocks.start = done.end;
            state.supersede(volume, done, &[]);
            state.set_all(volume, &scan, due.into_iter().map(|block| (block, Value::ZERO)));
        }
        committer.bound_changes().await?;
        yield_now().await;
    }
    Ok(())
}

/// A first part of a range that is all in lost ranges or all not, and which of the two it is.
fn next_lost_span(state: &VolumeState, family: FamilyId, blocks: Range<u64>) -> (Range<u64>, bool) {
    let lost = state.lost_ranges(family).iter().map(|range| &range.blocks).filter(|lost| lost.end > blocks.start);
    match lost.min_by_key(|lost| lost.start) {
        Some(lost) if lost.start <= blocks.start => {
            (blocks.start..blocks.end.min(lost.end).min(blocks.start + ZEROED_AT_ONCE), true)
        }
        lost => (blocks.start..lost.map_or(blocks.end, |lost| blocks.end.min(lost.start)), false),
    }
}

impl VolumeState {
    /// These blocks of a volume are about to get new entries, of which `data` may have been deferred until now.
    fn supersede(&mut self, volume: &Listing, blocks: Range<u64>, data: &[Value]) {
        if !self.deferred.is_empty() {
            let removed = self.deferred.remove(volume.id, &blocks).into_iter();
            let is_kept = |address| data.iter().any(|value| value.address() == address);
            self.released.extend(removed.map(|old| old.address).filter(|&old| !is_kept(old)));
        }
        let lost_ranges = self.catalog.families.get(&volume.family).map_or(&[][..], |family| &family.lost_ranges);
        self.losses.overwritten(volume.id, blocks, lost_ranges);
    }

    /// Sets a block of a volume, and yields the change in what the volume reads.
    fn set(&mut self, volume: &Listing, block: u64, old: &[Entry], value: Value) -> Content {
        let (mut new, key) = (self.resolve_trims(old), Key::new(volume.family, block, volume.layer));
        let before = self.lineage.visible(&new, volume.layer).map(|index| new[index]);
        set_entry(&mut new, key, value);
        self.regroup(old, new);
        Content::of(Some((key, value))) - Content::of(before)
    }

    /// Sets blocks, given in order, that all lie within the scan.
    fn set_all(&mut self, volume: &Listing, scan: &Scan, values: impl Iterator<Item = (u64, Value)>) {
        let (mut groups, mut change) = (groups(&scan.entries).peekable(), Content::default());
        for (block, value) in values {
            while groups.next_if(|group| group[0].0.block() < block).is_some() {}
            change +=
                self.set(volume, block, groups.next_if(|group| group[0].0.block() == block).unwrap_or(&[]), value);
        }
        self.count_unmapped();
        change.add_to(&mut self.catalog.volumes.get_mut(&volume.name).expect("a listed volume exists").head);
    }
}
