//! Pages of the block map's tree. They are searched as stored, with no decoding.

use bytes::Bytes;

use crate::{BLOCK, DecodeError, Key, POINTER_BYTES, Pointer, Value, field};

pub const PAGE_MAGIC: [u8; 4] = *b"HFmp";
pub const ENTRY_BYTES: usize = Key::BYTES + POINTER_BYTES;
pub const PAGE_ENTRIES: usize = (BLOCK - HEADER) / ENTRY_BYTES;
const HEADER: usize = 8;

#[inline]
pub fn encode_entry(out: &mut Vec<u8>, key: Key, value: Value) {
    out.extend_from_slice(&key.to_bytes());
    out.extend_from_slice(&value.0.to_bytes());
}

/// Reads the first [`ENTRY_BYTES`] of `bytes`.
#[inline]
pub fn decode_entry(bytes: &[u8]) -> (Key, Value) {
    (Key::from_bytes(field(bytes, 0)), Value(Pointer::from_bytes(&bytes[Key::BYTES..])))
}

/// A leaf (level 0) maps keys to values. A page above maps each child's least key to the child.
#[derive(Debug, Clone)]
pub struct Page {
    bytes: Bytes,
    // Copies of what the first bytes say, which saves a search one miss of the processor's cache.
    level: u8,
    count: usize,
    first_block: u64,
    /// How many blocks lie between two entries, on average.
    stride: u64,
}

impl Page {
    /// Takes from one to [`PAGE_ENTRIES`] entries, in order.
    pub fn new(level: u8, entries: &[(Key, Value)]) -> Self {
        assert!((1..=PAGE_ENTRIES).contains(&entries.len()));
        let mut out = Vec::with_capacity(BLOCK);
        out.extend(PAGE_MAGIC);
        out.extend([level, 0]);
        out.extend((entries.len() as u16).to_le_bytes());
        for &(key, value) in entries {
            encode_entry(&mut out, key, value);
        }
        out.resize(BLOCK, 0);
        Self::parse(out.into())
    }

    /// Takes a block whose checksum has been verified.
    pub fn decode(bytes: Bytes) -> Result<Self, DecodeError> {
        let page = (bytes.len() == BLOCK && bytes[..4] == PAGE_MAGIC).then(|| Self::parse(bytes));
        page.filter(|page| (1..=PAGE_ENTRIES).contains(&page.count)).ok_or(DecodeError::Damaged)
    }

    fn parse(bytes: Bytes) -> Self {
        let (count, first) = (u16::from_le_bytes(field(&bytes, 6)), Key::from_bytes(field(&bytes, HEADER)));
        let mut page = Self { level: bytes[4], count: count.into(), first_block: first.block(), stride: 1, bytes };
        if (2..=PAGE_ENTRIES).contains(&page.count) {
            let steps = page.count as u64 - 1;
            page.stride = ((page.key(page.count - 1).block().saturating_sub(first.block()) + steps / 2) / steps).max(1);
        }
        page
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    #[inline]
    pub fn level(&self) -> u8 {
        self.level
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn key(&self, index: usize) -> Key {
        Key::from_bytes(field(&self.bytes, HEADER + index * ENTRY_BYTES))
    }

    #[inline]
    pub fn entry(&self, index: usize) -> (Key, Value) {
        decode_entry(&self.bytes[HEADER + index * ENTRY_BYTES..])
    }

    pub fn entries(&self) -> impl Iterator<Item = (Key, Value)> {
        (0..self.count()).map(|index| self.entry(index))
    }

    #[inline]
    pub fn child(&self, index: usize) -> Pointer {
        self.entry(index).1.0
    }

    /// How many keys are less than `key`.
    pub fn rank(&self, key: Key) -> usize {
        // Keys are mostly spread evenly, so the probes around a guess usually settle it, in few cache lines.
        let guess = (key.block().saturating_sub(self.first_block) / self.stride).min(self.count as u64 - 1) as usize;
        let mut probes = [guess, guess.wrapping_sub(1), guess + 1, guess.wrapping_sub(2), guess + 2].into_iter();
        let (mut low, mut high) = (0, self.count());
        while low < high {
            let probe = probes.find(|probe| (low..high).contains(probe)).unwrap_or((low + high) / 2);
            if self.key(probe) < key {
                low = probe + 1;
            } else {
                high = probe;
            }
        }
        low
    }

    /// The child under which `key` belongs.
    pub fn route(&self, key: Key) -> usize {
        self.rank(key.successor()).saturating_sub(1)
    }
}
