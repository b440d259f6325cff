//! The volume manager's state: volumes, snapshots, layers and the top of the block map.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Address, Blob, DecodeError, FamilyId, Key, LayerId, Pointer, ViewId, decode, encode};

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
    /// Stored after the other fields, and only if there are any.
    #[serde(skip)]
    pub deferred: Vec<DeferredWrite>,
}

impl MapState {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = encode(self);
        if !self.deferred.is_empty() {
            bytes.extend(encode(&self.deferred));
        }
        bytes
    }

    /// Takes bytes whose checksum has been verified.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let (state, rest) = postcard::take_from_bytes(bytes).map_err(|_| DecodeError::Damaged)?;
        Ok(Self { deferred: if rest.is_empty() { Vec::new() } else { decode(rest)? }, ..state })
    }
}

/// A write that has not entered the map, because the page that it belongs under could not be read.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeferredWrite {
    pub view: ViewId,
    pub blocks: Range<u64>,
    /// The data of its one block, or `None` for any number of zeros.
    pub data: Option<Pointer>,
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
    pub lost_ranges: Vec<LostRange>,
}

/// Blocks whose map page was given up. They read as errors until written again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LostRange {
    pub blocks: Range<u64>,
    /// Layers after this one were made later, and have lost nothing.
    pub last_layer: LayerId,
}
