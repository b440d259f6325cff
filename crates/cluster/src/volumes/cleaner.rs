//! The cleaner: moves the live blocks out of segments, in logical order. A block has one entry in the map however
//! many snapshots share it, so it is moved once.

use std::collections::BTreeSet;

use holdfast_format::{DeferredWrite, Key, LostBlock, Owner, Page, Pointer, Value};

use super::committer::Committer;
use super::merge::{Edit, merge};
use super::state::Tree;
use super::{Volumes, journal};
use crate::api::Result;
use crate::protocol::parity::{Goal, Message, ReadFault, SpaceReport, Stream, Victim};
use crate::runtime::yield_now;

/// Blocks that are looked up, read and written together.
const BATCH_BLOCKS: usize = 2048;
const LOOKUPS: usize = 256;
/// What rewriting a leaf may take, with the branches above it, their second copies and their summaries.
const PAGE_REWRITE_BLOCKS: u64 = 8;

/// For each goal, a victim that is partly emptied, and the row to go on from.
#[derive(Default)]
pub(super) struct Cursors([Option<(Victim, u32)>; Goal::COUNT]);

impl Cursors {
    /// The share of its blocks that the victim being emptied for space has earned so far. A large victim takes many
    /// checkpoints, so writers go on against this instead of waiting for it. The cleaner's floor covers the loan.
    pub fn credit(&self, most: u64) -> u64 {
        self.0[Goal::Space as usize].map_or(0, |(victim, row)| share(most.min(victim.live + victim.gain), &victim, row))
    }
}

/// The part of an amount that falls on so many of a victim's rows.
fn share(amount: u64, victim: &Victim, rows: u32) -> u64 {
    amount * u64::from(rows.min(victim.rows)) / u64::from(victim.rows.max(1))
}

/// Drops the credit of a victim whose other blocks have died meanwhile, since it is freed anyway.
pub(super) async fn review_credit(committer: &mut Committer) {
    if let Some((victim, _)) = committer.cursors.0[Goal::Space as usize]
        && !committer.parity.ask(|reply| Message::IsOccupied(victim, reply)).await
    {
        committer.cursors.0[Goal::Space as usize] = None;
    }
}

/// How much to clean, in blocks.
#[derive(Debug, Clone, Copy)]
pub(super) enum Amount {
    /// Whole victims, until they have gained so much.
    Freed(u64),
    /// Until so much is gained, counting the part of the last victim that has been emptied.
    Earned(u64),
    Moved(u64),
}

/// Which of the live blocks that can be read are moved. All are read, and those that fail are listed as lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Moves {
    Readable,
    /// The data of a segment is left if some of it cannot be read, since moving the rest would free nothing.
    WholeSegments,
    OnlyMetadata,
    Nothing,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Moved {
    pub blocks: u64,
    /// Some data could not be read or looked up.
    pub has_unreadable: bool,
}

/// How many live blocks one round may move. That changes pages of the map too, and nothing is freed before it ends.
fn room(tree: &Tree, report: &SpaceReport) -> u64 {
    // As a rule the blocks share their leaves, and the round leaves the floor alone.
    let (spare, page_entries) = (report.free - (report.free / 2).min(report.floor), tree.page_entries as u64);
    let usual = (spare * page_entries).div_ceil(page_entries + PAGE_REWRITE_BLOCKS);
    // At worst each has a leaf of its own, or the whole tree is written twice: once as it is moved, and once in a sweep.
    let at_worst = (report.free / (1 + PAGE_REWRITE_BLOCKS)).max(report.free.saturating_sub(2 * tree.blocks));
    usual.min(at_worst)
}

/// Empties victims, and says whether it did anything.
pub(super) async fn clean(committer: &mut Committer, goal: Goal, amount: Amount, report: &SpaceReport) -> Result<bool> {
    let resumed = committer.cursors.0[goal as usize].take();
    let fresh = committer.parity.ask(|reply| Message::Victims(goal, reply)).await.into_iter();
    // Damaged segments that gain no space are left to the evacuation.
    let fresh = fresh.filter(|it| resumed.is_none_or(|(resumed, _)| resumed.nonce != it.nonce));
    let fresh = fresh.filter(|it| goal == Goal::Space || !it.is_damaged);
    let victims: Vec<(Victim, u32)> = resumed.into_iter().chain(fresh.map(|victim| (victim, 0))).collect();
    let left = |&(victim, row): &(Victim, u32)| victim.live - share(victim.live, &victim, row);
    let Some(first) = victims.first().map(left).filter(|&first| first < report.free_at_most) else { return Ok(false) };
    let room = room(&committer.state().tree, report).max(first);
    let (Amount::Freed(wanted) | Amount::Earned(wanted) | Amount::Moved(wanted)) = amount;

    tracing::debug!(?goal, room, wanted, report.free, "cleaning");
    let (mut planned, mut done) = (0, 0);
    let (mut batch, mut emptied) = (Vec::new(), Vec::new());
    for (victim, row) in victims {
        planned += left(&(victim, row));
        if planned > room || done >= wanted {
            break;
        }
        let mut next = Some(row);
        while let Some(row) = next.filter(|_| done < wanted || matches!(amount, Amount::Freed(_))) {
            // A summary that cannot be read marks its segment as damaged, and the evacuation sees to that.
            let owners;
            (owners, next) =
                committer.parity.ask(|reply| Message::Owners(victim, row, reply)).await.unwrap_or_default();
            let part = |whole| share(whole, &victim, next.unwrap_or(victim.rows)) - share(whole, &victim, row);
            done += match amount {
                // Finding that a block is dead costs a lookup too.
                Amount::Moved(_) => part(victim.live).max(owners.len() as u64 / 4),
                _ => part(victim.gain),
            };
            batch.extend(owners);
            if batch.len() >= BATCH_BLOCKS {
                move_blocks(committer, std::mem::take(&mut batch), Moves::WholeSegments).await?;
            }
        }
        if let Some(row) = next {
            committer.cursors.0[goal as usize] = Some((victim, row));
            break;
        }
        emptied.push(victim);
    }
    move_blocks(committer, batch, Moves::WholeSegments).await?;
    committer.send_releases();
    for victim in emptied {
        committer.parity.tell(Message::Evacuated(victim));
    }
    Ok(true)
}

/// The pointers of those listed blocks that the map still has.
pub(super) async fn pointers_of(volumes: &Volumes, blocks: &[LostBlock]) -> Vec<(Key, Pointer)> {
    let keys: Vec<Key> = blocks.iter().map(|lost| lost.key).collect();
    let found = blocks.iter().zip(look_up(volumes, &keys).await);
    found
        .filter_map(|(lost, found)| Some((lost.key, found.ok()??.pointer().filter(|it| it.address == lost.address)?)))
        .collect()
}

/// Each key's value, if it has one. Fails for a key under a page that cannot be read.
async fn look_up(volumes: &Volumes, keys: &[Key]) -> Vec<Result<Option<Value>, ReadFault>> {
    let mut found = Vec::with_capacity(keys.len());
    for batch in keys.chunks(LOOKUPS) {
        let ranges: Vec<_> = batch.iter().map(|&key| key..key.successor()).collect();
        let scans = volumes.scan_each(&ranges, |_, _, scan| scan.entries.first().map(|entry| entry.1)).await;
        found.extend(scans.into_iter().map(|scan| scan.map_err(|fault| fault.fault)));
        yield_now().await;
    }
    found
}

/// Moves those of the blocks that are live.
pub(super) async fn move_blocks(
    committer: &mut Committer,
    owners: Vec<(Owner, Pointer)>,
    moves: Moves,
) -> Result<Moved> {
    let (mut data, mut pages, mut blobs) = (Vec::new(), Vec::new(), Vec::new());
    for (owner, pointer) in owners {
        match owner {
            Owner::Data(key) => data.push((key, pointer)),
            Owner::Page(key) => pages.push((key, pointer)),
            Owner::Blob => blobs.push(pointer.address),
        }
    }
    data.sort_unstable();
    pages.sort_unstable();
    blobs.sort_unstable();
    let mut moved = Moved::default();
    for batch in data.chunks(2 * BATCH_BLOCKS) {
        move_data(committer, batch, moves, &mut moved).await?;
    }
    if moves != Moves::Nothing {
        moved.blocks += journal::move_blocks(committer, &blobs).await? + move_pages(committer, &pages).await?;
        committer.bound_changes().await?;
    }
    Ok(moved)
}

async fn move_data(volumes: &Volumes, candidates: &[(Key, Pointer)], moves: Moves, moved: &mut Moved) -> Result<()> {
    let keys: Vec<Key> = candidates.iter().map(|&(key, _)| key).collect();
    let (mut live, mut held_up) = (Vec::new(), BTreeSet::new());
    for (&(key, pointer), found) in candidates.iter().zip(look_up(volumes, &keys).await) {
        let mapped = found.ok().flatten().filter(|value| value.pointer() == Some(pointer));
        if let Some(value) = mapped.or_else(|| Some(volumes.state().deferred.owner_of(key.block(), pointer)?.1)) {
            live.push((key, pointer, value));
        } else if found.is_err() {
            held_up.insert(pointer.address.segment());
        }
    }
    let pointers = live.iter().map(|&(_, pointer, _)| pointer).collect();
    let contents = volumes.parity.ask(|reply| Message::Read(pointers, reply)).await;
    let mut readable = Vec::new();
    for ((key, pointer, value), content) in live.into_iter().zip(contents) {
        volumes.note_read(key, pointer, content.as_ref().err().copied());
        match content {
            Ok(bytes) => readable.push((key, value, bytes)),
            Err(_) => _ = held_up.insert(pointer.address.segment()),
        }
    }
    moved.has_unreadable |= !held_up.is_empty();
    readable.retain(|(_, value, _)| match moves {
        Moves::Readable => true,
        Moves::WholeSegments => !held_up.contains(&value.address().segment()),
        Moves::OnlyMetadata | Moves::Nothing => false,
    });
    let blocks = readable.iter_mut().map(|(key, _, bytes)| (Owner::Data(*key), std::mem::take(bytes))).collect();
    let places = volumes.parity.ask(|reply| Message::Write(Stream::Cleaned, blocks, reply)).await?;
    let mut state = volumes.state();
    for (&(key, old, _), new) in readable.iter().zip(places) {
        let value = old.moved_to(new);
        match state.deferred.owner_of(key.block(), old.bare()) {
            Some((view, _)) => state.defer(DeferredWrite { view, blocks: key.block()..key.block() + 1, value }),
            None => state.put(key, Some(old), Some(value)),
        }
    }
    volumes.env.stats().cleaned_blocks += readable.len() as u64;
    moved.blocks += readable.len() as u64;
    Ok(())
}

async fn move_pages(volumes: &Volumes, candidates: &[(Key, Pointer)]) -> Result<u64> {
    let (mut edits, mut moved) = (Vec::<Edit>::new(), 0);
    for &(key, pointer) in candidates {
        if is_in_tree(volumes, key, pointer).await {
            edits.push((key, None));
        }
    }
    edits.dedup();
    for batch in edits.chunks(BATCH_BLOCKS / 2) {
        moved += batch.len() - merge(volumes, batch, &BTreeSet::new()).await?.skipped_edits();
    }
    Ok(moved as u64)
}

/// Whether a page, whose least key is `key`, is part of the tree.
async fn is_in_tree(volumes: &Volumes, key: Key, pointer: Pointer) -> bool {
    let Some(mut place) = volumes.state().root() else { return false };
    let mut is_leaf = false;
    while place.ditto().copies().all(|copy| copy != pointer) {
        if is_leaf {
            return false;
        }
        let Ok(Page::Branch(branch)) = volumes.pages(std::slice::from_ref(&place)).await.remove(0) else {
            return false;
        };
        (place, is_leaf) = (place.child(&branch, branch.route(key)), branch.level == 1);
    }
    true
}
