//! Where things lie on a member.

use holdfast_format::{BLOCK_BYTES, Label, ROOT_BYTES, Slab};

/// Where things lie on a member, for aiming faults.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Regions {
    pub labels: [std::ops::Range<u64>; 2],
    pub roots: [std::ops::Range<u64>; 2],
    pub log: std::ops::Range<u64>,
    /// User data, map pages and parity. A map page begins with [`MAP_PAGE_MAGIC`].
    pub slabs: std::ops::Range<u64>,
    pub slab_bytes: u64,
}

/// The first bytes of every 4 KiB page of the block map.
pub const MAP_PAGE_MAGIC: [u8; 4] = holdfast_format::PAGE_MAGIC;

impl Regions {
    /// Reads them from a member's first 4 KiB, if its label is whole.
    pub fn of_member(first_block: &[u8]) -> Option<Self> {
        let label = Label::decode(first_block).ok()?;
        Some(Self {
            labels: label.label_offsets().map(|at| at..at + BLOCK_BYTES),
            roots: label.root_offsets().map(|at| at..at + ROOT_BYTES),
            log: Label::LOG_OFFSET..Label::LOG_OFFSET + label.log_bytes(),
            slabs: label.offset(Slab(0), 0)..label.offset(Slab(label.slabs()), 0),
            slab_bytes: label.slab_bytes(),
        })
    }
}
