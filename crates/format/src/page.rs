//! Pages of the block map's tree. A leaf maps keys to values, and is searched as it is stored. A branch lists its
//! children, each with the layers that have entries beneath it.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::entries::{self, Decoder};
use crate::{BLOCK, DecodeError, DittoPointer, Entry, FORMAT_VERSION, Key, LayerSet, encode, field, padded, v1};

pub const PAGE_MAGIC: [u8; 4] = *b"HFmp";
/// The most entries in a leaf. Only marks are small enough to get there.
pub const LEAF_ENTRIES: usize = 512;
const HEADER: usize = 8;
/// The most ranges in which a branch gives the layers beneath a child.
const LAYER_RANGES: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Child {
    pub least: Key,
    pub pointer: DittoPointer,
    /// Holds every layer that has an entry beneath it. While a page of format 1 lies there, that is all layers.
    pub layers: LayerSet,
}

#[derive(Debug)]
pub struct Leaf {
    bytes: Bytes,
    /// Each chunk's least key and offset.
    chunks: Box<[(Key, usize)]>,
    is_migrated: bool,
}

#[derive(Debug)]
pub struct Branch {
    /// 1 if its children are leaves.
    pub level: u8,
    pub children: Box<[Child]>,
    /// The children's least keys, side by side so that a search touches few cache lines.
    keys: Box<[Key]>,
    is_migrated: bool,
}

#[derive(Debug, Clone)]
pub enum Page {
    Leaf(Arc<Leaf>),
    Branch(Arc<Branch>),
}

impl Leaf {
    /// Also yields how many entries it has.
    pub(crate) fn parse(bytes: Bytes, is_migrated: bool) -> Result<(Self, usize), DecodeError> {
        let (mut chunks, mut count) = (Vec::new(), 0);
        entries::check(&bytes, |(key, _), start| {
            chunks.extend(start.map(|start| (key, start)));
            count += 1;
        })?;
        Ok((Self { bytes, chunks: chunks.into(), is_migrated }, count))
    }

    /// The entries whose keys are no less than `key`.
    #[inline]
    pub fn entries_from(&self, key: Key) -> impl Iterator<Item = Entry> {
        let chunk = self.chunks.partition_point(|chunk| chunk.0 <= key).saturating_sub(1);
        let mut decoder = Decoder::new(&self.bytes[self.chunks[chunk].1..]);
        let first = loop {
            decoder.skip_run_before(key);
            match decoder.next() {
                Some(entry) if entry.0 < key => {}
                first => break first,
            }
        };
        first.into_iter().chain(decoder)
    }
}

impl Branch {
    pub(crate) fn new(level: u8, children: Vec<Child>, is_migrated: bool) -> Result<Self, DecodeError> {
        let keys: Box<[Key]> = children.iter().map(|child| child.least).collect();
        let is_sane = children.iter().all(|child| child.least.is_sane() && child.layers.is_sane());
        if !is_sane || !keys.is_sorted_by(|a, b| a < b) || level == u8::MAX {
            return Err(DecodeError::Damaged);
        }
        Ok(Self { level, children: children.into(), keys, is_migrated })
    }

    /// The child under which `key` belongs.
    #[inline]
    pub fn route(&self, key: Key) -> usize {
        self.keys.partition_point(|&least| least <= key).saturating_sub(1)
    }
}

impl Page {
    /// Takes a block whose checksum has been verified.
    pub fn decode(bytes: Bytes) -> Result<Self, DecodeError> {
        if bytes.len() != BLOCK || bytes[..4] != PAGE_MAGIC || bytes[6..8] == [0, 0] {
            return Err(DecodeError::Damaged);
        }
        let (level, count, mut body) = (bytes[4], usize::from(u16::from_le_bytes(field(&bytes, 6))), &bytes[HEADER..]);
        if u32::from(bytes[5]) != FORMAT_VERSION {
            return v1::page(&bytes);
        }
        if level == 0 {
            let (leaf, found) = Leaf::parse(bytes.slice(HEADER..), true)?;
            return if found == count { Ok(Self::Leaf(leaf.into())) } else { Err(DecodeError::Damaged) };
        }
        let mut children = Vec::new();
        for _ in 0..count {
            let child;
            (child, body) = postcard::take_from_bytes(body).map_err(|_| DecodeError::Damaged)?;
            children.push(child);
        }
        Ok(Self::Branch(Branch::new(level, children, true)?.into()))
    }

    pub fn level(&self) -> u8 {
        match self {
            Self::Leaf(_) => 0,
            Self::Branch(branch) => branch.level,
        }
    }

    /// False if it is stored in format 1.
    pub fn is_migrated(&self) -> bool {
        match self {
            Self::Leaf(leaf) => leaf.is_migrated,
            Self::Branch(branch) => branch.is_migrated,
        }
    }

    /// Lays entries out in leaves of at most so many. Yields each one's block, least key and layers.
    pub fn leaves(entries: &[Entry], most: usize) -> Vec<(Bytes, Key, LayerSet)> {
        let describe = |(bytes, entries): (Bytes, &[Entry])| {
            let layers: LayerSet = entries.iter().map(|entry| entry.0.layer()).collect();
            (bytes, entries[0].0, layers.coarsened(LAYER_RANGES))
        };
        let fill = |out: &mut Vec<u8>, entries: &[Entry]| entries::encode(out, entries, BLOCK);
        lay_out(0, entries, most.min(LEAF_ENTRIES), fill).into_iter().map(describe).collect()
    }

    /// As [`Self::leaves`], for the branches of a level.
    pub fn branches(level: u8, children: &[Child], most: usize) -> Vec<(Bytes, Key, LayerSet)> {
        let describe = |(bytes, children): (Bytes, &[Child])| {
            let layers = LayerSet::union(children.iter().map(|child| &child.layers));
            (bytes, children[0].least, layers.coarsened(LAYER_RANGES))
        };
        let fill = |out: &mut Vec<u8>, children: &[Child]| {
            let append = |child: Vec<u8>| (out.len() + child.len() <= BLOCK).then(|| out.extend(child));
            children.iter().map(encode).map_while(append).count()
        };
        lay_out(level, children, most, fill).into_iter().map(describe).collect()
    }
}

/// Fills one page after another. `fill` appends as many items as fit, and says how many.
fn lay_out<'a, T>(
    level: u8,
    items: &'a [T],
    most: usize,
    fill: impl Fn(&mut Vec<u8>, &[T]) -> usize,
) -> Vec<(Bytes, &'a [T])> {
    let page = |items: &'a [T], most: usize| {
        let mut out = Vec::with_capacity(BLOCK + 64);
        out.extend(PAGE_MAGIC);
        out.extend([level, FORMAT_VERSION as u8, 0, 0]);
        let count = fill(&mut out, &items[..most.min(items.len())]);
        assert!(count > 0, "any item fits in an empty page");
        out[6..8].copy_from_slice(&(count as u16).to_le_bytes());
        (padded(out), &items[..count])
    };
    let (mut pages, mut rest) = (Vec::new(), items);
    while !rest.is_empty() {
        let mut next = page(rest, most);
        // A page that has overflowed a little is split in halves, or each further entry would get a page of its own.
        if (1..=next.1.len() / 4).contains(&(rest.len() - next.1.len())) {
            next = page(rest, rest.len().div_ceil(2));
        }
        rest = &rest[next.1.len()..];
        pages.push(next);
    }
    pages
}
