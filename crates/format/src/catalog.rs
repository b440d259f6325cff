//! Volumes, snapshots and layers, and what is counted for each.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;
use serde::{Deserialize, Serialize};

use crate::{Digest, FamilyId, Key, Keys, LayerId, LayerSet, Partial, Replica, Replication, Tags, ViewId};

#[derive(Debug, Clone, PartialEq, Default)]
pub struct Catalog {
    /// The last number given to a view or a layer.
    pub last_id: u64,
    /// Blocks of user data in the map.
    pub data_blocks: u64,
    pub volumes: BTreeMap<String, VolumeRecord>,
    /// One for each snapshot.
    pub identities: BTreeMap<ViewId, Identity>,
    /// For the snapshots that have any.
    pub tags: BTreeMap<ViewId, Tags>,
    /// For the volumes that take part in it.
    pub replication: BTreeMap<ViewId, Replication>,
    /// For a snapshot, the blocks of data that only it reads. For a volume whose family has other volumes, those that
    /// only it and its snapshots read. Where there is none, nothing has been counted.
    pub tallies: BTreeMap<ViewId, Tally>,
    pub layers: BTreeMap<LayerId, Layer>,
    pub families: BTreeMap<FamilyId, Family>,
    /// For the families that are encrypted, for as long as they have a volume.
    pub keys: BTreeMap<FamilyId, Keys>,
    /// Range tombstones: blocks that are zeros in a layer, whatever the map has for them. No set is empty.
    pub trims: BTreeMap<(FamilyId, LayerId), RangeSet<u64>>,
}

impl Catalog {
    pub fn views(&self) -> impl Iterator<Item = &View> {
        self.volumes.values().flat_map(VolumeRecord::views)
    }

    pub fn views_mut(&mut self) -> impl Iterator<Item = &mut View> {
        self.volumes.values_mut().flat_map(|volume| volume.snapshots.values_mut().chain([&mut volume.head]))
    }

    pub fn replica(&self, volume: ViewId) -> Option<&Replica> {
        self.replication.get(&volume)?.replica.as_ref()
    }

    pub fn partial_mut(&mut self, volume: ViewId) -> Option<&mut Partial> {
        self.replication.get_mut(&volume)?.replica.as_mut()?.partial.as_mut()
    }

    /// Whether everything that it refers to exists, and its numbers can be worked with.
    pub fn is_sane(&self) -> bool {
        let is_layer_of = |id, family| self.layers.get(&id).is_some_and(|layer| layer.family == family);
        let is_count = |count: u64| count < 1 << 48;
        let is_range = |blocks: &Range<u64>| blocks.start < blocks.end && blocks.end <= Key::END_BLOCK;
        let is_tally = |tally: &Tally| is_count(tally.blocks) && tally.counted_to <= Key::END_BLOCK;
        let has_sane_layers = self.layers.iter().all(|(&id, layer)| {
            let has_parent = layer.parent.is_none_or(|parent| parent < id && is_layer_of(parent, layer.family));
            has_parent && self.families.contains_key(&layer.family) && id.0 <= self.last_id && is_count(layer.entries)
        });
        let has_sane_families = self.families.iter().all(|(id, family)| {
            let is_pass = |pass: &Pass| pass.from < Key::END_BLOCK && pass.layers.is_sane();
            id.0 < u16::MAX
                && is_tally(&family.data)
                && family.reclaim.as_ref().is_none_or(is_pass)
                && family.reclaim_next.is_sane()
                && family.lost_ranges.iter().all(|range| is_range(&range.blocks))
        });
        let is_view = |view: &View| {
            is_layer_of(view.layer, view.family) && view.size_bytes <= 1 << 50 && is_count(view.mapped_blocks)
        };
        self.last_id < 1 << 39
            && is_count(self.data_blocks)
            && has_sane_layers
            && has_sane_families
            && self.views().all(is_view)
            && self.keys.values().all(Keys::is_sane)
            && self.tallies.values().all(is_tally)
            && self
                .replication
                .keys()
                .filter_map(|&id| self.replica(id)?.partial.as_ref())
                .all(|it| is_count(it.done_blocks))
            && self.trims.iter().all(|(&(family, id), blocks)| is_layer_of(id, family) && blocks.iter().all(is_range))
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct VolumeRecord {
    pub thin: bool,
    pub head: View,
    pub snapshots: BTreeMap<String, View>,
}

impl VolumeRecord {
    pub fn views(&self) -> impl Iterator<Item = &View> {
        self.snapshots.values().chain([&self.head])
    }

    /// The snapshot that was taken or received last.
    pub fn newest(&self) -> Option<(&String, &View)> {
        self.snapshots.iter().max_by_key(|(_, view)| view.id)
    }
}

/// What tells a snapshot from every other, whatever its name and its pool.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub id: u128,
    /// In seconds since 1970. It is not known for a snapshot that was taken in format 1.
    pub created: Option<u64>,
}

/// What a volume or snapshot reads: for each block, the entry of the nearest layer from its own to the oldest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub id: ViewId,
    pub family: FamilyId,
    pub layer: LayerId,
    pub size_bytes: u64,
    /// Blocks of data that it reads. A range tombstone lowers this as it is resolved.
    pub mapped_blocks: u64,
    /// It too follows a tombstone as that is resolved.
    pub digest: Digest,
}

/// A count of blocks that follows every change below `counted_to`. A background pass moves that to the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Tally {
    pub blocks: u64,
    pub counted_to: u64,
}

impl Tally {
    /// Known to be zero.
    pub const ZERO: Self = Self { blocks: 0, counted_to: Key::END_BLOCK };

    pub fn is_complete(self) -> bool {
        self.counted_to == Key::END_BLOCK
    }

    /// It decides nothing, so a wrong count must not stop a write. The audit reports one.
    #[inline]
    pub fn follow(&mut self, block: u64, change: i64) {
        if block < self.counted_to {
            self.blocks = self.blocks.saturating_add_signed(change);
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layer {
    pub family: FamilyId,
    pub parent: Option<LayerId>,
    /// Map entries in this layer.
    pub entries: u64,
}

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Family {
    /// Its blocks of data in the map.
    pub data: Tally,
    /// The pass under way that drops the entries which no view reads.
    pub reclaim: Option<Pass>,
    /// The layers of the pass that follows it.
    pub reclaim_next: LayerSet,
    /// Each is a record of its own.
    #[serde(skip)]
    pub lost_ranges: Vec<LostRange>,
}

/// It has yet to visit, from a block on, the blocks that have an entry in one of these layers.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pass {
    pub from: u64,
    pub layers: LayerSet,
}

/// Blocks whose map page was given up. They read as errors until written again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LostRange {
    pub blocks: Range<u64>,
    /// Layers after this one were made later, and have lost nothing.
    pub last_layer: LayerId,
}
