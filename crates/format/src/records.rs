//! The manifest's records: small values under ordered keys. The manifest is stored in pages of them, and the root has
//! those that differ from the pages.

use std::cmp::Ordering;
use std::ops::Range;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{BLOCK, DecodeError, decode, field, padded};

const MAGIC: [u8; 4] = *b"HFmf";
const HEADER: usize = 6;
/// The most that a record's key and length take.
const FRAME_BYTES: usize = 33;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RecordKind {
    Map,
    JournalTail,
    JournalBlock,
    Deferred,
    Trim,
    LostRange,
    Family,
    Keys,
    Layer,
    Volume,
    Snapshot,
    Tally,
    LostBlock,
    Pool,
    Retired,
    Unverified,
    Segment,
    SegmentUse,
    Recent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecordKey(pub RecordKind, pub [u64; 3]);

impl RecordKey {
    pub const MIN: Self = Self(RecordKind::Map, [0; 3]);
}

/// Records in key order. `None` says that one is gone.
pub type Changes = Vec<(RecordKey, Option<Bytes>)>;

#[derive(Debug, Clone, Default)]
pub struct Records {
    bytes: Vec<u8>,
    /// In key order, once [`Self::sort`] has followed the last [`Self::put`].
    values: Vec<(RecordKey, Range<u32>)>,
}

impl Records {
    pub(crate) fn put(&mut self, kind: RecordKind, id: [u64; 3], value: &impl Serialize) {
        let start = self.bytes.len();
        self.bytes = postcard::to_extend(value, std::mem::take(&mut self.bytes)).expect("postcard can write records");
        assert!(HEADER + FRAME_BYTES + self.bytes.len() - start <= BLOCK, "a record of {kind:?} fits in a page");
        self.values.push((RecordKey(kind, id), start as u32..self.bytes.len() as u32));
    }

    pub(crate) fn sort(&mut self) {
        self.values.sort_by_key(|value| value.0);
        assert!(self.values.is_sorted_by(|a, b| a.0 < b.0), "no two records have one key");
    }

    /// Fails unless its key is the greatest.
    fn push(&mut self, key: RecordKey, value: &[u8]) -> Result<(), DecodeError> {
        if self.values.last().is_some_and(|last| last.0 >= key) {
            return Err(DecodeError::Damaged);
        }
        self.values.push((key, self.bytes.len() as u32..(self.bytes.len() + value.len()) as u32));
        self.bytes.extend_from_slice(value);
        Ok(())
    }

    fn get(&self, index: usize) -> (RecordKey, &[u8]) {
        let (key, bytes) = &self.values[index];
        (*key, &self.bytes[bytes.start as usize..bytes.end as usize])
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// About what the records with these indices take in pages.
    pub fn bytes_of(&self, indices: Range<usize>) -> usize {
        self.values[indices].iter().map(|(_, bytes)| bytes.len() + 8).sum()
    }

    /// How many keys are less than `key`.
    pub fn rank(&self, key: RecordKey) -> usize {
        self.values.partition_point(|value| value.0 < key)
    }

    pub(crate) fn of_kind<T: DeserializeOwned>(&self, kind: RecordKind) -> Result<Vec<([u64; 3], T)>, DecodeError> {
        let records = (self.rank(RecordKey(kind, [0; 3]))..self.len()).map(|index| self.get(index));
        records.take_while(|(key, _)| key.0 == kind).map(|(key, bytes)| Ok((key.1, decode(bytes)?))).collect()
    }

    /// The records that make `old` into these.
    pub fn changes_from<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = (RecordKey, Option<&'a [u8]>)> {
        let (mut ours, mut theirs) = (0, 0);
        std::iter::from_fn(move || {
            loop {
                let order = match (self.values.get(ours), old.values.get(theirs)) {
                    (None, None) => return None,
                    (Some(new), Some(old)) => new.0.cmp(&old.0),
                    (Some(_), None) => Ordering::Less,
                    (None, Some(_)) => Ordering::Greater,
                };
                (ours, theirs) = (ours + usize::from(order.is_le()), theirs + usize::from(order.is_ge()));
                if order.is_gt() {
                    return Some((old.values[theirs - 1].0, None));
                }
                let (key, value) = self.get(ours - 1);
                if order.is_lt() || value != old.get(theirs - 1).1 {
                    return Some((key, Some(value)));
                }
            }
        })
    }

    /// Fails if the changes are out of order.
    pub fn with_changes(&self, changes: &Changes) -> Result<Self, DecodeError> {
        let (mut result, mut old) = (Self::default(), (0..self.len()).map(|index| self.get(index)).peekable());
        for (key, value) in changes {
            while let Some((key, value)) = old.next_if(|record| record.0 < *key) {
                result.push(key, value)?;
            }
            old.next_if(|record| record.0 == *key);
            if let Some(value) = value {
                result.push(*key, value)?;
            }
        }
        old.try_for_each(|(key, value)| result.push(key, value))?;
        Ok(result)
    }

    /// Lays the records with these indices out in pages that are about equally full. Yields each with its least key.
    pub fn pages(&self, mut indices: Range<usize>) -> Vec<(RecordKey, Bytes)> {
        let total = self.bytes_of(indices.clone());
        let (share, mut pages) = (total.div_ceil(total.div_ceil(BLOCK - BLOCK / 16).max(1)), Vec::new());
        while !indices.is_empty() {
            let (first, mut out, mut taken) = (indices.start, [&MAGIC[..], &[0, 0]].concat(), 0);
            while !indices.is_empty() && taken < share {
                let before = out.len();
                out = postcard::to_extend(&self.get(indices.start), out).expect("postcard can write records");
                if out.len() > BLOCK {
                    out.truncate(before);
                    break;
                }
                taken += self.bytes_of(indices.start..indices.start + 1);
                indices.start += 1;
            }
            out[4..HEADER].copy_from_slice(&((indices.start - first) as u16).to_le_bytes());
            pages.push((self.values[first].0, padded(out)));
        }
        pages
    }

    /// Adds the records of the next page, whose checksum has been verified.
    pub fn add_page(&mut self, page: &[u8]) -> Result<(), DecodeError> {
        if page.len() != BLOCK || page[..4] != MAGIC {
            return Err(DecodeError::Damaged);
        }
        let mut rest = &page[HEADER..];
        for _ in 0..u16::from_le_bytes(field(page, 4)) {
            let (key, value): (RecordKey, &[u8]);
            ((key, value), rest) = postcard::take_from_bytes(rest).map_err(|_| DecodeError::Damaged)?;
            self.push(key, value)?;
        }
        Ok(())
    }
}
