//! A group's header: three bitmaps in one block.

use std::ops::Range;

use super::inode::INODES_PER_BLOCK;
use super::superblock::{MAX_GROUP_BLOCKS, TABLE_SHARE};
use super::{BLOCK_BYTES, PAYLOAD_BYTES};

/// Tells a header with nothing in use from one that has been wiped.
const MAGIC: [u8; 8] = *b"HoldfsGR";
const BLOCKS_BYTES: usize = MAX_GROUP_BLOCKS as usize / 8;
const INODES_BYTES: usize = (MAX_GROUP_BLOCKS / TABLE_SHARE * INODES_PER_BLOCK) as usize / 8;
const _: () = assert!(MAGIC.len() + BLOCKS_BYTES + 2 * INODES_BYTES <= PAYLOAD_BYTES);

pub fn empty_header() -> Vec<u8> {
    let mut header = vec![0; BLOCK_BYTES];
    header[..MAGIC.len()].copy_from_slice(&MAGIC);
    header
}

pub fn is_header(block: &[u8]) -> bool {
    block.starts_with(&MAGIC)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bitmap {
    Blocks,
    Inodes,
    Orphans,
}

impl Bitmap {
    fn bytes(self) -> Range<usize> {
        let (start, length) = match self {
            Self::Blocks => (0, BLOCKS_BYTES),
            Self::Inodes => (BLOCKS_BYTES, INODES_BYTES),
            Self::Orphans => (BLOCKS_BYTES + INODES_BYTES, INODES_BYTES),
        };
        MAGIC.len() + start..MAGIC.len() + start + length
    }

    pub fn of(self, header: &[u8]) -> &[u8] {
        &header[self.bytes()]
    }

    pub fn get(self, header: &[u8], bit: u64) -> bool {
        self.of(header)[bit as usize / 8] >> (bit % 8) & 1 == 1
    }

    /// The first of `bits` that has the value.
    pub fn find(self, header: &[u8], bits: Range<u64>, value: bool) -> Option<u64> {
        let (words, _) = self.of(header).as_chunks::<8>();
        let mut bit = bits.start;
        while bit < bits.end {
            let word = u64::from_le_bytes(words[bit as usize / 64]);
            let matches = (if value { word } else { !word }) >> (bit % 64);
            if matches != 0 {
                return Some(bit + u64::from(matches.trailing_zeros())).filter(|&found| found < bits.end);
            }
            bit = (bit + 1).next_multiple_of(64);
        }
        None
    }

    /// Gives all of `bits` the value. If one has it already, changes nothing and yields false.
    #[must_use]
    pub fn flip(self, header: &mut [u8], bits: Range<u64>, value: bool) -> bool {
        if self.find(header, bits.clone(), value).is_some() {
            return false;
        }
        let bytes = &mut header[self.bytes()];
        for bit in bits {
            bytes[bit as usize / 8] ^= 1 << (bit % 8);
        }
        true
    }
}
