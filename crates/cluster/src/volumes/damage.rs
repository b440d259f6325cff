//! What is lost of the manifest and the journal, in a pool that has been opened read-only to copy out the rest.

use std::collections::BTreeSet;
use std::ops::Range;

use holdfast_format::{FamilyId, Key};
use rangemap::RangeSet;

use super::losses::blocks_within;

#[derive(Default)]
pub(crate) struct Damage {
    lost: BTreeSet<&'static str>,
    /// The map may be out of date for these keys.
    untrusted: RangeSet<Key>,
}

impl Damage {
    pub fn add(&mut self, what: &'static str, untrusted: Option<Range<Key>>) {
        self.lost.insert(what);
        self.untrusted.extend(untrusted.filter(|keys| !keys.is_empty()));
    }

    pub fn is_any(&self) -> bool {
        !self.lost.is_empty()
    }

    /// The blocks of a family that must read as errors.
    pub(super) fn untrusted(&self, family: FamilyId) -> impl Iterator<Item = Range<u64>> {
        self.untrusted.iter().map(move |keys| blocks_within(family, keys)).filter(|blocks| !blocks.is_empty())
    }

    pub(super) fn covers_any(&self, family: FamilyId, blocks: &Range<u64>) -> bool {
        self.is_any() && self.untrusted(family).any(|it| it.start < blocks.end && blocks.start < it.end)
    }

    pub(super) fn problems(&self) -> impl Iterator<Item = String> {
        self.lost.iter().map(|what| format!("{what} cannot be read, so what depends on it is missing or gives errors"))
    }
}
