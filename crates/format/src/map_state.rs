//! The volume manager's part of the manifest: the top of the block map, its journal, and the catalog.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Address, BLOCK, Catalog, Child, DecodeError, DittoPointer, Entry, FamilyId, Identity, Key, LayerId,
    RecordKind as Kind, Records, Replication, Tags, Value, View, ViewId, VolumeRecord, entries, padded,
};

#[derive(Debug, Clone, PartialEq, Default)]
pub struct MapState {
    pub tree: Option<Child>,
    /// The blocks that the tree takes, with the second copies.
    pub tree_pages: u64,
    pub migration: Migration,
    /// Entries to apply over the tree, in order.
    pub journal: Vec<JournalBlock>,
    /// Further entries, too few for a block of their own. Their keys ascend.
    pub journal_tail: Vec<Entry>,
    pub catalog: Catalog,
    pub lost: BTreeSet<LostBlock>,
    pub deferred: Vec<DeferredWrite>,
}

/// How many pages the tree had in format 1, and how many of those have been rewritten.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Migration {
    pub pages: u64,
    pub rewritten: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalBlock {
    /// Its place in the order of the journal.
    pub number: u64,
    pub pointer: DittoPointer,
    pub entries: u16,
    /// If the block is lost, the map cannot be trusted for these keys.
    pub keys: RangeInclusive<Key>,
}

impl JournalBlock {
    const MAGIC: [u8; 4] = *b"HFjn";

    /// Lays entries, whose keys ascend, out in blocks. Yields each block with its entries.
    pub fn lay_out(mut rest: &[Entry]) -> Vec<(Bytes, &[Entry])> {
        let mut blocks = Vec::new();
        while !rest.is_empty() {
            let (mut out, taken) = (Self::MAGIC.to_vec(), &rest[..rest.len().min(BLOCK)]);
            let count = entries::encode(&mut out, taken, BLOCK);
            blocks.push((padded(out), &rest[..count]));
            rest = &rest[count..];
        }
        blocks
    }

    /// Takes a block whose checksum has been verified.
    pub fn decode(bytes: &[u8]) -> Result<Vec<Entry>, DecodeError> {
        entries::decode(bytes.strip_prefix(&Self::MAGIC).ok_or(DecodeError::Damaged)?)
    }
}

/// A write that has not entered the map, because the page that it belongs under could not be read.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeferredWrite {
    pub view: ViewId,
    pub blocks: Range<u64>,
    /// The data of its one block, or [`Value::ZERO`] for any number.
    pub value: Value,
}

/// A block that could not be read or rebuilt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LostBlock {
    pub key: Key,
    pub address: Address,
}

fn family_id(id: u64) -> Result<FamilyId, DecodeError> {
    id.try_into().map(FamilyId).map_err(|_| DecodeError::Damaged)
}

impl MapState {
    /// Without any one record of these kinds, a volume could read blocks that are out of date.
    pub const ESSENTIAL: RangeInclusive<Kind> = Kind::Map..=Kind::Layer;

    pub fn records(&self) -> Records {
        let (mut records, catalog) = (Records::default(), &self.catalog);
        let top = (&self.tree, self.tree_pages, self.migration, catalog.last_id, catalog.data_blocks);
        records.put(Kind::Map, [0; 3], &top);
        if !self.journal_tail.is_empty() {
            let mut tail = Vec::new();
            entries::encode(&mut tail, &self.journal_tail, usize::MAX);
            records.put(Kind::JournalTail, [0; 3], &tail);
        }
        for block in &self.journal {
            records.put(Kind::JournalBlock, [block.number, 0, 0], block);
        }
        for write in &self.deferred {
            records.put(Kind::Deferred, [write.view.0, write.blocks.start, write.blocks.end], &write.value);
        }
        for (&(family, layer), trimmed) in &catalog.trims {
            for blocks in trimmed.iter() {
                records.put(Kind::Trim, [family.0.into(), layer.0, blocks.end], &blocks.start);
            }
        }
        for (id, family) in &catalog.families {
            records.put(Kind::Family, [id.0.into(), 0, 0], family);
            for (range, index) in family.lost_ranges.iter().zip(0..) {
                records.put(Kind::LostRange, [id.0.into(), index, 0], range);
            }
        }
        for (id, keys) in &catalog.keys {
            records.put(Kind::Keys, [id.0.into(), 0, 0], keys);
        }
        for (id, layer) in &catalog.layers {
            records.put(Kind::Layer, [id.0, 0, 0], layer);
        }
        for (name, volume) in &catalog.volumes {
            let replication = catalog.replication.get(&volume.head.id);
            records.put(Kind::Volume, [volume.head.id.0, 0, 0], &(name, volume.thin, volume.head, replication));
            for (name, view) in &volume.snapshots {
                let (identity, tags) = (catalog.identities.get(&view.id), catalog.tags.get(&view.id));
                records.put(Kind::Snapshot, [volume.head.id.0, view.id.0, 0], &(name, view, identity, tags));
            }
        }
        for (id, tally) in &catalog.tallies {
            records.put(Kind::Tally, [id.0, 0, 0], tally);
        }
        for LostBlock { key, address } in &self.lost {
            records.put(Kind::LostBlock, [key.parts().0, key.parts().1, address.0], &());
        }
        records.sort();
        records
    }

    /// A record that belongs to one which is not there is left out, so that a part of a manifest can be loaded.
    pub fn load(records: &Records) -> Result<Self, DecodeError> {
        let mut state = Self { catalog: load_catalog(records)?, ..Self::default() };
        if let Some((_, top)) = records.of_kind(Kind::Map)?.pop() {
            (state.tree, state.tree_pages, state.migration, state.catalog.last_id, state.catalog.data_blocks) = top;
        }
        if let Some((_, tail)) = records.of_kind::<Vec<u8>>(Kind::JournalTail)?.pop() {
            state.journal_tail = entries::decode(&tail)?;
        }
        state.journal = records.of_kind(Kind::JournalBlock)?.into_iter().map(|(_, block)| block).collect();
        for ([view, start, end], value) in records.of_kind(Kind::Deferred)? {
            state.deferred.push(DeferredWrite { view: ViewId(view), blocks: start..end, value });
        }
        for ([high, layer, address], ()) in records.of_kind(Kind::LostBlock)? {
            state.lost.insert(LostBlock { key: Key::from_parts(high, layer), address: Address(address) });
        }
        Ok(state)
    }

    pub fn is_sane(&self) -> bool {
        let is_block = |block: &JournalBlock| block.number < 1 << 62 && block.keys.end().is_sane();
        self.catalog.is_sane()
            && self.tree_pages < 1 << 48
            && self.migration.pages < 1 << 48
            && self.tree.as_ref().is_none_or(|top| top.layers.is_sane())
            && self.journal.iter().all(is_block)
            && self.journal.is_sorted_by(|a, b| a.number < b.number)
            && self.lost.iter().all(|lost| lost.key.is_sane())
            && self.deferred.iter().all(|write| write.blocks.end <= Key::END_BLOCK)
    }
}

fn load_catalog(records: &Records) -> Result<Catalog, DecodeError> {
    let (mut catalog, mut names) = (Catalog::default(), BTreeMap::new());
    for ([id, ..], family) in records.of_kind(Kind::Family)? {
        catalog.families.insert(family_id(id)?, family);
    }
    for ([id, ..], keys) in records.of_kind(Kind::Keys)? {
        catalog.keys.insert(family_id(id)?, keys);
    }
    for ([id, ..], range) in records.of_kind(Kind::LostRange)? {
        catalog.families.entry(family_id(id)?).or_default().lost_ranges.push(range);
    }
    for ([family, layer, end], start) in records.of_kind::<u64>(Kind::Trim)? {
        if start >= end {
            return Err(DecodeError::Damaged);
        }
        catalog.trims.entry((family_id(family)?, LayerId(layer))).or_default().insert(start..end);
    }
    catalog.layers.extend(records.of_kind(Kind::Layer)?.into_iter().map(|([id, ..], layer)| (LayerId(id), layer)));
    catalog.tallies.extend(records.of_kind(Kind::Tally)?.into_iter().map(|([id, ..], tally)| (ViewId(id), tally)));
    for ([id, ..], (name, thin, head, replication)) in
        records.of_kind::<(String, bool, View, Option<Replication>)>(Kind::Volume)?
    {
        catalog.replication.extend(replication.map(|replication| (head.id, replication)));
        names.insert(id, name.clone());
        catalog.volumes.insert(name, VolumeRecord { thin, head, snapshots: BTreeMap::new() });
    }
    for ([id, ..], (name, view, identity, tags)) in
        records.of_kind::<(String, View, Option<Identity>, Option<Tags>)>(Kind::Snapshot)?
    {
        if let Some(volume) = names.get(&id).and_then(|name| catalog.volumes.get_mut(name)) {
            volume.snapshots.insert(name, view);
            catalog.identities.extend(identity.map(|identity| (view.id, identity)));
            catalog.tags.extend(tags.map(|tags| (view.id, tags)));
        }
    }
    Ok(catalog)
}
