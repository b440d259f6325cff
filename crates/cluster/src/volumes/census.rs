//! Passes over the whole map: to recount it, to audit it, and to say what deleting each snapshot would free.

use std::collections::BTreeMap;
use std::ops::Range;

use holdfast_format::{BLOCK_BYTES, Checksum, Key, LayerId, Owner, Pointer, Value};
use rustc_hash::FxHashMap;

use super::lineage::{Entry, Group, groups, sums};
use super::scan::Place;
use super::{VolumeState, Volumes};
use crate::api::{Error, Result, Usage};
use crate::protocol::parity::{self, Message};
use crate::runtime::yield_now;

/// Every count that is kept as the map changes, taken afresh.
#[derive(Default)]
pub(super) struct Census {
    segments: parity::Census,
    tree_pages: u64,
    data_blocks: u64,
    entries: BTreeMap<LayerId, u64>,
    /// Blocks of data that a view at each layer reads.
    mapped: BTreeMap<LayerId, i64>,
    /// Entries that no view reads and that no reclaiming is due to find.
    leaked: u64,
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
    let mut places: Vec<Place> = volumes.state().tree.map(Place::root).into_iter().collect();
    while let Some(place) = places.pop() {
        visit(Owner::Page(place.keys.start), place.pointer);
        let Ok(page) = volumes.pages(std::slice::from_ref(&place)).await.remove(0) else {
            is_complete = false;
            continue;
        };
        let children = (0..page.count()).map(|index| place.child(&page, index));
        match page.level() {
            0 => {}
            1 => children.for_each(|leaf| visit(Owner::Page(leaf.keys.start), leaf.pointer)),
            _ => places.extend(children),
        }
    }
    let state = volumes.state();
    for &address in state.journal.iter().flat_map(|run| &run.blocks) {
        visit(Owner::Blob, Pointer { address, checksum: Checksum(0) });
    }
    for write in state.deferred.iter() {
        if let Some((volume, pointer)) = state.directory.get(write.view).zip(write.data) {
            visit(Owner::Data(Key::new(volume.family, write.blocks.start, volume.layer)), pointer);
        }
    }
    is_complete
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
    let count_group = |state: &VolumeState, group: &[Entry]| {
        let is_data = |index: usize| i64::from(group[index].1 != Value::ZERO);
        for (index, hidden) in state.lineage.hidden(group).into_iter().enumerate() {
            if let Some(pointer) = group[index].1.pointer() {
                *census.segments.entry(pointer.address.segment()).or_default() += 1;
            }
            census.data_blocks += is_data(index) as u64;
            *census.entries.entry(group[index].0.layer()).or_default() += 1;
            *census.mapped.entry(group[index].0.layer()).or_default() += is_data(index) - hidden.map_or(0, is_data);
        }
        let (family, block) = (group[0].0.family(), group[0].0.block());
        if state
            .catalog
            .families
            .get(&family)
            .is_none_or(|it| !it.reclaim_again && it.reclaim_from.is_none_or(|from| block < from))
        {
            let mut kept = Group::from_slice(group);
            state.lineage.prune(&mut kept, state.needs_zero_marks(family, block));
            census.leaked += (group.len() - kept.len()) as u64;
        }
    };
    if !visit_groups(volumes, count_group).await {
        return None;
    }
    for (id, layer) in &volumes.state().catalog.layers {
        let inherited = layer.parent.map_or(0, |parent| census.mapped[&parent]);
        *census.mapped.entry(*id).or_default() += inherited;
    }
    Some(census)
}

pub(super) fn adopt(volumes: &Volumes, census: Census) {
    let state = &mut *volumes.state();
    (state.tree_pages, state.catalog.data_blocks) = (census.tree_pages, census.data_blocks);
    for (id, layer) in &mut state.catalog.layers {
        layer.entries = census.entries.get(id).copied().unwrap_or(0);
    }
    for view in state.catalog.volumes.values_mut().flat_map(|it| it.snapshots.values_mut().chain([&mut it.head])) {
        view.mapped_blocks = census.mapped[&view.layer] as u64;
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
        compare("map pages".to_owned(), state.tree_pages, census.tree_pages);
        compare("data blocks".to_owned(), state.catalog.data_blocks, census.data_blocks);
        compare("entries that nothing reads".to_owned(), 0, census.leaked);
        compare(
            "entries".to_owned(),
            state.catalog.layers.values().map(|it| it.entries).sum(),
            census.entries.values().sum(),
        );
        for (id, layer) in &state.catalog.layers {
            compare(format!("entries of {id:?}"), layer.entries, census.entries.get(id).copied().unwrap_or(0));
        }
        for view in state.catalog.volumes.values().flat_map(|it| it.snapshots.values().chain([&it.head])) {
            compare(format!("blocks of {:?}", view.id), view.mapped_blocks, census.mapped[&view.layer] as u64);
        }
    }
    findings.extend(volumes.parity.ask(|reply| Message::Audit(census.segments, reply)).await);
    Ok(findings)
}

/// A block's readers are all one view, or all of one volume, exactly when the spread of their numbers is zero.
pub(super) async fn usage(volumes: &Volumes) -> Result<Vec<Usage>> {
    let catalog = volumes.state().catalog.clone();
    let mut rows = Vec::new();
    for (name, volume) in &catalog.volumes {
        let mut snapshots: Vec<_> = volume.snapshots.iter().map(|(name, view)| (Some(name.clone()), view)).collect();
        snapshots.sort_by_key(|(_, view)| view.id);
        let head_row = rows.len() as i64;
        rows.extend([(None, &volume.head)].into_iter().chain(snapshots).map(|(snapshot, view)| {
            let (size_bytes, used_bytes) = (view.size_bytes, view.mapped_blocks * BLOCK_BYTES);
            (view.layer, head_row, Usage { volume: name.clone(), snapshot, size_bytes, used_bytes, frees_bytes: 0 })
        }));
    }
    let weigh = |weight: fn(i64, i64) -> i64| {
        sums(&catalog.layers, rows.iter().zip(0..).map(|(it, row)| (it.0, weight(row, it.1))))
    };
    let weights = [weigh(|_, _| 1), weigh(|row, _| row), weigh(|_, head| head), weigh(|_, head| head * head)];
    let (mut alone, mut within): (FxHashMap<i64, u64>, FxHashMap<i64, u64>) = Default::default();
    let tally = |state: &VolumeState, group: &[Entry]| {
        let [count, row, head, squares] = weights.each_ref().map(|sums| state.lineage.readers(group, sums));
        for index in (0..group.len()).filter(|&index| group[index].1 != Value::ZERO && count[index] > 0) {
            if count[index] == 1 {
                *alone.entry(row[index]).or_default() += BLOCK_BYTES;
            }
            if i128::from(count[index]) * i128::from(squares[index]) == i128::from(head[index]).pow(2) {
                *within.entry(head[index] / count[index]).or_default() += BLOCK_BYTES;
            }
        }
    };
    // What an unreadable page holds cannot be counted, and must not keep the rest from being listed.
    visit_groups(volumes, tally).await;
    let finish = |((_, head, usage), row): ((LayerId, i64, Usage), i64)| {
        let frees = if row == head { &within } else { &alone };
        Usage { frees_bytes: frees.get(&row).copied().unwrap_or(0), ..usage }
    };
    Ok(rows.into_iter().zip(0..).map(finish).collect())
}
