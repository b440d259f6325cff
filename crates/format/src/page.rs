//! Pages of the block map's tree. They are searched as stored, with no decoding.

use bytes::Bytes;

use crate::{BLOCK, DecodeError, Key, POINTER_BYTES, Pointer, Value, field};

pub const PAGE_MAGIC: [u8; 4] = *b"HFmp";
pub const ENTRY_BYTES: usize = Key::BYTES + POINTER_BYTES;
pub const PAGE_ENTRIES: usize = (BLOCK - HEADER) / ENTRY_BYTES;
const HEADER: usize = 8;

pub fn encode_entry(out: &mut Vec<u8>, key: Key, value: Value) {
    out.extend_from_slice(&key.to_bytes());
    out.extend_from_slice(&value.0.to_bytes());
}

/// Reads the first [`ENTRY_BYTES`] of `bytes`.
pub fn decode_entry(bytes: &[u8]) -> (Key, Value) {
    (Key::from_bytes(field(bytes, 0)), Value(Pointer::from_bytes(&bytes[Key::BYTES..])))
}

/// A leaf (level 0) maps keys to values. A page above maps each child's least key to the child.
#[derive(Debug, Clone)]
pub struct Page(Bytes);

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
        Self(out.into())
    }

    /// Takes a block whose checksum has been verified.
    pub fn decode(bytes: Bytes) -> Result<Self, DecodeError> {
        let page = Self(bytes);
        let sane = page.0.len() == BLOCK && page.0[..4] == PAGE_MAGIC && (1..=PAGE_ENTRIES).contains(&page.count());
        if sane { Ok(page) } else { Err(DecodeError::Damaged) }
    }

    pub fn bytes(&self) -> &Bytes {
        &self.0
    }

    pub fn level(&self) -> u8 {
        self.0[4]
    }

    pub fn count(&self) -> usize {
        usize::from(u16::from_le_bytes(field(&self.0, 6)))
    }

    pub fn key(&self, index: usize) -> Key {
        Key::from_bytes(field(&self.0, HEADER + index * ENTRY_BYTES))
    }

    pub fn entry(&self, index: usize) -> (Key, Value) {
        decode_entry(&self.0[HEADER + index * ENTRY_BYTES..])
    }

    pub fn entries(&self) -> impl Iterator<Item = (Key, Value)> {
        (0..self.count()).map(|index| self.entry(index))
    }

    pub fn child(&self, index: usize) -> Pointer {
        self.entry(index).1.0
    }

    /// How many keys are less than `key`.
    pub fn rank(&self, key: Key) -> usize {
        // Most leaves map consecutive blocks, so the first two probes usually settle it, in few cache lines.
        let guess = key.block().wrapping_sub(self.key(0).block()) as usize;
        let mut probes = [guess, guess.wrapping_sub(1)].into_iter();
        let (mut low, mut high) = (0, self.count());
        while low < high {
            let probe = probes.next().filter(|probe| (low..high).contains(probe)).unwrap_or((low + high) / 2);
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
