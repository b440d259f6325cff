//! The bytes that clients write. Every 16 of them name their write and their place, so a wrong read explains itself.

use bytes::Bytes;
use rand::{Rng, RngExt};

use crate::checker::BLOCK;

const CELL: u64 = 16;

fn cell(tag: u64) -> [u8; CELL as usize] {
    let noise = (tag ^ tag >> 29).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (u128::from(noise ^ noise >> 32) << 64 | u128::from(tag)).to_le_bytes()
}

/// What the write with this number, which is not zero, puts in a range.
pub fn bytes(write: u32, offset: u64, length: u64) -> Bytes {
    let mut data = Vec::with_capacity((length + 2 * CELL) as usize);
    for index in offset / CELL..(offset + length).div_ceil(CELL) {
        data.extend_from_slice(&cell(u64::from(write) << 32 | index));
    }
    data.drain(..(offset % CELL) as usize);
    data.truncate(length as usize);
    data.into()
}

/// The data of a write at `offset`, with all of its blocks or some turned to zeros. A few keep one byte at an end.
pub fn with_zero_blocks(data: &[u8], offset: u64, rng: &mut impl Rng) -> Bytes {
    let (mut data, is_all) = (data.to_vec(), rng.random_ratio(1, 3));
    let first_length = data.len().min((BLOCK - offset % BLOCK) as usize);
    let (first, rest) = data.split_at_mut(first_length);
    for block in [first].into_iter().chain(rest.chunks_mut(BLOCK as usize)) {
        let length = block.len();
        match if is_all { 0 } else { rng.random_range(0..8) } {
            0..4 => block.fill(0),
            4 => block[1..].fill(0),
            5 => block[..length - 1].fill(0),
            _ => {}
        }
    }
    data.into()
}

/// Whether some client's bytes are among these, at any offset. It finds any run of 1 KiB.
pub fn is_among(bytes: &[u8]) -> bool {
    let is_cell = |found: &[u8; CELL as usize]| {
        let tag = u128::from_le_bytes(*found) as u64;
        tag != 0 && cell(tag) == *found
    };
    let mut samples = bytes.chunks(512).map(|chunk| &chunk[..chunk.len().min(2 * CELL as usize)]);
    samples.any(|sample| sample.array_windows().any(is_cell))
}

/// Names what lies at or just after byte `at` of a block, given the block's bytes from `start` on.
pub fn describe(data: &[u8], start: usize, at: usize) -> String {
    let rest = &data[at - start..];
    if rest.iter().take(CELL as usize).all(|&byte| byte == 0) {
        return "zeros".to_owned();
    }
    let aligned = rest.get(at.next_multiple_of(CELL as usize) - at..).unwrap_or_default();
    match aligned.first_chunk().map(|bytes| (u128::from_le_bytes(*bytes) as u64, bytes)) {
        Some((tag, bytes)) if cell(tag) == *bytes => {
            format!("write {}'s data for block {}", tag >> 32, u64::from(tag as u32) * CELL / BLOCK)
        }
        _ => format!("the bytes {:02x?}", &rest[..rest.len().min(8)]),
    }
}
