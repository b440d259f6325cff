//! The volume manager's state: volumes, snapshots, layers and the top of the block map.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Address, Blob, FamilyId, Key, LayerId, Pointer, ViewId};

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct MapState {
    pub tree: Option<Pointer>,
    pub tree_pages: u64,
    /// Entries to apply over the tree, in order: one blob for each checkpoint.
    pub journal: Vec<Blob>,
    /// Further entries, too few for a blob of their own.
    pub journal_tail: bytes::Bytes,
    pub catalog: Catalog,
    pub lost: BTreeSet<LostBlock>,
}

/// A block that could not be read or rebuilt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LostBlock {
    pub key: Key,
    pub address: Address,
}

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Catalog {
    /// The last number given to a view or a layer.
    pub last_id: u64,
    /// Blocks of user data in the map.
    pub data_blocks: u64,
    pub volumes: BTreeMap<String, VolumeRecord>,
    pub layers: BTreeMap<LayerId, Layer>,
    pub families: BTreeMap<FamilyId, Family>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct VolumeRecord {
    pub thin: bool,
    pub head: View,
    pub snapshots: BTreeMap<String, View>,
}

/// What a volume or snapshot reads: for each block, the entry of the nearest layer from its own to the oldest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub id: ViewId,
    pub family: FamilyId,
    pub layer: LayerId,
    pub size_bytes: u64,
    /// Blocks of data that it reads.
    pub mapped_blocks: u64,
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
    /// From this block on there may be entries that no view reads.
    pub reclaim_from: Option<u64>,
    /// There may be such entries before that block too, so another pass follows.
    pub reclaim_again: bool,
    pub scars: Vec<Scar>,
}

/// Blocks whose map page was lost. They read as errors until written again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scar {
    pub blocks: Range<u64>,
    /// Layers after this one were made later, and have lost nothing.
    pub last_layer: LayerId,
}
