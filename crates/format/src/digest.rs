//! A sum over everything that a view reads, by which two pools compare a snapshot without reading it.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use crate::{Checksum, Value, ZEROS, checksum};

static OF_ZEROS: LazyLock<Checksum> = LazyLock::new(|| checksum(&ZEROS));

/// It follows each write, so it owes nothing to the search that finds what an increment holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Digest {
    /// The terms of all blocks, modulo 2^64.
    #[serde(with = "postcard::fixint::le")]
    pub sum: u64,
    /// The sum is off by an amount that is not known yet. Views with the same number here are off by the same amount.
    pub unknown: Option<u64>,
}

impl Digest {
    /// What a block adds. Zeros add nothing, whether they are stored or a hole.
    pub fn term(block: u64, contents: Checksum) -> u64 {
        if contents == *OF_ZEROS { 0 } else { checksum([block, contents.0].map(u64::to_le_bytes).as_flattened()).0 }
    }

    pub fn term_of(block: u64, value: Value) -> u64 {
        match value.seal() {
            _ if value == Value::ZERO => 0,
            // A block is of no use without its seal, so that counts as a part of it.
            Some(seal) => Self::term(block, Checksum(value.0.checksum.0 ^ checksum(&seal.0).0)),
            None => Self::term(block, value.0.checksum),
        }
    }

    pub fn add(&mut self, terms: u64) {
        self.sum = self.sum.wrapping_add(terms);
    }
}
