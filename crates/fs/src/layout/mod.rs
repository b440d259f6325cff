//! The stored structures, as `docs/filesystem.md` describes them. No I/O.
//!
//! Every decoder takes bytes that may be anything, and yields a value whose fields are in range or an error.

pub mod acl;
pub mod group;
pub mod inode;
pub mod node;
pub mod record;
pub mod superblock;

use twox_hash::XxHash3_64;

pub const BLOCK_BYTES: usize = 4096;
/// The same, for offsets.
pub const BLOCK: u64 = BLOCK_BYTES as u64;
/// A metadata block ends with a checksum of what comes before.
pub const PAYLOAD_BYTES: usize = BLOCK_BYTES - 8;

/// A block of the volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockNo(pub u64);

impl BlockNo {
    pub fn offset(self) -> u64 {
        self.0 * BLOCK
    }

    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

impl std::fmt::Display for BlockNo {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "block {}", self.0)
    }
}

/// Consecutive blocks of the volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Run {
    pub start: BlockNo,
    pub blocks: u64,
}

impl Run {
    pub fn one(start: BlockNo) -> Self {
        Self { start, blocks: 1 }
    }

    pub fn end(self) -> BlockNo {
        self.start.plus(self.blocks)
    }

    pub fn contains(self, block: BlockNo) -> bool {
        (self.start..self.end()).contains(&block)
    }
}

/// Ties a block to its place and its file system, so that a stray copy does not pass.
fn checksum(block: &[u8], at: BlockNo, seed: u64) -> [u8; 8] {
    XxHash3_64::oneshot_with_seed(seed ^ at.0, &block[..PAYLOAD_BYTES]).to_le_bytes()
}

pub fn seal(block: &mut [u8], at: BlockNo, seed: u64) {
    let sum = checksum(block, at, seed);
    block[PAYLOAD_BYTES..].copy_from_slice(&sum);
}

pub fn is_sealed(block: &[u8], at: BlockNo, seed: u64) -> bool {
    block[PAYLOAD_BYTES..] == checksum(block, at, seed)
}

pub fn is_blank(block: &[u8]) -> bool {
    block[..PAYLOAD_BYTES] == [0; PAYLOAD_BYTES]
}
