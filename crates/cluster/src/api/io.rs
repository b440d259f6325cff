//! The parts of requests to a volume.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    Read,
    /// As `Read`, with no need of a key. An encrypted volume's data can then only be read as it is stored.
    Stored,
    /// As `Read`, but it gives way to any change that somebody asks for. Only retention has to wait for it.
    Browse,
    Write,
    /// The only writer: refused while another is attached, and refuses others.
    Exclusive,
    /// The only writer of a replica that has begun to receive this snapshot. It must write in batches, in order of offset.
    Receive(super::SnapshotId),
}

impl Access {
    pub(crate) fn writes(self) -> bool {
        !matches!(self, Self::Read | Self::Stored | Self::Browse)
    }

    pub(crate) fn needs_key(self) -> bool {
        !matches!(self, Self::Stored | Self::Receive(_))
    }
}

/// One part of an atomic batch. Later parts win where they overlap.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Edit {
    Write {
        offset: u64,
        data: Bytes,
    },
    Zero {
        offset: u64,
        length: u64,
    },
    /// Whole blocks as another pool stores them, with their seals end to end. Only for an encrypted replica's receiver.
    Sealed {
        offset: u64,
        data: Bytes,
        seals: Bytes,
    },
}

impl Edit {
    /// How many bytes of data it has.
    pub fn data_bytes(&self) -> usize {
        match self {
            Self::Write { data, .. } | Self::Sealed { data, .. } => data.len(),
            Self::Zero { .. } => 0,
        }
    }
}

/// A run of bytes that is all stored or all a hole.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub length: u64,
    pub hole: bool,
}

/// A range in which two snapshots differ.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Difference {
    pub offset: u64,
    pub length: u64,
    /// The second snapshot reads zeros here.
    pub zero: bool,
}

impl Difference {
    /// Appends it to a list in order, as a part of the last range if it continues that.
    pub(crate) fn append_to(self, ranges: &mut Vec<Self>) {
        match ranges.last_mut() {
            Some(last) if last.offset + last.length == self.offset && last.zero == self.zero => {
                last.length += self.length;
            }
            _ => ranges.push(self),
        }
    }
}

/// The next part of a comparison. It may have no ranges although more follow.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiffPage {
    pub ranges: Vec<Difference>,
    /// How far the snapshots have been compared, out of the second one's size.
    pub done_bytes: u64,
    pub total_bytes: u64,
}

impl DiffPage {
    pub fn is_last(&self) -> bool {
        self.done_bytes == self.total_bytes
    }
}
