//! The version and checksum around each record that is found by its place and not through a pointer.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use twox_hash::XxHash3_64;

use crate::{BLOCK, field};

/// The version of labels, stamps and log records, which are as they were in format 1.
const FIRST_FORMAT: u32 = 1;
/// The version of the root, and so of the pool.
pub const FORMAT_VERSION: u32 = 2;
const HEADER: usize = 20;

/// A format version in its low 16 bits, and in the others the flags of the features that a reader must know.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Version(pub u32);

impl std::fmt::Display for Version {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self.0 as u16, self.0 >> 16) {
            (version, 0) => write!(f, "{version}"),
            (version, features) => write!(f, "{version} with features {features:#x}"),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("no record is there")]
    Absent,
    #[error("the record is damaged")]
    Damaged,
    #[error("the record has format version {0}, which is newer than this program")]
    Newer(Version),
}

/// A field after the end of a record of version 1, where its first readers do not look. It may be absent.
#[derive(Serialize)]
pub(crate) struct Trailing<T>(pub T);

impl<'de, T: Deserialize<'de> + Default> Deserialize<'de> for Trailing<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(T::deserialize(deserializer).unwrap_or_default()))
    }
}

/// A record's bare bytes.
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("stored records have only types that postcard can write")
}

/// The inverse of [`encode`], for bytes whose checksum has been verified.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    postcard::from_bytes(bytes).map_err(|_| DecodeError::Damaged)
}

/// Wraps a record and pads it to whole blocks. Only a reader that knows `seed` accepts it.
pub(crate) fn seal(magic: [u8; 4], seed: u64, value: &impl Serialize) -> Vec<u8> {
    seal_as(FIRST_FORMAT, magic, seed, value)
}

pub(crate) fn seal_as(version: u32, magic: [u8; 4], seed: u64, value: &impl Serialize) -> Vec<u8> {
    let payload = encode(value);
    let mut out = Vec::with_capacity((HEADER + payload.len()).next_multiple_of(BLOCK));
    out.extend(magic);
    out.extend([0; 8]);
    out.extend(version.to_le_bytes());
    out.extend((payload.len() as u32).to_le_bytes());
    out.extend(payload);
    let sum = XxHash3_64::oneshot_with_seed(seed, &out[12..]);
    out[4..12].copy_from_slice(&sum.to_le_bytes());
    out.resize(out.len().next_multiple_of(BLOCK), 0);
    out
}

/// Reads the record at the start of `bytes`.
pub(crate) fn unseal<T: DeserializeOwned>(magic: [u8; 4], seed: u64, bytes: &[u8]) -> Result<T, DecodeError> {
    decode(open(FIRST_FORMAT, magic, seed, bytes)?.1)
}

/// Yields the version and the payload of the record at the start of `bytes`.
pub(crate) fn open(newest: u32, magic: [u8; 4], seed: u64, bytes: &[u8]) -> Result<(u32, &[u8]), DecodeError> {
    if bytes.len() < HEADER || bytes[..4] != magic {
        return Err(DecodeError::Absent);
    }
    let length = u32::from_le_bytes(field(bytes, 16)) as usize;
    let covered = bytes[12..].get(..length.saturating_add(8)).ok_or(DecodeError::Damaged)?;
    if XxHash3_64::oneshot_with_seed(seed, covered) != u64::from_le_bytes(field(bytes, 4)) {
        return Err(DecodeError::Damaged);
    }
    match u32::from_le_bytes(field(bytes, 12)) {
        0 => Err(DecodeError::Damaged),
        version if version <= newest => Ok((version, &covered[8..])),
        newer => Err(DecodeError::Newer(Version(newer))),
    }
}
