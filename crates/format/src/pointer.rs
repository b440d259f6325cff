//! Where a block lies, and how to know it when it is read.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::{Seal, SegmentId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Checksum(pub u64);

/// XXH3-64, with vector instructions chosen at run time.
pub fn checksum(bytes: &[u8]) -> Checksum {
    Checksum(XxHash3_64::oneshot(bytes))
}

/// A block's place in a segment: ordered by segment, then column, then row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Address(pub(crate) u64);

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
    #[serde(with = "fixed_width")]
    pub checksum: Checksum,
}

/// The length of a record must not depend on the data, or a simulated run with real nonces could not be repeated.
mod fixed_width {
    use postcard::fixint::le;

    use super::Checksum;

    pub fn serialize<S: serde::Serializer>(checksum: &Checksum, serializer: S) -> Result<S::Ok, S::Error> {
        le::serialize(&checksum.0, serializer)
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Checksum, D::Error> {
        le::deserialize(deserializer).map(Checksum)
    }
}

/// A pointer to a block that may be stored twice, in unrelated rows, so that it survives one more fault than data.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct DittoPointer {
    pub first: Pointer,
    pub second: Option<Address>,
}

impl DittoPointer {
    pub fn copies(self) -> impl Iterator<Item = Pointer> {
        [self.first].into_iter().chain(self.second.map(|address| Pointer { address, ..self.first }))
    }

    pub fn addresses(self) -> impl Iterator<Item = Address> {
        self.copies().map(|copy| copy.address)
    }
}

impl From<Pointer> for DittoPointer {
    fn from(first: Pointer) -> Self {
        Self { first, second: None }
    }
}

/// What the map holds for a key: a pointer, with a seal if its block is encrypted, or one of three marks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Value(pub(crate) Pointer, Seal);

impl Value {
    /// The block reads as zeros, whatever older layers hold.
    pub const ZERO: Self = Self::mark(u64::MAX);
    /// In the journal only: the tree's entry for this key is deleted.
    pub const REMOVED: Self = Self::mark(u64::MAX - 1);
    /// The block was given up, and reads as an error.
    pub const LOST: Self = Self::mark(u64::MAX - 2);

    const fn mark(address: u64) -> Self {
        Self(Pointer { address: Address(address), checksum: Checksum(0) }, Seal::NONE)
    }

    #[inline]
    pub fn new(pointer: Pointer, seal: Option<Seal>) -> Self {
        Self(pointer, seal.unwrap_or(Seal::NONE))
    }

    #[inline]
    pub fn seal(self) -> Option<Seal> {
        self.1.present()
    }

    /// The same block in another place.
    pub fn moved_to(self, pointer: Pointer) -> Self {
        Self(pointer, self.1)
    }

    /// The value without its seal, in a third of the memory.
    #[inline]
    pub fn bare(self) -> Pointer {
        self.0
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
