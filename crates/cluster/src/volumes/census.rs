//! Passes over the whole map: to recount it after pages have been given up, and to audit it.

use std::collections::BTreeMap;
use std::ops::Range;

use holdfast_format::{FamilyId, Key, LayerId, LayerSet, Owner, Page, Pointer, Tally, Value, ViewId};

use super::lineage::{Content, Entry, Group, groups};
use super::scan::Place;
use super::{VolumeState, Volumes};
use crate::api::{Error, Result};
use crate::protocol::parity::{self, Message};
use crate::runtime::yield_now;

/// Every count that is kept as the map changes, taken afresh.
#[derive(Default)]
pub(super) struct Census {
    segments: parity::Census,
    tree_pages: u64,
    data_blocks: u64,
    entries: BTreeMap<LayerId, u64>,
    /// What a view at each layer reads.
    mapped: BTreeMap<LayerId, Content>,
    /// What each tally should say, as far as it has got.
    tallies: BTreeMap<ViewId, u64>,
    family_data: BTreeMap<FamilyId, u64>,
    /// Entries that no view reads and that no reclaiming is due to find.
    leaked: u64,
    /// Blocks that lack a seal in an encrypted family, or have one in another.
    wrongly_sealed: u64,
}

/// Calls `visit` for the first groups in a range. Yields the key to go on from, and whether it has had to pass
/// over a page that cannot be read.
pub(super) async fn visit_some_groups(
    volumes: &Volumes,
    mut keys: Range<Key>,
    mut visit: impl FnMut(&VolumeState, &[Entry]),
) -> (Key, bool) {
    let _epoch = volumes.enter_epoch();
    loop {
        let scanned = volumes.scan(keys.clone(), |state, scan| {
            groups(&scan.entries).for_each(|group| visit(state, group));
            scan.end
        });
        match scanned.await.map_err(|fault| fault.place.keys) {
            Ok(reached) => return (reached, false),
            Err(unreadable) if keys.start < unreadable.start => keys.end = unreadable.start,
            Err(unreadable) => return (unreadable.end, true),
        }
    }
}

/// Calls `visit` for each group that can be read, and says whether all could.
pub(super) async fn visit_groups(volumes: &Volumes, mut visit: impl FnMut(&VolumeState, &[Entry])) -> bool {
    let (mut from, mut is_complete) = (Key::MIN, true);
    while from < Key::MAX {
        let (next, has_skipped) = visit_some_groups(volumes, from..Key::MAX, &mut visit).await;
        (from, is_complete) = (next, is_complete && !has_skipped);
        yield_now().await;
    }
    is_complete
}

/// Calls `visit` for each live block that no entry points to: the pages, the journal and the deferred writes. Says
/// whether every page above the leaves could be read. Only the committer's turn keeps this exact.
pub(super) async fn visit_outside_leaves(volumes: &Volumes, mut visit: impl FnMut(Owner, Pointer)) -> bool {
    let mut is_complete = true;
    // Each place, and whether it is known to be a leaf.
    let mut places: Vec<(Place, bool)> = volumes.state().root().map(|root| (root, false)).into_iter().collect();
    while let Some((place, is_leaf)) = places.pop() {
        place.ditto().copies().for_each(|copy| visit(Owner::Page(place.keys.start), copy));
        if is_leaf {
            continue;
        }
        match volumes.pages(std::slice::from_ref(&place)).await.remove(0) {
            Ok(Page::Branch(branch)) => {
                places.extend((0..branch.children.len()).map(|index| (place.child(&branch, index), branch.level == 1)))
            }
            Ok(Page::Leaf(_)) => {}
            Err(_) => is_complete = false,
        }
    }
    let state = volumes.state();
    for copy in state.journal.iter().flat_map(|block| block.pointer.copies()) {
        visit(Owner::Blob, copy);
    }
    for write in state.deferred.iter() {
        if let Some((volume, pointer)) = state.directory.get(write.view).zip(write.value.pointer()) {
            visit(Owner::Data(Key::new(volume.family, write.blocks.start, volume.layer)), pointer);
        }
    }
    is_complete
}

impl Census {
    fn add_group(&mut self, state: &VolumeState, group: &[Entry]) {
        let (family, block) = (group[0].0.family(), group[0].0.block());
        let record = state.catalog.families.get(&family);
        for (&(_, value), (layer, change)) in group.iter().zip(state.lineage.content_changes(group)) {
            if let Some(pointer) = value.pointer() {
                *self.segments.entry(pointer.address.segment()).or_default() += 1;
                let is_wrong = value.seal().is_some() != state.catalog.keys.contains_key(&family);
                self.wrongly_sealed += u64::from(is_wrong && state.lineage.size_of(family).volumes > 0);
            }
            self.data_blocks += u64::from(value != Value::ZERO);
            let is_counted = value != Value::ZERO && record.is_some_and(|it| block < it.data.counted_to);
            *self.family_data.entry(family).or_default() += u64::from(is_counted);
            *self.entries.entry(layer).or_default() += 1;
            *self.mapped.entry(layer).or_default() += change;
        }
        for owner in state.lineage.owners(group) {
            *self.tallies.entry(owner).or_default() += u64::from(block < state.tally(owner).counted_to);
        }
        let is_in = |layers: &LayerSet| group.iter().any(|entry| layers.contains(entry.0.layer()));
        let is_due = record.is_some_and(|it| {
            is_in(&it.reclaim_next) || it.reclaim.as_ref().is_some_and(|pass| block >= pass.from && is_in(&pass.layers))
        });
        if !is_due {
            let mut kept = Group::from_slice(group);
            state.lineage.prune(&mut kept, state.needs_zero_marks(family, block));
            self.leaked += (group.len() - kept.len()) as u64;
        }
    }
}

/// `None` if some page cannot be read.
pub(super) async fn take(volumes: &Volumes) -> Option<Census> {
    let mut census = Census::default();
    let count_block = |owner, pointer: Pointer| {
        *census.segments.entry(pointer.address.segment()).or_default() += 1;
        census.tree_pages += u64::from(matches!(owner, Owner::Page(_)));
    };
    if !visit_outside_leaves(volumes, count_block).await {
        return None;
    }
    if !visit_groups(volumes, |state, group| census.add_group(state, group)).await {
        return None;
    }
    for (id, layer) in &volumes.state().catalog.layers {
        let inherited = layer.parent.map_or(Content::default(), |parent| census.mapped[&parent]);
        *census.mapped.entry(*id).or_default() += inherited;
    }
    Some(census)
}

pub(super) fn adopt(volumes: &Volumes, census: Census) {
    let state = &mut *volumes.state();
    (state.tree.blocks, state.catalog.data_blocks) = (census.tree_pages, census.data_blocks);
    for (id, layer) in &mut state.catalog.layers {
        layer.entries = census.entries.get(id).copied().unwrap_or(0);
    }
    for view in state.catalog.views_mut() {
        view.mapped_blocks = census.mapped[&view.layer].blocks as u64;
    }
    for (id, Tally { blocks, .. }) in &mut state.catalog.tallies {
        *blocks = census.tallies.get(id).copied().unwrap_or(0);
    }
    for (id, family) in &mut state.catalog.families {
        family.data.blocks = census.family_data.get(id).copied().unwrap_or(0);
    }
    state.start_reclaiming_all();
    state.released.clear();
    volumes.parity.tell(Message::Recount(census.segments));
}

pub(super) async fn audit(volumes: &Volumes) -> Result<Vec<String>> {
    let _turn = volumes.turn.lock().await;
    let census = take(volumes).await.ok_or(Error::Lost)?;
    let mut findings = Vec::new();
    {
        let state = volumes.state();
        let mut compare = |what: String, kept: u64, counted: u64| {
            findings.extend((kept != counted).then(|| format!("{what}: {kept} on record and {counted} in the map")));
        };
        compare("map pages".to_owned(), state.tree.blocks, census.tree_pages);
        compare("data blocks".to_owned(), state.catalog.data_blocks, census.data_blocks);
        compare("entries that nothing reads".to_owned(), 0, census.leaked);
        compare("blocks with a missing or needless seal".to_owned(), 0, census.wrongly_sealed);
        compare(
            "entries".to_owned(),
            state.catalog.layers.values().map(|it| it.entries).sum(),
            census.entries.values().sum(),
        );
        for (id, layer) in &state.catalog.layers {
            compare(format!("entries of {id:?}"), layer.entries, census.entries.get(id).copied().unwrap_or(0));
        }
        for (id, tally) in &state.catalog.tallies {
            compare(format!("blocks that {id:?} frees"), tally.blocks, census.tallies.get(id).copied().unwrap_or(0));
        }
        for (id, family) in &state.catalog.families {
            compare(format!("blocks of {id:?}"), family.data.blocks, census.family_data.get(id).copied().unwrap_or(0));
        }
        for view in state.catalog.views() {
            let Content { blocks, terms } = census.mapped[&view.layer];
            compare(format!("blocks of {:?}", view.id), view.mapped_blocks, blocks as u64);
            if view.digest.unknown.is_none() {
                compare(format!("digest of {:?}", view.id), view.digest.sum, terms);
            }
        }
    }
    findings.extend(volumes.parity.ask(|reply| Message::Audit(census.segments, reply)).await);
    Ok(findings)
}
