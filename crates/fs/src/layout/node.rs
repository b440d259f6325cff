//! A node of an inode's tree: records packed in key order.
//!
//! A leaf (level 0) holds the records themselves. A record of an inner node holds a child's block number, under the
//! lowest key that the child may hold; the first has key 0.

use bytes::{Buf, BufMut};

use super::record::Key;
use super::{BLOCK_BYTES, BlockNo, PAYLOAD_BYTES};
use crate::error::intact;
use crate::{Ino, Result};

const HEADER_BYTES: usize = 8 + 1 + 2;
/// The room for records in a block.
pub const NODE_BYTES: usize = PAYLOAD_BYTES - HEADER_BYTES;
/// Small enough that both halves of a split node always fit.
pub const MAX_VALUE_BYTES: usize = 1000;
const RECORD_HEADER_BYTES: usize = 8 + 2;
const MAX_LEVEL: u8 = 8;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Node {
    pub level: u8,
    body: Vec<u8>,
    /// Each record's key, and where it starts in the body.
    index: Vec<(Key, usize)>,
}

impl Node {
    /// An inner node over one child.
    pub fn above(child: BlockNo, child_level: u8) -> Self {
        let mut node = Self { level: child_level + 1, ..Self::default() };
        node.insert_child(0, Key::MIN, child);
        node
    }

    pub fn parse(level: u8, body: &[u8], owner: Ino) -> Result<Self> {
        let mut index: Vec<(Key, usize)> = Vec::with_capacity(body.len() / 16);
        let mut rest = body;
        while !rest.is_empty() {
            let start = body.len() - rest.len();
            intact!(rest.len() >= RECORD_HEADER_BYTES, "the tree of {owner} has a record that is cut short");
            let (key, length) = (Key(rest.get_u64_le()), usize::from(rest.get_u16_le()));
            intact!(
                length <= rest.len().min(MAX_VALUE_BYTES) && (level == 0 || length == 8),
                "the tree of {owner} has a record of the wrong length"
            );
            intact!(
                key < Key::END && index.last().is_none_or(|&(last, _)| last < key),
                "the tree of {owner} is out of order"
            );
            rest.advance(length);
            index.push((key, start));
        }
        intact!(
            level == 0 || (level <= MAX_LEVEL && index.first().is_some_and(|&(key, _)| key == Key::MIN)),
            "the tree of {owner} has an impossible inner node"
        );
        Ok(Self { level, body: body.to_vec(), index })
    }

    pub fn decode(mut block: &[u8], owner: Ino, level: u8) -> Result<Self> {
        let (found_owner, found_level, length) = (Ino(block.get_u64_le()), block.get_u8(), block.get_u16_le().into());
        intact!(
            (found_owner, found_level) == (owner, level) && (1..=NODE_BYTES).contains(&length),
            "the tree of {owner} leads to a block that is not its own"
        );
        Self::parse(level, &block[..length], owner)
    }

    pub fn encode(&self, owner: Ino) -> Vec<u8> {
        assert!(self.body.len() <= NODE_BYTES);
        let mut block = Vec::with_capacity(BLOCK_BYTES);
        block.put_u64_le(owner.0);
        block.put_u8(self.level);
        block.put_u16_le(self.body.len() as u16);
        block.put_slice(&self.body);
        block.resize(BLOCK_BYTES, 0);
        block
    }

    pub fn body(&self) -> &[u8] {
        &self.body
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    fn start(&self, at: usize) -> usize {
        self.index.get(at).map_or(self.body.len(), |&(_, start)| start)
    }

    pub fn key(&self, at: usize) -> Option<Key> {
        self.index.get(at).map(|&(key, _)| key)
    }

    pub fn records(&self, from: usize) -> impl Iterator<Item = (Key, &[u8])> {
        (from..self.len()).map(|at| (self.index[at].0, self.value(at)))
    }

    fn value(&self, at: usize) -> &[u8] {
        &self.body[self.start(at) + RECORD_HEADER_BYTES..self.start(at + 1)]
    }

    /// Where the key is, or would go.
    pub fn position(&self, key: Key) -> usize {
        self.index.partition_point(|&(other, _)| other < key)
    }

    /// Which child of an inner node covers the key.
    pub fn route(&self, key: Key) -> usize {
        self.index.partition_point(|&(other, _)| other <= key) - 1
    }

    pub fn child(&self, at: usize) -> BlockNo {
        BlockNo(self.value(at).get_u64_le())
    }

    pub fn insert(&mut self, at: usize, key: Key, value: &[u8]) {
        assert!(value.len() <= MAX_VALUE_BYTES);
        let start = self.start(at);
        let record = [&key.0.to_le_bytes()[..], &(value.len() as u16).to_le_bytes(), value].concat();
        self.index[at..].iter_mut().for_each(|(_, start)| *start += record.len());
        self.index.insert(at, (key, start));
        self.body.splice(start..start, record);
    }

    pub fn insert_child(&mut self, at: usize, key: Key, child: BlockNo) {
        self.insert(at, key, &child.0.to_le_bytes());
    }

    pub fn remove(&mut self, at: usize) {
        let length = self.body.drain(self.start(at)..self.start(at + 1)).len();
        self.index.remove(at);
        self.index[at..].iter_mut().for_each(|(_, start)| *start -= length);
        self.open_low_end();
    }

    /// Moves the upper records of an overfull node to a new one, and yields it with its lowest key. After an append
    /// only that record moves, so that a tree which grows in order has full nodes.
    pub fn split(&mut self, inserted_at: usize) -> (Key, Self) {
        let middle = self.index.partition_point(|&(_, start)| start < self.body.len() / 2);
        let at = if inserted_at + 1 == self.len() { inserted_at } else { middle };
        let (key, cut) = self.index[at];
        let index = self.index.drain(at..).map(|(key, start)| (key, start - cut)).collect();
        let mut upper = Self { level: self.level, body: self.body.split_off(cut), index };
        upper.open_low_end();
        (key, upper)
    }

    fn open_low_end(&mut self) {
        if self.level > 0 && !self.is_empty() {
            self.index[0].0 = Key::MIN;
            self.body[..8].fill(0);
        }
    }
}
