//! One type for each kind of id.

use serde::{Deserialize, Serialize};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident($inner:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default, Serialize, Deserialize)]
        pub struct $name(pub $inner);
    )*};
}

ids! {
    /// Drawn at random when the pool is created.
    PoolId(u64);
    /// Drawn at random when a disk joins.
    MemberId(u32);
    /// A stretch of the pool's history with one set of disks in use. Drawn at random.
    Term(u64);
    /// An index into the segment table. Reused.
    SegmentId(u32);
    /// An index into a member's slabs.
    Slab(u64);
    /// The position of a client's write in the order of all writes.
    Lsn(u64);
    /// A volume with its snapshots and their clones. Reused.
    FamilyId(u16);
    /// The blocks written between two snapshots. 40 bits; a child's id is greater than its parent's.
    LayerId(u64);
    /// A volume or a snapshot. Never reused.
    ViewId(u64);
}

/// A key of the block map: ordered by family, then block, then layer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default, Serialize, Deserialize)]
pub struct Key {
    /// The family and the block.
    high: u64,
    layer: u64,
}

const MASK_40: u64 = (1 << 40) - 1;

impl Key {
    pub const BYTES: usize = 12;
    /// One past the greatest block number.
    pub const END_BLOCK: u64 = MASK_40;
    pub const MIN: Self = Self { high: 0, layer: 0 };
    /// Greater than any stored key.
    pub const MAX: Self = Self { high: (1 << 56) - 1, layer: MASK_40 };

    #[inline]
    pub fn new(family: FamilyId, block: u64, layer: LayerId) -> Self {
        debug_assert!(block <= MASK_40 && layer.0 <= MASK_40);
        Self { high: u64::from(family.0) << 40 | block, layer: layer.0 }
    }

    /// Below the key of this block in any layer.
    #[inline]
    pub fn first_of(family: FamilyId, block: u64) -> Self {
        Self::new(family, block, LayerId(0))
    }

    /// Whether it could be stored in the map.
    pub(crate) fn is_sane(self) -> bool {
        self.high < Self::MAX.high && self.block() < Self::END_BLOCK && self.layer <= MASK_40
    }

    /// The family and the block as one number, and the layer.
    #[inline]
    pub(crate) fn parts(self) -> (u64, u64) {
        (self.high, self.layer)
    }

    #[inline]
    pub(crate) fn from_parts(high: u64, layer: u64) -> Self {
        Self { high, layer }
    }

    /// The least key greater than this.
    #[inline]
    pub fn successor(self) -> Self {
        Self { layer: self.layer + 1, ..self }
    }

    pub fn family(self) -> FamilyId {
        FamilyId((self.high >> 40) as u16)
    }

    pub fn block(self) -> u64 {
        self.high & MASK_40
    }

    pub fn layer(self) -> LayerId {
        LayerId(self.layer)
    }

    #[inline]
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        crate::field(&(u128::from(self.high) << 40 | u128::from(self.layer)).to_be_bytes(), 4)
    }

    #[inline]
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        Self {
            high: u64::from_be_bytes(crate::field(&bytes, 0)) >> 8,
            layer: u64::from_be_bytes(crate::field(&bytes, 4)) & MASK_40,
        }
    }
}
