//! The admission filter: it remembers roughly which blocks have been used lately, in two bytes each.
//!
//! A block that the host caches gains little from a second copy here, and making one costs more than a read. So such
//! a block is kept only once it has been seen twice.

use std::hash::BuildHasher;

use holdfast_format::ViewId;
use rustc_hash::FxBuildHasher;

/// A part of each block's hash, at the place that another part names.
pub(super) struct AdmissionFilter(Vec<u16>);

impl AdmissionFilter {
    pub fn new(blocks: usize) -> Self {
        Self(vec![0; blocks.max(1)])
    }

    /// Notes the block, and says whether it had been seen.
    pub fn note(&mut self, view: ViewId, block: u64) -> bool {
        let (hash, places) = (FxBuildHasher.hash_one((view, block)), self.0.len() as u64);
        let tag = (hash / places) as u16 | 1;
        std::mem::replace(&mut self.0[(hash % places) as usize], tag) == tag
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn most_of_a_small_set_is_known_again_and_little_of_a_large_one() {
        let known_again = |blocks: u64| {
            let mut filter = AdmissionFilter::new(16_384);
            let mut pass = || (0..blocks).filter(|&block| filter.note(ViewId(1), block)).count() as f64;
            [pass() / blocks as f64, pass() / blocks as f64]
        };
        let ([fresh, small], [_, large]) = (known_again(2048), known_again(262_144));
        assert!(fresh < 0.01 && small > 0.8 && large < 0.1, "{fresh} {small} {large}");
    }
}
