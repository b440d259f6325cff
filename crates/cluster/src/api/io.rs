//! The parts of requests to a volume.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    Read,
    Write,
    /// The only writer: refused while another is attached, and refuses others.
    Exclusive,
}

/// One part of an atomic batch. Later parts win where they overlap.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Edit {
    Write { offset: u64, data: Bytes },
    Zero { offset: u64, length: u64 },
}

/// A run of bytes that is all stored or all a hole.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub length: u64,
    pub hole: bool,
}
