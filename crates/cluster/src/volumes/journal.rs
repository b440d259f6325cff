//! Keeps the journal short.
//!
//! Each checkpoint appends its changes to the journal instead of rewriting a leaf for each. When the journal is
//! long, a *sweep* merges the recent changes into the tree in key order, a part with each checkpoint, and then drops
//! the runs that were there when it began. Replaying a run over a tree that already has it changes nothing.
//!
//! Changes under a page that cannot be read are held back. They go into a run of their own when the sweep ends.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use holdfast_format::{ENTRY_BYTES, Key, PAGE_ENTRIES};

use super::VolumeState;
use super::committer::Committer;
use super::lineage::Entry;
use super::merge::{Edit, merge};
use super::state::encode_entries;
use crate::api::Result;
use crate::protocol::parity::Message;

const MOST_RUNS: usize = 128;
/// One merge touches about this many leaves and takes this many edits at most, which bounds its memory.
const MERGE_LEAVES: usize = 1024;
const MERGE_EDITS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Sweeps {
    current: Option<Sweep>,
    /// How many changes the last one held back. They do not count towards starting the next.
    held_back: usize,
}

struct Sweep {
    next: Key,
    /// How many runs it makes needless.
    runs: usize,
    held_back: Vec<RangeInclusive<Key>>,
}

/// Makes the changes since the last checkpoint part of the next.
pub(super) async fn write(committer: &mut Committer) -> Result<()> {
    let (limit, (fresh, stored, runs)) = (committer.journal_limit(), {
        let state = committer.state();
        let stored: usize = state.journal.iter().map(|run| run.blob.length as usize / ENTRY_BYTES).sum();
        (state.unjournalled.len(), stored, state.journal.len())
    });
    let entries = (fresh + stored).saturating_sub(committer.sweeps.held_back);
    if entries > 3 * limit {
        empty(committer).await?;
    } else if committer.sweeps.current.is_some() || entries >= limit || runs >= MOST_RUNS {
        advance_sweep(committer, (limit / 16).max(4 * fresh)).await?;
    }
    // A few changes go into the manifest, where they take no block of their own.
    if committer.state().unjournalled.len() >= PAGE_ENTRIES / 2 {
        let entries = std::mem::take(&mut committer.state().unjournalled);
        append_run(committer, &entries).await?;
    }
    Ok(())
}

/// Merges all the recent changes that can be, and so empties the journal of all others.
pub(super) async fn empty(committer: &mut Committer) -> Result<()> {
    committer.sweeps.current = None;
    advance_sweep(committer, usize::MAX).await
}

async fn append_run(committer: &Committer, entries: &[Entry]) -> Result<()> {
    let bytes = encode_entries(entries);
    let run = committer.parity.ask(|reply| Message::WriteBlob(bytes, reply)).await?;
    committer.state().journal.push(run);
    Ok(())
}

async fn advance_sweep(committer: &mut Committer, mut budget: usize) -> Result<()> {
    let runs = committer.state().journal.len();
    let mut sweep = committer.sweeps.current.take().unwrap_or(Sweep { next: Key::MIN, runs, held_back: Vec::new() });
    loop {
        let edits = next_edits(&committer.state(), sweep.next, budget.max(1));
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
        (sweep.next, budget) = (last.successor(), budget - edits.len());
    }
    let held_back: Vec<Entry> = {
        let state = &mut *committer.state();
        let held_back = sweep.held_back.into_iter().flat_map(|keys| state.recent.range(keys));
        let held_back: Vec<Entry> = held_back.map(|(&key, &value)| (key, value)).collect();
        if state.recent.len() == held_back.len() {
            state.unjournalled.clear();
            sweep.runs = state.journal.len();
        }
        state.released.extend(state.journal.drain(..sweep.runs).flat_map(|run| run.blocks));
        held_back
    };
    committer.sweeps.held_back = held_back.len();
    if held_back.is_empty() { Ok(()) } else { append_run(committer, &held_back).await }
}

fn next_edits(state: &VolumeState, from: Key, budget: usize) -> Vec<Edit> {
    let (mut leaves, mut leaf) = (0, None);
    let edits = state.recent.range(from..).take(budget.min(MERGE_EDITS)).take_while(|(key, _)| {
        let here = Some((key.family(), key.block() / (PAGE_ENTRIES as u64 / 2)));
        leaves += usize::from(std::mem::replace(&mut leaf, here) != here);
        leaves <= MERGE_LEAVES
    });
    edits.map(|(&key, &value)| (key, Some(value))).collect()
}
