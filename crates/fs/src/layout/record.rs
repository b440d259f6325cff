//! What the leaves of an inode's tree hold: extents, directory entries, attributes and a link's target.

use std::ops::Range;

use bytes::Buf;
use twox_hash::XxHash3_64;

use super::superblock::Superblock;
use super::{BLOCK, BlockNo, Run};
use crate::error::intact;
use crate::{Entry, Error, Ino, Kind, MAX_FILE_BYTES, MAX_NAME_BYTES, Result};

/// A record's key. The top four bits give its class.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(pub u64);

impl Key {
    pub const MIN: Self = Self(0);
    pub const END: Self = TARGET.end;

    pub fn plus(self, keys: u64) -> Self {
        Self(self.0 + keys)
    }

    pub fn span(self, keys: u64) -> Range<Self> {
        self..self.plus(keys)
    }
}

const fn class(number: u64) -> Range<Key> {
    Key(number << 60)..Key((number + 1) << 60)
}

pub const EXTENTS: Range<Key> = class(0);
pub const ENTRIES: Range<Key> = class(1);
pub const ATTRIBUTES: Range<Key> = class(2);
pub const TARGET: Range<Key> = class(3);

/// How many names may share a hash.
pub const SLOTS: u64 = 256;
/// How many keys are set aside for the pieces of an attribute or a target.
pub const PIECES: u64 = 256;

/// The keys that an entry of this name may have.
pub fn entry_keys(name: &[u8], seed: u64) -> Range<Key> {
    ENTRIES.start.plus(XxHash3_64::oneshot_with_seed(seed, name) >> 12 << 8).span(SLOTS)
}

/// The keys that the pieces of an attribute of this name may have.
pub fn attribute_keys(name: &[u8], seed: u64) -> Range<Key> {
    ATTRIBUTES.start.plus(XxHash3_64::oneshot_with_seed(seed, name) >> 20 << 16).span(SLOTS * PIECES)
}

pub fn validate_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        Err(Error::NameTooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        Err(Error::Invalid("a name cannot be empty, `.` or `..`, or hold a slash or a NUL"))
    } else {
        Ok(())
    }
}

/// Consecutive blocks of a file. Its key is its last block in the file, so the first record at or after a block is
/// the extent that holds the block or else the next one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    /// Its first block, counted in the file.
    pub first: u64,
    pub run: Run,
}

impl Extent {
    pub fn end(self) -> u64 {
        self.first + self.run.blocks
    }

    pub fn key(self) -> Key {
        Key(self.end() - 1)
    }

    /// The part that lies within the given blocks of the file.
    pub fn clip(self, blocks: Range<u64>) -> Option<Self> {
        let (first, end) = (self.first.max(blocks.start), self.end().min(blocks.end));
        (first < end)
            .then(|| Self { first, run: Run { start: self.run.start.plus(first - self.first), blocks: end - first } })
    }

    pub fn encode(self) -> Vec<u8> {
        [&self.run.start.0.to_le_bytes()[..], &(self.run.blocks as u16).to_le_bytes()].concat()
    }

    pub fn decode(key: Key, mut value: &[u8], owner: Ino, superblock: &Superblock) -> Result<Self> {
        intact!(value.len() == 10, "{owner} has an extent of the wrong length");
        let run = Run { start: BlockNo(value.get_u64_le()), blocks: value.get_u16_le().into() };
        intact!(
            superblock.locate(run).is_some() && (run.blocks - 1..MAX_FILE_BYTES / BLOCK).contains(&key.0),
            "{owner} has an extent that is out of range"
        );
        Ok(Self { first: key.0 + 1 - run.blocks, run })
    }
}

pub fn encode_entry(name: &[u8], ino: Ino, kind: Kind) -> Vec<u8> {
    [&ino.0.to_le_bytes()[..], &[kind as u8], name].concat()
}

pub fn decode_entry(key: Key, value: &[u8], dir: Ino) -> Result<Entry> {
    let decode = || {
        let (ino, rest) = value.split_first_chunk()?;
        let (&kind, name) = rest.split_first()?;
        let ino = Some(Ino(u64::from_le_bytes(*ino))).filter(|&ino| ino > Ino::ROOT && ino != dir)?;
        validate_name(name).ok()?;
        Some(Entry { name: name.to_vec(), ino, kind: Kind::decode(kind)?, cookie: key.0 })
    };
    decode().ok_or_else(|| Error::Damaged(format!("{dir} has a malformed entry")))
}

pub fn encode_attribute(name: &[u8], value: &[u8]) -> Vec<u8> {
    [&[name.len() as u8][..], &(value.len() as u16).to_le_bytes(), name, value].concat()
}

/// Splits an attribute, or its first piece, into the name, the value's full length, and what there is of the value.
pub fn decode_attribute(bytes: &[u8], owner: Ino) -> Result<(&[u8], usize, &[u8])> {
    let decode = || {
        let (&[name_length, low, high], rest) = bytes.split_first_chunk()?;
        let (name, value) = rest.split_at_checked(name_length.into())?;
        (!name.is_empty() && !name.contains(&0)).then_some((name, u16::from_le_bytes([low, high]).into(), value))
    };
    decode().ok_or_else(|| Error::Damaged(format!("{owner} has a malformed attribute")))
}
