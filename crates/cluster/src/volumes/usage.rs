//! The lists of volumes and snapshots, with what deleting each would free.
//!
//! They come from the tallies. Where those have yet to catch up, a list does a little of the counting itself, and
//! marks the rows for which that is not enough.

use std::collections::BTreeMap;

use holdfast_format::{BLOCK_BYTES, FamilyId, Key, LayerSet, Tally, Value, View, VolumeRecord};

use super::lineage::Entry;
use super::{VolumeState, Volumes, tallies};
use crate::api::{Result, Usage};

/// The scans that a list makes for the tallies, and again for what is being reclaimed.
const MOST_SCANS: usize = 16;
/// A pool that is only read has no background work to finish the count, so a list goes further there.
const MOST_SCANS_READ_ONLY: usize = 1024;

pub(super) async fn usage(volumes: &Volumes) -> Result<Vec<Usage>> {
    let _turn = volumes.turn.lock().await;
    let mut scans = match (volumes.env.options.read_only, volumes.state().is_migrated()) {
        (false, _) => MOST_SCANS,
        (true, true) => MOST_SCANS_READ_ONLY,
        // Format 1 has no tallies, and its lists are exact all the same.
        (true, false) => usize::MAX,
    };
    for _ in 0..scans {
        if !tallies::count(volumes, 1).await {
            break;
        }
    }
    let mut unread = BTreeMap::new();
    let families: Vec<FamilyId> = volumes.state().catalog.families.keys().copied().collect();
    for family in families {
        unread.insert(family, count_unread(volumes, family, &mut scans).await);
    }
    let (state, mut rows) = (volumes.state(), Vec::new());
    for (name, volume) in &state.catalog.volumes {
        let mut snapshots: Vec<_> = volume.snapshots.iter().collect();
        snapshots.sort_by_key(|(_, view)| view.id);
        let frees = frees_of(&state, volume, unread[&volume.head.family]);
        rows.push(row(&state, name, None, &volume.head, frees));
        rows.extend(snapshots.into_iter().map(|(it, view)| row(&state, name, Some(it), view, state.tally(view.id))));
    }
    Ok(rows)
}

fn row(state: &VolumeState, volume: &str, snapshot: Option<&String>, view: &View, frees: Tally) -> Usage {
    let (id, created) = state.directory.get(view.id).map_or((None, None), |it| (it.identity, it.created));
    Usage {
        volume: volume.to_owned(),
        snapshot: snapshot.cloned(),
        id,
        created,
        size_bytes: view.size_bytes,
        used_bytes: view.mapped_blocks * BLOCK_BYTES,
        frees_bytes: frees.blocks * BLOCK_BYTES,
        is_counting: !frees.is_complete() || state.trims_of(view.family).next().is_some(),
    }
}

/// A volume that is alone in its family frees all of that family's data, but for what is being freed anyway.
fn frees_of(state: &VolumeState, volume: &VolumeRecord, unread: Tally) -> Tally {
    let family = volume.head.family;
    if state.lineage.size_of(family).volumes > 1 {
        return state.tally(volume.head.id);
    }
    let data = state.catalog.families[&family].data;
    let blocks = data.blocks.saturating_sub(unread.blocks).max(volume.head.mapped_blocks);
    Tally { blocks, counted_to: data.counted_to.min(unread.counted_to) }
}

/// The blocks of data that wait to be reclaimed in a family of one volume, as far as so many scans reach.
async fn count_unread(volumes: &Volumes, family: FamilyId, scans: &mut usize) -> Tally {
    let (mut tally, layers) = {
        let state = volumes.state();
        let record = &state.catalog.families[&family];
        let Some(pass) = record.reclaim.as_ref().filter(|_| state.lineage.size_of(family).volumes == 1) else {
            return Tally::ZERO;
        };
        let counted_to = if record.reclaim_next.is_empty() { pass.from } else { 0 };
        (Tally { blocks: 0, counted_to }, LayerSet::union([&pass.layers, &record.reclaim_next]))
    };
    let unread = |state: &VolumeState, group: &[Entry]| {
        let entries = group.iter().zip(state.lineage.readers(group));
        Some(entries.filter(|(entry, readers)| entry.1 != Value::ZERO && readers.views == 0).count() as u64)
    };
    while !tally.is_complete()
        && *scans > 0
        && let Ok((counts, end)) = volumes.visit_layers(family, tally.counted_to..Key::END_BLOCK, &layers, unread).await
    {
        (tally, *scans) = (Tally { blocks: tally.blocks + counts.iter().sum::<u64>(), counted_to: end }, *scans - 1);
    }
    tally
}
