//! The first block of each band, which names the owner and checksum of the others.

use twox_hash::XxHash3_64;

use crate::{BLOCK, Checksum, DecodeError, Key, field};

const MAGIC: [u8; 4] = *b"HFsm";
const HEADER: usize = 16;
const ENTRY: usize = 1 + Key::BYTES + 8;

/// The most data blocks in a band, its summary included.
pub const BAND_BLOCKS: usize = (BLOCK - HEADER) / ENTRY + 1;

/// How to find out whether a block is still in use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    /// User data under this key.
    Data(Key),
    /// A map page whose least key is this.
    Page(Key),
    /// A part of the journal or the manifest.
    Blob,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Summary {
    /// The band's height.
    pub rows: u16,
    /// The blocks after the summary, column by column. The rest of the band is zeros.
    pub blocks: Vec<(Owner, Checksum)>,
}

impl Summary {
    /// Encodes it for one row of the segment with this nonce, and nowhere else.
    pub fn encode(&self, nonce: u64, row: u32) -> Vec<u8> {
        assert!(self.blocks.len() < BAND_BLOCKS);
        let mut out = Vec::with_capacity(BLOCK);
        out.extend(MAGIC);
        out.extend([0; 8]);
        out.extend(self.rows.to_le_bytes());
        out.extend((self.blocks.len() as u16).to_le_bytes());
        for &(owner, checksum) in &self.blocks {
            let (kind, key) = match owner {
                Owner::Data(key) => (0, key),
                Owner::Page(key) => (1, key),
                Owner::Blob => (2, Key::MIN),
            };
            out.push(kind);
            out.extend_from_slice(&key.to_bytes());
            out.extend_from_slice(&checksum.0.to_le_bytes());
        }
        out.resize(BLOCK, 0);
        let sum = own_checksum(&out, nonce, row);
        out[4..12].copy_from_slice(&sum);
        out
    }

    pub fn decode(bytes: &[u8], nonce: u64, row: u32) -> Result<Self, DecodeError> {
        if bytes.len() != BLOCK || bytes[..4] != MAGIC || bytes[4..12] != own_checksum(bytes, nonce, row) {
            return Err(DecodeError::Damaged);
        }
        let rows = u16::from_le_bytes(field(bytes, 12));
        let count = usize::from(u16::from_le_bytes(field(bytes, 14)));
        if rows == 0 || usize::from(rows) > BAND_BLOCKS || count >= BAND_BLOCKS {
            return Err(DecodeError::Damaged);
        }
        let blocks = bytes[HEADER..].chunks_exact(ENTRY).take(count).map(|entry| {
            let key = Key::from_bytes(field(entry, 1));
            let owner = match entry[0] {
                0 => Owner::Data(key),
                1 => Owner::Page(key),
                2 => Owner::Blob,
                _ => return Err(DecodeError::Damaged),
            };
            Ok((owner, Checksum(u64::from_le_bytes(field(entry, 1 + Key::BYTES)))))
        });
        Ok(Self { rows, blocks: blocks.collect::<Result<_, _>>()? })
    }
}

fn own_checksum(block: &[u8], nonce: u64, row: u32) -> [u8; 8] {
    XxHash3_64::oneshot_with_seed(nonce.wrapping_add(u64::from(row)), &block[12..]).to_le_bytes()
}
