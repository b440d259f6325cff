//! Keeps the journal short.
//!
//! Each checkpoint appends its changes to the journal instead of rewriting a leaf for each. When the journal is
//! long, a *sweep* merges the recent changes into the tree in key order, a part with each append, and then drops
//! the blocks that were there when it began. Replaying those over a tree that already has them changes nothing.
//!
//! Changes under a page that cannot be read are held back. They are appended again when the sweep ends.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use holdfast_format::{Address, JournalBlock, Key, Owner};

use super::VolumeState;
use super::committer::Committer;
use super::lineage::Entry;
use super::merge::{Edit, merge};
use crate::api::Result;
use crate::protocol::parity::Message;

/// Fewer changes than this stay in the manifest, where they take no block of their own.
const TAIL_ENTRIES: usize = 64;
/// One merge touches about this many leaves and takes this many edits at most, which bounds its memory.
const MERGE_LEAVES: usize = 1024;
const MERGE_EDITS: usize = 1 << 16;
/// A step of a sweep goes on to so many leaves, since the last that it writes is left partly empty.
const STEP_LEAVES: usize = 16;
/// About the blocks that a leaf covers.
const LEAF_BLOCKS: u64 = 256;

#[derive(Default)]
pub(super) struct Sweeps {
    current: Option<Sweep>,
    /// The weight of what the last one held back. It does not count towards starting the next.
    held_back: usize,
}

struct Sweep {
    next: Key,
    /// How many of the journal's blocks it makes needless.
    blocks: usize,
    held_back: Vec<RangeInclusive<Key>>,
}

fn tail_limit(committer: &Committer) -> usize {
    TAIL_ENTRIES.min(committer.journal_limit() / 4)
}

/// Their entries. A block with few counts for more, which bounds how many an opening has to read.
fn weigh(committer: &Committer, blocks: &[JournalBlock]) -> usize {
    blocks.iter().map(|block| usize::from(block.entries).max(2 * tail_limit(committer))).sum()
}

/// Makes the changes since the last checkpoint part of the next.
pub(super) async fn write(committer: &mut Committer) -> Result<()> {
    let (fresh, stored) = {
        let state = &mut *committer.state();
        keep_latest(&mut state.unjournalled);
        (state.unjournalled.len(), weigh(committer, &state.journal))
    };
    if fresh < tail_limit(committer) {
        return Ok(());
    }
    let (entries, limit) = ((fresh + stored).saturating_sub(committer.sweeps.held_back), committer.journal_limit());
    if entries > 3 * limit {
        empty(committer).await?;
    } else if committer.sweeps.current.is_some() || entries >= limit {
        advance_sweep(committer, 4 * fresh).await?;
    }
    let entries = std::mem::take(&mut committer.state().unjournalled);
    append(committer, &entries).await.map(drop)
}

/// Sorts changes by key, and keeps the last for each.
fn keep_latest(entries: &mut Vec<Entry>) {
    entries.sort_by_key(|entry| entry.0);
    entries.dedup_by(|later, kept| {
        let is_repeated = later.0 == kept.0;
        if is_repeated {
            *kept = *later;
        }
        is_repeated
    });
}

/// Merges all the recent changes that can be, and so empties the journal of all others.
pub(super) async fn empty(committer: &mut Committer) -> Result<()> {
    committer.sweeps.current = None;
    advance_sweep(committer, usize::MAX).await
}

/// Takes entries in key order, and yields the weight of their blocks.
async fn append(committer: &Committer, entries: &[Entry]) -> Result<usize> {
    if entries.is_empty() {
        return Ok(0);
    }
    let (blocks, contents): (Vec<_>, Vec<_>) =
        JournalBlock::lay_out(entries).into_iter().map(|(bytes, entries)| ((Owner::Blob, bytes), entries)).unzip();
    let pointers = committer.parity.ask(|reply| Message::WriteVital(blocks, reply)).await?;
    let journal = &mut committer.state().journal;
    let (before, first) = (journal.len(), journal.last().map_or(0, |last| last.number + 1));
    journal.extend((first..).zip(pointers).zip(contents).map(|((number, pointer), entries)| JournalBlock {
        number,
        pointer,
        entries: entries.len() as u16,
        keys: entries[0].0..=entries[entries.len() - 1].0,
    }));
    Ok(weigh(committer, &journal[before..]))
}

/// Writes again the journal's blocks that have a copy among these addresses, which ascend. Yields how many there were.
pub(super) async fn move_blocks(committer: &mut Committer, addresses: &[Address]) -> Result<u64> {
    let is_among = |block: &JournalBlock| block.pointer.addresses().any(|it| addresses.binary_search(&it).is_ok());
    let due = committer
        .state()
        .journal
        .iter()
        .enumerate()
        .filter(|it| is_among(it.1))
        .map(|it| (it.0, it.1.pointer))
        .collect();
    let (indices, pointers): (Vec<usize>, Vec<_>) = due;
    if indices.is_empty() {
        return Ok(0);
    }
    let contents = committer.parity.ask(|reply| Message::ReadDitto(pointers, reply)).await;
    // What an unreadable block says is still in memory.
    let Ok(blocks) = contents.into_iter().map(|bytes| bytes.map(|bytes| (Owner::Blob, bytes))).collect() else {
        return empty(committer).await.map(|()| indices.len() as u64);
    };
    let copies = committer.parity.ask(|reply| Message::WriteVital(blocks, reply)).await?;
    let state = &mut *committer.state();
    for (&index, copy) in indices.iter().zip(copies) {
        state.released.extend(std::mem::replace(&mut state.journal[index].pointer, copy).addresses());
    }
    Ok(indices.len() as u64)
}

async fn advance_sweep(committer: &mut Committer, mut budget: usize) -> Result<()> {
    let (blocks, least_leaves) = (committer.state().journal.len(), STEP_LEAVES.min(committer.journal_limit() >> 12));
    let mut sweep = committer.sweeps.current.take().unwrap_or(Sweep { next: Key::MIN, blocks, held_back: Vec::new() });
    loop {
        let edits = next_edits(&committer.state(), sweep.next, budget.max(1), least_leaves);
        let Some(&(last, _)) = edits.last() else { break };
        if budget == 0 {
            committer.sweeps.current = Some(sweep);
            return Ok(());
        }
        let skipped = merge(committer, &edits, &BTreeSet::new()).await?.skipped;
        let skipped: Vec<_> = skipped.into_iter().map(|it| edits[it.start].0..=edits[it.end - 1].0).collect();
        let is_merged = |key: &Key, _: &mut _| !skipped.iter().any(|keys| keys.contains(key));
        committer.state().recent.extract_if(sweep.next..=last, is_merged).count();
        sweep.held_back.extend(skipped);
        (sweep.next, budget) = (last.successor(), budget.saturating_sub(edits.len()));
    }
    let held_back: Vec<Entry> = {
        let state = &mut *committer.state();
        let held_back = sweep.held_back.into_iter().flat_map(|keys| state.recent.range(keys));
        let mut held_back: Vec<Entry> = held_back.map(|(&key, &value)| (key, value)).collect();
        keep_latest(&mut held_back);
        if state.recent.len() == held_back.len() {
            state.unjournalled.clear();
            sweep.blocks = state.journal.len();
        }
        state.released.extend(state.journal.drain(..sweep.blocks).flat_map(|block| block.pointer.addresses()));
        held_back
    };
    committer.sweeps.held_back = append(committer, &held_back).await?;
    Ok(())
}

fn next_edits(state: &VolumeState, from: Key, budget: usize, least_leaves: usize) -> Vec<Edit> {
    let (mut leaves, mut leaf) = (0, None);
    let edits = state.recent.range(from..).take(MERGE_EDITS).enumerate().take_while(|(taken, (key, _))| {
        let here = Some((key.family(), key.block() / LEAF_BLOCKS));
        leaves += usize::from(std::mem::replace(&mut leaf, here) != here);
        leaves <= MERGE_LEAVES && (*taken < budget || leaves <= least_leaves)
    });
    edits.map(|(_, (&key, &value))| (key, Some(value))).collect()
}
