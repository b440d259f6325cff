//! Reads format 1, and gives what it holds in the types of format 2. Nothing else knows that format, and nothing writes it.
//!
//! Labels, stamps, log records and summaries are the same in both. The root and the manifest are converted as they are
//! read, and the next checkpoint stores the result. Pages of the map are converted at each reading, until the volume
//! manager has rewritten them.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::page::Leaf;
use crate::{
    Address, BLOCK_BYTES, Branch, Catalog, Checksum, Child, Column, DecodeError, Digest, Entry, Errors, Extent,
    FamilyId, Identity, Key, Layer, LayerId, LayerSet, Layout, LostBlock, LostRange, Lsn, ManifestRoot, MapState,
    MemberId, Migration, OwnerStamp, Page, Pass, PastTerm, Pointer, PoolId, Role, SegmentClass, SegmentId, Slab, Term,
    Value, ViewId, VolumeRecord, decode, entries, field,
};

const POINTER_BYTES: usize = 16;
const ENTRY_BYTES: usize = Key::BYTES + POINTER_BYTES;
const PAGE_HEADER: usize = 8;
/// No blob that was ever written comes near this.
const MAX_BLOB_BYTES: u64 = 1 << 26;

/// Bytes of any length, kept in blocks under a tree of pointer blocks whose depth follows from the length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    length: u64,
    top: StoredPointer,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct StoredPointer(Address, Checksum);

impl StoredPointer {
    fn pointer(self) -> Pointer {
        Pointer { address: self.0, checksum: self.1 }
    }
}

#[derive(Deserialize)]
struct Root {
    name: String,
    layout: Layout,
    generation: u64,
    commit: u64,
    anchor: Term,
    history: Vec<PastTerm>,
    departed: Vec<Term>,
    stamp: OwnerStamp,
    members: Vec<Member>,
    lsn: Lsn,
    log_id: u64,
    change_token: u64,
    manifest: Option<Blob>,
    manifest_segments: Vec<Segment>,
}

#[derive(Deserialize)]
struct Member {
    id: MemberId,
    name: String,
    location: Option<String>,
    former_paths: Vec<Checksum>,
    size_blocks: u64,
    role: Role,
    voter: bool,
    terms: [Term; 2],
    synced_commit: u64,
    distrusted: bool,
    failed: bool,
    healing: bool,
    errors: Errors,
}

#[derive(Deserialize)]
struct Segment {
    id: SegmentId,
    nonce: u64,
    parity: u8,
    rotation: Option<u8>,
    is_metadata: bool,
    columns: Vec<Column>,
    shadow: Option<Column>,
    rows: u32,
    live: u32,
    damaged: bool,
}

#[derive(Deserialize)]
struct Manifest {
    segments: Vec<Segment>,
    retired: Vec<(MemberId, Slab)>,
    stripes: u64,
    scrub: Option<SegmentId>,
    /// An encoded [`Map`].
    map: Bytes,
}

#[derive(Deserialize)]
struct Map {
    tree: Option<StoredPointer>,
    tree_pages: u64,
    journal: Vec<Blob>,
    journal_tail: Bytes,
    last_id: u64,
    data_blocks: u64,
    volumes: BTreeMap<String, Volume>,
    layers: BTreeMap<LayerId, Layer>,
    families: BTreeMap<FamilyId, Family>,
    lost: BTreeSet<LostBlock>,
}

#[derive(Deserialize)]
struct Volume {
    thin: bool,
    head: View,
    snapshots: BTreeMap<String, View>,
}

#[derive(Serialize, Deserialize)]
struct View {
    id: ViewId,
    family: FamilyId,
    layer: LayerId,
    size_bytes: u64,
    mapped_blocks: u64,
}

impl From<View> for crate::View {
    fn from(View { id, family, layer, size_bytes, mapped_blocks }: View) -> Self {
        Self { id, family, layer, size_bytes, mapped_blocks, digest: Digest { sum: 0, unknown: Some(id.0) } }
    }
}

#[derive(Deserialize)]
struct Family {
    reclaim_from: Option<u64>,
    reclaim_again: bool,
    lost_ranges: Vec<LostRange>,
}

impl From<Member> for crate::Member {
    fn from(old: Member) -> Self {
        Self {
            id: old.id,
            name: old.name,
            location: old.location,
            former_paths: old.former_paths,
            size_blocks: old.size_blocks,
            role: old.role,
            fast: false,
            voter: old.voter,
            terms: old.terms,
            synced_commit: old.synced_commit,
            distrusted: old.distrusted,
            failed: old.failed,
            healing: old.healing,
            errors: old.errors,
            suspicion: Default::default(),
        }
    }
}

impl From<Segment> for crate::Segment {
    fn from(old: Segment) -> Self {
        let Segment { id, nonce, parity, rotation, is_metadata, columns, shadow, rows, live, damaged } = old;
        let class = if is_metadata { SegmentClass::Metadata } else { SegmentClass::Data };
        Self { id, nonce, parity, rotation, class, born: Lsn(0), slabs: 1, columns, shadow, rows, live, damaged }
    }
}

impl From<Family> for crate::Family {
    fn from(old: Family) -> Self {
        Self {
            data: Default::default(),
            reclaim: old.reclaim_from.map(|from| Pass { from, layers: LayerSet::all() }),
            reclaim_next: if old.reclaim_again { LayerSet::all() } else { LayerSet::default() },
            lost_ranges: old.lost_ranges,
        }
    }
}

pub(crate) fn root(payload: &[u8]) -> Result<crate::Root, DecodeError> {
    let old: Root = decode(payload)?;
    let first = crate::Root::first(&old.name, old.layout, old.anchor, Vec::new());
    Ok(crate::Root {
        generation: old.generation,
        commit: old.commit,
        history: old.history,
        departed: old.departed,
        stamp: old.stamp,
        members: old.members.into_iter().map(Into::into).collect(),
        lsn: old.lsn,
        log_id: old.log_id,
        change_token: old.change_token,
        manifest: old.manifest.map_or(first.manifest, ManifestRoot::Unmigrated),
        manifest_segments: old.manifest_segments.into_iter().map(Into::into).collect(),
        doubts_recent: false,
        ..first
    })
}

fn pointer(bytes: &[u8]) -> Pointer {
    let [address, checksum] = [0, 8].map(|at| u64::from_le_bytes(field(bytes, at)));
    Pointer { address: Address(address), checksum: Checksum(checksum) }
}

fn entries_in(bytes: &[u8]) -> Option<Vec<Entry>> {
    let entry = |bytes: &[u8]| {
        let (key, value) = (Key::from_bytes(field(bytes, 0)), Value::new(pointer(&bytes[Key::BYTES..]), None));
        let is_value = value.pointer().is_some() || [Value::ZERO, Value::REMOVED].contains(&value);
        (key.is_sane() && is_value).then_some((key, value))
    };
    bytes.chunks_exact(ENTRY_BYTES).map(entry).collect()
}

/// Takes a block that starts as a page does, with a count that is not zero.
pub(crate) fn page(bytes: &[u8]) -> Result<Page, DecodeError> {
    let (level, count) = (bytes[4], usize::from(u16::from_le_bytes(field(bytes, 6))));
    let entries = bytes[PAGE_HEADER..].get(..count * ENTRY_BYTES).and_then(entries_in);
    let entries =
        entries.filter(|it| bytes[5] == 0 && it.is_sorted_by(|a, b| a.0 < b.0)).ok_or(DecodeError::Damaged)?;
    if level == 0 {
        let mut body = Vec::new();
        entries::encode(&mut body, &entries, usize::MAX);
        return Ok(Page::Leaf(Leaf::parse(body.into(), false)?.0.into()));
    }
    let child = |(least, value): Entry| Child { least, pointer: value.0.into(), layers: LayerSet::all() };
    Ok(Page::Branch(Branch::new(level, entries.into_iter().map(child).collect(), false)?.into()))
}

/// Yields the verified contents of blocks, or `None` if one cannot be read.
pub trait Read: AsyncFn(&[Pointer]) -> Option<Vec<Bytes>> {}

impl<F: AsyncFn(&[Pointer]) -> Option<Vec<Bytes>>> Read for F {}

/// Also adds the blob's blocks to `blocks`.
async fn read_blob(blob: Blob, read: &impl Read, blocks: &mut Vec<Address>) -> Option<Vec<u8>> {
    if blob.length > MAX_BLOB_BYTES {
        return None;
    }
    let mut lengths = vec![blob.length];
    while let Some(&length) = lengths.last().filter(|&&length| length > BLOCK_BYTES) {
        lengths.push(length.div_ceil(BLOCK_BYTES) * POINTER_BYTES as u64);
    }
    let (mut pointers, mut level) = (vec![blob.top.pointer()], Vec::new());
    while let Some(length) = lengths.pop() {
        blocks.extend(pointers.iter().map(|pointer| pointer.address));
        level = read(&pointers).await?.concat();
        level.truncate(length as usize);
        if !lengths.is_empty() {
            pointers = level.chunks_exact(POINTER_BYTES).map(pointer).collect();
        }
    }
    Some(level)
}

/// The journal of a manifest. It can be read once the segments of that manifest are known.
pub struct Journal {
    blobs: Vec<Blob>,
    tail: Bytes,
}

impl Journal {
    /// Yields its entries in order, and the blocks that it takes.
    pub async fn read(self, read: &impl Read) -> Option<(Vec<Entry>, Vec<Address>)> {
        let (mut entries, mut blocks) = (Vec::new(), Vec::new());
        for blob in self.blobs {
            entries.extend(entries_in(&read_blob(blob, read, &mut blocks).await?)?);
        }
        entries.extend(entries_in(&self.tail)?);
        Some((entries, blocks))
    }
}

/// The state that it yields lacks the journal, and has counted none of its tallies.
pub async fn manifest(blob: Blob, pool: PoolId, read: &impl Read) -> Option<(crate::Manifest, MapState, Journal)> {
    let Manifest { segments, retired, stripes, scrub, map } =
        decode(&read_blob(blob, read, &mut Vec::new()).await?).ok()?;
    let segments = segments.into_iter().map(Into::into).collect();
    let retired = retired.into_iter().map(|(member, first)| Extent { member, first, slabs: 1 }).collect();
    let manifest = crate::Manifest { segments, retired, stripes, scrub, ..Default::default() };

    let map: Map = decode(&map).ok()?;
    let snapshots = map.volumes.values().flat_map(|volume| volume.snapshots.values());
    let identities = snapshots.map(|view| (view.id, identity(pool, view))).collect();
    let volume = |Volume { thin, head, snapshots }| VolumeRecord {
        thin,
        head: head.into(),
        snapshots: snapshots.into_iter().map(|(name, view)| (name, view.into())).collect(),
    };
    let catalog = Catalog {
        last_id: map.last_id,
        data_blocks: map.data_blocks,
        volumes: map.volumes.into_iter().map(|(name, old)| (name, volume(old))).collect(),
        identities,
        layers: map.layers,
        families: map.families.into_iter().map(|(id, old)| (id, old.into())).collect(),
        ..Catalog::default()
    };
    let state = MapState {
        tree: map.tree.map(|top| Child { least: Key::MIN, pointer: top.pointer().into(), layers: LayerSet::all() }),
        tree_pages: map.tree_pages,
        migration: Migration { pages: map.tree_pages, rewritten: 0 },
        catalog,
        lost: map.lost,
        ..MapState::default()
    };
    Some((manifest, state, Journal { blobs: map.journal, tail: map.journal_tail }))
}

/// It is derived and not drawn, so that a read-only opening shows the identity that the migration will store.
fn identity(pool: PoolId, view: &View) -> Identity {
    let facts = crate::encode(&(pool, view));
    let [high, low] = [1, 2].map(|seed| u128::from(XxHash3_64::oneshot_with_seed(seed, &facts)));
    Identity { id: high << 64 | low, created: None }
}
