//! The superblock, and the geometry that follows from it.

use std::ops::Range;

use bytes::{Buf, BufMut};

use super::inode::INODES_PER_BLOCK;
use super::{BLOCK, BLOCK_BYTES, BlockNo, Run, is_sealed, seal};
use crate::error::intact;
use crate::{Error, Ino, Result};

pub const PRIMARY: BlockNo = BlockNo(0);
/// A copy whose geometry is current and whose counts are not. It is enough to read the files.
pub const BACKUP: BlockNo = BlockNo(1);
/// Never written. Zeroing it marks a batch as a deletion, which a full pool still admits.
pub const SPARE: BlockNo = BlockNo(2);
const FIRST_GROUP: u64 = 3;

const MAGIC: [u8; 8] = *b"HoldfsFS";
const VERSION: u32 = 1;
const MIN_BLOCKS: u64 = 256;
const MAX_BLOCKS: u64 = 1 << 48;
const MIN_GROUP_BLOCKS: u64 = 256;
pub const MAX_GROUP_BLOCKS: u64 = 16384;
/// One block in this many holds inodes.
pub const TABLE_SHARE: u64 = 32;

/// The number of a block group.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group(pub u64);

/// Where things lie. Each group is a header, an inode table and then data blocks. The last may be short.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub blocks: u64,
    pub group_blocks: u64,
}

impl Geometry {
    pub fn for_volume(size_bytes: u64) -> Result<Self> {
        let blocks = Self::blocks_of(size_bytes);
        if blocks < MIN_BLOCKS {
            return Err(Error::TooSmall { size_bytes, needed_bytes: MIN_BLOCKS * BLOCK });
        }
        let group_blocks = (1 << (blocks / 2).ilog2()).clamp(MIN_GROUP_BLOCKS, MAX_GROUP_BLOCKS);
        Ok(Self { blocks, group_blocks })
    }

    pub fn blocks_of(size_bytes: u64) -> u64 {
        (size_bytes / BLOCK).min(MAX_BLOCKS)
    }

    pub fn table_blocks(self) -> u64 {
        self.group_blocks / TABLE_SHARE
    }

    pub fn group_inodes(self) -> u64 {
        self.table_blocks() * INODES_PER_BLOCK
    }

    /// The groups that have at least one data block.
    pub fn groups(self) -> u64 {
        (self.blocks - FIRST_GROUP - 1 - self.table_blocks()).div_ceil(self.group_blocks)
    }

    pub fn header(self, group: Group) -> BlockNo {
        BlockNo(FIRST_GROUP + group.0 * self.group_blocks)
    }

    /// The data blocks of a group, counted from its header.
    pub fn data_bits(self, group: Group) -> Range<u64> {
        1 + self.table_blocks()..self.group_blocks.min(self.blocks - self.header(group).0)
    }

    /// The data blocks in the first `groups` groups, of which there is at least one.
    pub fn data_blocks(self, groups: u64) -> u64 {
        let last = self.data_bits(Group(groups - 1));
        (groups - 1) * (self.group_blocks - last.start) + (last.end - last.start)
    }

    pub fn ino(self, group: Group, bit: u64) -> Ino {
        Ino(1 + group.0 * self.group_inodes() + bit)
    }

    /// The block that holds an inode, and its slot there.
    pub fn inode_place(self, group: Group, bit: u64) -> (BlockNo, usize) {
        (self.header(group).plus(1 + bit / INODES_PER_BLOCK), (bit % INODES_PER_BLOCK) as usize)
    }
}

/// Where the search for a free block or inode goes on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cursor {
    pub group: Group,
    pub bit: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Superblock {
    pub seed: u64,
    pub geometry: Geometry,
    /// Groups are opened in order as they are needed. The rest hold nothing and are never read.
    pub open_groups: u64,
    pub used_blocks: u64,
    pub used_inodes: u64,
    /// Inodes with blocks still to be freed.
    pub orphans: u64,
    pub next_block: Cursor,
    pub next_inode: Cursor,
    /// Until a repair has ended, names may lead to inodes that are free, so nothing else may write.
    pub is_being_repaired: bool,
}

impl Superblock {
    pub fn new(geometry: Geometry, seed: u64) -> Self {
        let start = Cursor { group: Group(0), bit: 0 };
        let (next_block, next_inode) = (start, start);
        Self {
            seed,
            geometry,
            open_groups: 0,
            used_blocks: 0,
            used_inodes: 0,
            orphans: 0,
            next_block,
            next_inode,
            is_being_repaired: false,
        }
    }

    pub fn free_blocks(&self) -> u64 {
        self.geometry.data_blocks(self.geometry.groups()).saturating_sub(self.used_blocks)
    }

    pub fn inodes(&self) -> u64 {
        self.geometry.groups() * self.geometry.group_inodes()
    }

    /// The group and first bit of a run, if it lies wholly among the data blocks of one open group.
    pub fn locate(&self, run: Run) -> Option<(Group, u64)> {
        let index = run.start.0.checked_sub(FIRST_GROUP)?;
        let (group, bit) = (Group(index / self.geometry.group_blocks), index % self.geometry.group_blocks);
        let data = (group.0 < self.open_groups).then(|| self.geometry.data_bits(group))?;
        (data.contains(&bit) && (1..=data.end - bit).contains(&run.blocks)).then_some((group, bit))
    }

    /// The group and bit of an inode, if it lies in an open group.
    pub fn locate_inode(&self, ino: Ino) -> Option<(Group, u64)> {
        let (index, each) = (ino.0.checked_sub(1)?, self.geometry.group_inodes());
        (index / each < self.open_groups).then_some((Group(index / each), index % each))
    }

    pub fn encode(&self, at: BlockNo) -> Vec<u8> {
        let mut block = Vec::with_capacity(BLOCK_BYTES);
        block.put_slice(&MAGIC);
        block.put_u32_le(VERSION);
        block.put_u32_le(self.geometry.group_blocks as u32);
        for field in [self.seed, self.geometry.blocks, self.open_groups, self.used_blocks, self.used_inodes] {
            block.put_u64_le(field);
        }
        block.put_u64_le(self.orphans);
        for cursor in [self.next_block, self.next_inode] {
            block.put_u64_le(cursor.group.0);
            block.put_u64_le(cursor.bit);
        }
        block.put_u8(self.is_being_repaired.into());
        block.resize(BLOCK_BYTES, 0);
        seal(&mut block, at, 0);
        block
    }

    pub fn decode(block: &[u8], at: BlockNo) -> Result<Self> {
        let mut rest = block.strip_prefix(&MAGIC).ok_or(Error::NotFormatted)?;
        intact!(is_sealed(block, at, 0), "the superblock fails its checksum");
        let version = rest.get_u32_le();
        if version > VERSION {
            return Err(Error::NewerFormat(version));
        }
        let group_blocks = u64::from(rest.get_u32_le());
        let [seed, blocks, open_groups, used_blocks, used_inodes, orphans] = [(); 6].map(|()| rest.get_u64_le());
        let cursors = [(); 2].map(|()| Cursor { group: Group(rest.get_u64_le()), bit: rest.get_u64_le() });
        let geometry = Geometry { blocks, group_blocks };
        intact!(
            version == VERSION
                && group_blocks.is_power_of_two()
                && (MIN_GROUP_BLOCKS..=MAX_GROUP_BLOCKS).contains(&group_blocks)
                && (MIN_BLOCKS.max(group_blocks)..=MAX_BLOCKS).contains(&blocks)
                && (1..=geometry.groups()).contains(&open_groups)
                && used_blocks <= geometry.data_blocks(open_groups)
                && used_inodes <= open_groups * geometry.group_inodes()
                && orphans <= used_inodes
                && cursors.iter().all(|cursor| cursor.group.0 < open_groups && cursor.bit <= group_blocks),
            "the superblock holds impossible values"
        );
        let ([next_block, next_inode], is_being_repaired) = (cursors, rest.get_u8() != 0);
        Ok(Self {
            seed,
            geometry,
            open_groups,
            used_blocks,
            used_inodes,
            orphans,
            next_block,
            next_inode,
            is_being_repaired,
        })
    }
}
