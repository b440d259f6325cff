//! Keeps the journal short.
//!
//! Each checkpoint appends its changes to the journal instead of rewriting a leaf for each. When the journal is
//! long, a *sweep* merges the recent changes into the tree in key order, a part with each checkpoint, and then drops
//! the runs that were there when it began. Replaying a run over a tree that already has it changes nothing.

use holdfast_format::{ENTRY_BYTES, Key, PAGE_ENTRIES};

use super::books::encode_entries;
use super::committer::Committer;
use super::merge::{Edit, MergeError};
use crate::Result;
use crate::parity::Message;

const MOST_RUNS: usize = 128;
/// One merge touches about this many leaves and takes this many edits at most, which bounds its memory.
const MERGE_LEAVES: usize = 1024;
const MERGE_EDITS: usize = 1 << 16;

pub(super) struct Sweep {
    next: Key,
    /// How many runs it makes needless.
    runs: usize,
}

impl Committer {
    /// Entries in the journal that start a sweep. This bounds memory, and the time to open the pool.
    pub fn journal_limit(&self) -> usize {
        let by_size = (self.limits.get().raw / 16).clamp(256, 1 << 18) as usize;
        self.env.options.tuning.journal_entries.unwrap_or(by_size).max(8)
    }

    /// Merges everything if one checkpoint has made too many changes to keep in memory.
    pub async fn bound_changes(&mut self) -> Result<()> {
        if self.books().unjournalled.len() > self.journal_limit() {
            self.empty_journal().await?;
        }
        Ok(())
    }

    /// Makes the changes since the last checkpoint part of the next.
    pub async fn write_journal(&mut self) -> Result<()> {
        let (limit, fresh) = (self.journal_limit(), self.books().unjournalled.len());
        let entries =
            fresh + self.books().journal.iter().map(|run| run.blob.length as usize / ENTRY_BYTES).sum::<usize>();
        if entries > 3 * limit {
            self.empty_journal().await?;
        } else if self.sweep.is_some() || entries >= limit || self.books().journal.len() >= MOST_RUNS {
            self.advance_sweep((limit / 16).max(4 * fresh)).await?;
        }
        // A few changes go into the manifest, where they take no block of their own.
        if self.books().unjournalled.len() >= PAGE_ENTRIES / 2 {
            let bytes = encode_entries(&std::mem::take(&mut self.books().unjournalled));
            let run = self.parity.ask(|reply| Message::WriteBlob(bytes, reply)).await?;
            self.books().journal.push(run);
        }
        Ok(())
    }

    /// Merges all the recent changes, and so empties the journal.
    pub async fn empty_journal(&mut self) -> Result<()> {
        self.sweep = None;
        self.advance_sweep(usize::MAX).await
    }

    async fn advance_sweep(&mut self, mut budget: usize) -> Result<()> {
        let runs = self.books().journal.len();
        let mut sweep = self.sweep.take().unwrap_or(Sweep { next: Key::MIN, runs });
        loop {
            let edits = self.next_edits(sweep.next, budget.max(1));
            let Some(&(last, _)) = edits.last() else { break };
            if budget == 0 {
                self.sweep = Some(sweep);
                return Ok(());
            }
            match self.merge(&edits, None).await {
                Ok(()) => {
                    let recent = &mut self.books().recent;
                    recent.extract_if(sweep.next..=last, |_, _| true).count();
                    (sweep.next, budget) = (last.successor(), budget - edits.len());
                }
                Err(MergeError::Page(fault)) => self.give_up_or_halt(fault).await?,
                Err(MergeError::Write(why)) => return Err(why),
            }
        }
        let books = &mut *self.books();
        if books.recent.is_empty() {
            books.unjournalled.clear();
            sweep.runs = books.journal.len();
        }
        books.released.extend(books.journal.drain(..sweep.runs).flat_map(|run| run.blocks));
        Ok(())
    }

    fn next_edits(&self, from: Key, budget: usize) -> Vec<Edit> {
        let (mut leaves, mut leaf) = (0, None);
        let books = self.books();
        let edits = books.recent.range(from..).take(budget.min(MERGE_EDITS)).take_while(|(key, _)| {
            let here = Some((key.family(), key.block() / (PAGE_ENTRIES as u64 / 2)));
            leaves += usize::from(std::mem::replace(&mut leaf, here) != here);
            leaves <= MERGE_LEAVES
        });
        edits.map(|(&key, &value)| (key, Some(value))).collect()
    }
}
