//! Where a block lies, and how to know it when it is read.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::{SegmentId, field};

pub const POINTER_BYTES: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Checksum(pub u64);

/// XXH3-64, with vector instructions chosen at run time.
pub fn checksum(bytes: &[u8]) -> Checksum {
    Checksum(XxHash3_64::oneshot(bytes))
}

/// A block's place in a segment: ordered by segment, then column, then row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Address(u64);

impl Address {
    #[inline]
    pub fn new(segment: SegmentId, column: usize, row: u32) -> Self {
        debug_assert!(column < 256 && row < 1 << 24);
        Self(u64::from(segment.0) << 32 | (column as u64) << 24 | u64::from(row))
    }

    pub fn segment(self) -> SegmentId {
        SegmentId((self.0 >> 32) as u32)
    }

    pub fn column(self) -> usize {
        usize::from((self.0 >> 24) as u8)
    }

    pub fn row(self) -> u32 {
        self.0 as u32 & 0xff_ffff
    }
}

/// The checksum sits with the address, so a lost or misdirected write cannot pass.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Pointer {
    pub address: Address,
    pub checksum: Checksum,
}

impl Pointer {
    #[inline]
    pub fn to_bytes(self) -> [u8; POINTER_BYTES] {
        (u128::from(self.checksum.0) << 64 | u128::from(self.address.0)).to_le_bytes()
    }

    /// Reads the first [`POINTER_BYTES`] of `bytes`.
    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self {
            address: Address(u64::from_le_bytes(field(bytes, 0))),
            checksum: Checksum(u64::from_le_bytes(field(bytes, 8))),
        }
    }
}

/// What the map holds for a key: a pointer, or one of three marks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Value(pub(crate) Pointer);

impl Value {
    /// The block reads as zeros, whatever older layers hold.
    pub const ZERO: Self = Self::mark(u64::MAX);
    /// In the journal only: the tree's entry for this key is deleted.
    pub const REMOVED: Self = Self::mark(u64::MAX - 1);
    /// The block was given up, and reads as an error.
    pub const LOST: Self = Self::mark(u64::MAX - 2);

    const fn mark(address: u64) -> Self {
        Self(Pointer { address: Address(address), checksum: Checksum(0) })
    }

    #[inline]
    pub fn pointer(self) -> Option<Pointer> {
        (self.0.address < Self::LOST.0.address).then_some(self.0)
    }

    /// The address of its pointer, or the one that stands for its mark.
    pub fn address(self) -> Address {
        self.0.address
    }
}

impl From<Pointer> for Value {
    fn from(pointer: Pointer) -> Self {
        Self(pointer)
    }
}

/// Bytes of any length, kept in blocks under a tree of pointer blocks whose depth follows from the length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    pub length: u64,
    pub top: Pointer,
}
