//! Keeps the journal short.
//!
//! Each checkpoint appends its changes to the journal instead of rewriting a leaf for each. When the journal is
//! long, a *sweep* merges the recent changes into the tree in key order, a part with each append, and then drops
//! the blocks that were there when it began. Replaying those over a tree that already has them changes nothing.
//!
//! Changes under a page that cannot be read are held back. They are appended again when the sweep ends.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use holdfast_format::{Address, FamilyId, JournalBlock, Key, Owner};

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
/// While the journal is not much too long, a step stops at this many leaves, or at four for each that is newly changed.
const EASY_LEAVES: usize = 256;
/// About the blocks that a leaf covers.
const LEAF_BLOCKS: u64 = 256;

#[derive(Default)]
pub(super) struct Sweeps {
    current: Option<Sweep>,
    /// The weight of what the last one held back. It does not count towards starting the next.
    held_back: usize,
}

impl Sweeps {
    pub fn is_under_way(&self) -> bool {
        self.current.is_some()
    }
}

struct Sweep {
    next: Key,
    /// How many of the journal's blocks it makes needless.
    blocks: usize,
    held_back: Vec<RangeInclusive<Key>>,
}

/// A step of a sweep ends when it has used up either.
#[derive(Clone, Copy)]
struct Budget {
    edits: usize,
    leaves: usize,
}

/// Keys that agree in this are likely to share a leaf.
fn leaf_of(key: Key) -> (FamilyId, u64) {
    (key.family(), key.block() / LEAF_BLOCKS)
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
    let (fresh, sealed, stored) = {
        let state = &mut *committer.state();
        keep_latest(&mut state.unjournalled);
        let sealed = state.unjournalled.iter().filter(|entry| entry.1.seal().is_some()).count();
        (state.unjournalled.len(), sealed, weigh(committer, &state.journal))
    };
    // An entry with a seal is up to twice as long as any other, and the tail must fit in a page.
    if fresh + sealed < tail_limit(committer) {
        return Ok(());
    }
    let (entries, limit) = ((fresh + stored).saturating_sub(committer.sweeps.held_back), committer.journal_limit());
    if entries > 3 * limit {
        empty(committer).await?;
    } else if committer.sweeps.current.is_some() || entries >= limit {
        let changed = committer.state().unjournalled.chunk_by(|a, b| leaf_of(a.0) == leaf_of(b.0)).count();
        let leaves = if entries > 2 * limit { usize::MAX } else { EASY_LEAVES.max(4 * changed) };
        advance_sweep(committer, Budget { edits: 4 * fresh, leaves }).await?;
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
    advance_sweep(committer, Budget { edits: usize::MAX, leaves: usize::MAX }).await
}

/// Takes a step of the sweep under way if that has fallen behind, and says whether it did.
pub(super) async fn continue_sweep(committer: &mut Committer) -> Result<bool> {
    let entries = || weigh(committer, &committer.state().journal).saturating_sub(committer.sweeps.held_back);
    if !committer.sweeps.is_under_way() || entries() < committer.journal_limit() * 3 / 2 {
        return Ok(false);
    }
    sweep_step(committer).await.map(|()| true)
}

pub(super) async fn sweep_step(committer: &mut Committer) -> Result<()> {
    advance_sweep(committer, Budget { edits: MERGE_EDITS, leaves: MERGE_LEAVES }).await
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

async fn advance_sweep(committer: &mut Committer, mut budget: Budget) -> Result<()> {
    let (blocks, least_leaves) = (committer.state().journal.len(), STEP_LEAVES.min(committer.journal_limit() >> 12));
    let mut sweep = committer.sweeps.current.take().unwrap_or(Sweep { next: Key::MIN, blocks, held_back: Vec::new() });
    loop {
        if budget.edits.min(budget.leaves) == 0 && committer.state().recent.range(sweep.next..).next().is_some() {
            committer.sweeps.current = Some(sweep);
            return Ok(());
        }
        let edits = next_edits(&committer.state(), sweep.next, &mut budget, least_leaves);
        let Some(&(last, _)) = edits.last() else { break };
        let skipped = merge(committer, &edits, &BTreeSet::new()).await?.skipped;
        let skipped: Vec<_> = skipped.into_iter().map(|it| edits[it.start].0..=edits[it.end - 1].0).collect();
        let is_merged = |key: &Key| !skipped.iter().any(|keys| keys.contains(key));
        committer.state().recent.remove_if(sweep.next..=last, is_merged);
        sweep.held_back.extend(skipped);
        sweep.next = last.successor();
    }
    let held_back: Vec<Entry> = {
        let state = &mut *committer.state();
        let held_back = sweep.held_back.into_iter().flat_map(|keys| state.recent.range(keys));
        let mut held_back: Vec<Entry> = held_back.collect();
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

/// The edits of one merge, which it takes out of the budget.
fn next_edits(state: &VolumeState, from: Key, budget: &mut Budget, least_leaves: usize) -> Vec<Edit> {
    let (mut edits, mut leaves) = (Vec::<Edit>::new(), 0);
    for (key, value) in state.recent.range(from..).take(MERGE_EDITS) {
        let reached = leaves + usize::from(edits.last().is_none_or(|last| leaf_of(last.0) != leaf_of(key)));
        if reached > budget.leaves.min(MERGE_LEAVES) || (edits.len() >= budget.edits && reached > least_leaves) {
            break;
        }
        leaves = reached;
        edits.push((key, Some(value)));
    }
    *budget = Budget { edits: budget.edits.saturating_sub(edits.len()), leaves: budget.leaves - leaves };
    edits
}
