//! Giving up what cannot be read. Only the operator's command leads here.
//!
//! Everything is read once more first. Only what `status` listed goes, unless it said that its list is partial. A
//! crash leaves each block and page either given up or as it was.

use std::collections::BTreeSet;
use std::ops::Range;

use holdfast_format::{BLOCK_BYTES, FamilyId, Key, LayerId, LostBlock, LostRange, Pointer, Value};

use super::committer::Committer;
use super::lineage::{Group, groups};
use super::losses::{self, blocks_within};
use super::merge::Edit;
use super::scan::Place;
use super::{VolumeState, apply, census, cleaner, journal};
use crate::api::{Error, Refusal, Result};
use crate::protocol::Severity;
use crate::protocol::parity::{Message, ReadFault};

const BATCH_BLOCKS: usize = 2048;

pub(super) async fn give_up(committer: &mut Committer, most_bytes: u64) -> Result<()> {
    if committer.state().losses.has_pages() {
        // Merging can widen the range under a page, so it comes before that is compared with what was agreed.
        journal::empty(committer).await?;
        // Dropping a page needs a count of all the others, so this finds every one that cannot be read.
        census::visit_groups(committer, |_, _| {}).await;
    }
    losses::refresh(committer).await;
    let listed: u64 = committer.state().lost().iter().map(|range| range.length).sum();
    if listed > most_bytes {
        let message =
            format!("{listed} bytes cannot be read by now, which is more than was agreed; nothing was given up");
        return Err(Error::refused(Refusal::Conflict, message));
    }
    let (is_list_full, blocks) = {
        let losses = &committer.state().losses;
        (losses.may_lack_unreadable(), losses.blocks().iter().copied().collect::<Vec<_>>())
    };
    give_up_pages(committer).await?;
    if is_list_full {
        give_up_all_unreadable(committer).await?;
    } else {
        let blocks = cleaner::pointers_of(committer, &blocks).await;
        give_up_blocks(committer, &blocks).await?;
    }
    committer.state().losses.is_stale = true;
    committer.env.event(Severity::Error, "the operator gave up the data that could not be read".to_owned());
    committer.parity.ask(|reply| Message::Repair(holdfast_pool::repair::Order::Retry, reply)).await;
    Ok(())
}

/// Drops the pages that still cannot be read, with all that is under them.
pub(super) async fn give_up_pages(committer: &mut Committer) -> Result<()> {
    if !committer.state().losses.has_pages() {
        return Ok(());
    }
    // The journal may repeat entries of those pages. An opening would bring them back, with their blocks freed.
    journal::empty(committer).await?;
    let mut places: Vec<Place> = committer.state().losses.pages().collect();
    let faults = committer.pages(&places).await.into_iter().map(Result::err).collect::<Vec<_>>();
    if faults.contains(&Some(ReadFault::Outage)) {
        return Err(outage());
    }
    let mut faults = faults.into_iter();
    places.retain(|_| faults.next().flatten().is_some());
    if places.is_empty() {
        return Ok(());
    }
    committer.make_room(places.len() as u64, 0).await?;
    let edits: BTreeSet<Key> = places.iter().map(|place| place.keys.start).collect();
    let edits: Vec<Edit> = edits.into_iter().map(|key| (key, None)).collect();
    let merged = super::merge::merge(committer, &edits, &places.iter().map(|place| place.pointer).collect()).await?;
    for dropped in &merged.dropped {
        let unread = committer.state().add_lost_range(dropped);
        for (family, blocks) in unread {
            clear(committer, family, blocks).await?;
        }
    }
    // What the pages pointed to is unknown, so everything is counted again. If that fails, the halt discards all this.
    let Some(counted) = census::take(committer).await else {
        return Err(committer.halt("a page of the block map cannot be read").await);
    };
    census::adopt(committer, counted);
    apply::resume_deferred(committer).await
}

/// Drops what is left of the entries of blocks past the end of every view. A mark of zeros that hid one may be gone,
/// and growing a volume would then uncover it.
async fn clear(committer: &Committer, family: FamilyId, mut blocks: Range<u64>) -> Result<()> {
    while !blocks.is_empty() {
        let Some(scan) = apply::scan_readable(committer, family, std::iter::once(blocks.clone())).await?.remove(0)
        else {
            return Err(committer.halt("a page of the block map cannot be read").await);
        };
        for group in groups(&scan.entries) {
            committer.state().regroup(group, Group::new());
        }
        blocks.start = scan.end.block();
    }
    Ok(())
}

/// Marks as lost those of the blocks that still cannot be read. They must be in the map.
async fn give_up_blocks(committer: &mut Committer, blocks: &[(Key, Pointer)]) -> Result<()> {
    for batch in blocks.chunks(BATCH_BLOCKS) {
        let pointers = batch.iter().map(|&(_, pointer)| pointer).collect();
        let contents = committer.parity.ask(|reply| Message::Read(pointers, reply)).await;
        if contents.contains(&Err(ReadFault::Outage)) {
            return Err(outage());
        }
        let (state, mut families) = (&mut *committer.state(), BTreeSet::new());
        for (&(key, pointer), _) in batch.iter().zip(contents).filter(|(_, content)| content.is_err()) {
            state.put(key, Some(Value::new(pointer, None)), Some(Value::LOST));
            state.losses.note_block(LostBlock { key, address: Value::LOST.address() });
            families.insert(key.family());
        }
        for family in families {
            state.doubt_digests(family);
        }
    }
    committer.bound_changes().await
}

/// With more lost than is listed, goes through the map for the blocks of every damaged segment.
async fn give_up_all_unreadable(committer: &mut Committer) -> Result<()> {
    let (damaged, mut from) = (committer.parity.ask(Message::Damaged).await, Key::MIN);
    while from < Key::MAX {
        committer.make_room(0, BATCH_BLOCKS as u64).await?;
        let mut blocks = Vec::new();
        let collect = |_: &VolumeState, group: &[(Key, Value)]| {
            let pointers = group.iter().filter_map(|&(key, value)| Some((key, value.pointer()?)));
            blocks.extend(pointers.filter(|(_, pointer)| damaged.contains(&pointer.address.segment())));
        };
        from = census::visit_some_groups(committer, from..Key::MAX, collect).await.0;
        if !blocks.is_empty() {
            give_up_blocks(committer, &blocks).await?;
            committer.commit().await?;
        }
    }
    Ok(())
}

fn outage() -> Error {
    Error::Unavailable("disks came or went meanwhile, so not everything was given up; try again".to_owned())
}

impl VolumeState {
    /// Yields the blocks under the page that no view reaches, and that get no lost range.
    fn add_lost_range(&mut self, page: &Place) -> Vec<(FamilyId, Range<u64>)> {
        let under = self.losses.pages().filter(|it| page.keys.contains(&it.keys.start));
        for pointer in under.map(|it| it.pointer).collect::<Vec<_>>() {
            self.losses.forget_page(pointer);
        }
        let (last_layer, mut unread) = (LayerId(self.catalog.last_id), Vec::new());
        for (&id, family) in &mut self.catalog.families {
            let size = self.directory.iter().filter(|view| view.family == id).map(|view| view.size_bytes).max();
            let under = blocks_within(id, &page.keys);
            let blocks = under.start..size.unwrap_or(0).div_ceil(BLOCK_BYTES).clamp(under.start, under.end);
            unread.push((id, blocks.end..under.end));
            family.lost_ranges.extend((!blocks.is_empty()).then_some(LostRange { blocks, last_layer }));
        }
        for &(family, _) in unread.iter().filter(|(family, _)| !blocks_within(*family, &page.keys).is_empty()) {
            self.doubt_digests(family);
        }
        unread
    }
}
