//! Sets of layers, kept as ranges so that they can be made coarser to fit a given room.

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

use crate::LayerId;

/// Ranges with both ends included, in order and apart from one another.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct LayerSet(SmallVec<[(u64, u64); 2]>);

impl LayerSet {
    /// Every layer. It is the only kind of set with the id 0, which no layer has.
    pub fn all() -> Self {
        Self(smallvec![(0, u64::MAX)])
    }

    pub fn is_all(&self) -> bool {
        self.0.first().is_some_and(|&(first, _)| first == 0)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, layer: LayerId) -> bool {
        self.overlaps((layer.0, layer.0))
    }

    pub fn has_any_up_to(&self, layer: LayerId) -> bool {
        self.overlaps((0, layer.0))
    }

    pub fn intersects(&self, other: &Self) -> bool {
        other.0.iter().any(|&range| self.overlaps(range))
    }

    fn overlaps(&self, (first, last): (u64, u64)) -> bool {
        self.0.get(self.0.partition_point(|range| range.1 < first)).is_some_and(|range| range.0 <= last)
    }

    pub fn union<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Self {
        Self::of_ranges(sets.into_iter().flat_map(|set| set.0.iter().copied()).collect())
    }

    fn of_ranges(mut ranges: SmallVec<[(u64, u64); 2]>) -> Self {
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let is_joined = next.0 <= kept.1.saturating_add(1);
            if is_joined {
                kept.1 = kept.1.max(next.1);
            }
            is_joined
        });
        ranges.shrink_to_fit();
        Self(ranges)
    }

    /// A set of at most so many ranges that holds this one. The narrowest gaps are filled.
    pub fn coarsened(mut self, most_ranges: usize) -> Self {
        let mut gaps: Vec<usize> = (1..self.0.len()).collect();
        gaps.sort_by_key(|&index| self.0[index].0 - self.0[index - 1].1);
        for &index in &gaps[..self.0.len().saturating_sub(most_ranges.max(1))] {
            self.0[index - 1].1 = self.0[index].0;
        }
        Self::of_ranges(self.0)
    }

    pub(crate) fn is_sane(&self) -> bool {
        self.0.iter().all(|range| range.0 <= range.1) && self.0.is_sorted_by(|a, b| a.1 < b.0)
    }
}

impl FromIterator<LayerId> for LayerSet {
    fn from_iter<I: IntoIterator<Item = LayerId>>(layers: I) -> Self {
        let mut ranges = SmallVec::new();
        for LayerId(layer) in layers {
            // A page has long stretches of a few layers.
            if !ranges.iter().rev().take(4).any(|&range| range == (layer, layer)) {
                ranges.push((layer, layer));
            }
        }
        Self::of_ranges(ranges)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(layers: &[u64]) -> LayerSet {
        layers.iter().copied().map(LayerId).collect()
    }

    #[test]
    fn a_coarser_set_loses_no_layer_and_keeps_its_widest_gaps() {
        let coarse = set(&[90, 2, 4, 50, 7, 2, 52]).coarsened(3);
        assert_eq!(coarse.0[..], [(2, 7), (50, 52), (90, 90)]);
        assert!(coarse.intersects(&set(&[1, 51])) && !coarse.intersects(&set(&[1, 8, 49, 91])));
        assert!(!coarse.is_all() && LayerSet::union([&coarse, &LayerSet::all()]).is_all());
    }
}
