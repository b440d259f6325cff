//! The tree of layers: which entry of a block a view reads, and which entries nobody reads.
//!
//! A *group* is all the entries of one block of one family, in order of layer.

use std::collections::BTreeMap;

use holdfast_format::{Key, Layer, LayerId, Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub(super) type Entry = (Key, Value);
pub(super) type Group = SmallVec<[Entry; 4]>;
/// For each layer, a sum over the views at or below it.
pub(super) type Sums = FxHashMap<LayerId, i64>;

/// A layer and its descendants, as an interval of a depth-first numbering.
#[derive(Debug, Clone, Copy, Default)]
struct Span {
    first: u32,
    size: u32,
}

impl Span {
    fn contains(self, other: Self) -> bool {
        other.first.wrapping_sub(self.first) < self.size
    }
}

#[derive(Debug, Default)]
pub(super) struct Lineage {
    spans: FxHashMap<LayerId, Span>,
    /// How many views are at or below each layer.
    pub views: Sums,
}

pub(super) fn groups(entries: &[Entry]) -> impl Iterator<Item = &[Entry]> {
    entries.chunk_by(|a, b| (a.0.family(), a.0.block()) == (b.0.family(), b.0.block()))
}

/// Adds up each layer's own weights and those of its descendants.
pub(super) fn sums(layers: &BTreeMap<LayerId, Layer>, weights: impl IntoIterator<Item = (LayerId, i64)>) -> Sums {
    let mut sums: Sums = layers.keys().map(|&id| (id, 0)).collect();
    weights.into_iter().for_each(|(id, weight)| *sums.entry(id).or_default() += weight);
    for (id, parent) in layers.iter().rev().filter_map(|(id, layer)| Some((id, layer.parent?))) {
        let below = sums[id];
        *sums.entry(parent).or_default() += below;
    }
    sums
}

impl Lineage {
    /// Takes layers whose parents are among them and have smaller ids.
    pub fn new(layers: &BTreeMap<LayerId, Layer>, views: impl Iterator<Item = LayerId>) -> Self {
        let sizes = sums(layers, layers.keys().map(|&id| (id, 1)));
        let mut next: FxHashMap<Option<LayerId>, u32> = FxHashMap::default();
        let spans = layers.iter().map(|(&id, layer)| {
            let (cursor, size) = (next.entry(layer.parent).or_default(), sizes[&id] as u32);
            let first = std::mem::replace(cursor, *cursor + size);
            next.insert(Some(id), first + 1);
            (id, Span { first, size })
        });
        Self { spans: spans.collect(), views: sums(layers, views.map(|layer| (layer, 1))) }
    }

    fn span(&self, layer: LayerId) -> Span {
        self.spans.get(&layer).copied().unwrap_or_default()
    }

    /// The entry that a view at `layer` reads.
    pub fn visible(&self, group: &[Entry], layer: LayerId) -> Option<usize> {
        group.iter().rposition(|(key, _)| key.layer() == layer || self.span(key.layer()).contains(self.span(layer)))
    }

    /// For each entry, the one that it hides: that of its nearest ancestor in the group.
    pub fn hidden(&self, group: &[Entry]) -> SmallVec<[Option<usize>; 4]> {
        let mut order: SmallVec<[(Span, usize); 4]> =
            group.iter().map(|(key, _)| self.span(key.layer())).zip(0..).collect();
        order.sort_unstable_by_key(|(span, _)| span.first);
        let (mut hidden, mut path) = (SmallVec::from_elem(None, group.len()), SmallVec::<[(Span, usize); 4]>::new());
        for (span, index) in order {
            while path.last().is_some_and(|(above, _)| !above.contains(span)) {
                path.pop();
            }
            hidden[index] = path.last().map(|&(_, above)| above);
            path.push((span, index));
        }
        hidden
    }

    /// For each entry, the sum over the views that read it.
    pub fn readers(&self, group: &[Entry], sums: &Sums) -> SmallVec<[i64; 4]> {
        let below = |index: usize| sums.get(&group[index].0.layer()).copied().unwrap_or(0);
        let mut readers: SmallVec<[i64; 4]> = (0..group.len()).map(below).collect();
        if group.len() > 1 {
            for (index, above) in self.hidden(group).into_iter().enumerate() {
                if let Some(above) = above {
                    readers[above] -= below(index);
                }
            }
        }
        readers
    }

    /// Drops the entries that no view reads and, unless `keep_zeros`, the zeros that hide no data.
    pub fn prune(&self, group: &mut Group, keep_zeros: bool) {
        let mut readers = self.readers(group, &self.views).into_iter();
        group.retain(|_| readers.next().is_some_and(|readers| readers > 0));
        if !keep_zeros && group.iter().any(|&(_, value)| value == Value::ZERO) {
            let hides_data = |above: Option<usize>| above.is_some_and(|above| group[above].1 != Value::ZERO);
            let mut hides_data =
                self.hidden(group).into_iter().map(hides_data).collect::<SmallVec<[bool; 4]>>().into_iter();
            group.retain(|&mut (_, value)| hides_data.next() == Some(true) || value != Value::ZERO);
        }
    }
}

#[cfg(test)]
mod tests {
    use holdfast_format::{Address, Checksum, FamilyId, Pointer, SegmentId};

    use super::*;

    /// Layer 1 has children 2 and 3, and 2 has the child 4.
    fn lineage(views: &[u64]) -> Lineage {
        let layer =
            |parent: u64| Layer { family: FamilyId(0), parent: (parent > 0).then_some(LayerId(parent)), entries: 0 };
        let layers = [(1, 0), (2, 1), (3, 1), (4, 2)].map(|(id, parent)| (LayerId(id), layer(parent)));
        Lineage::new(&layers.into(), views.iter().map(|&layer| LayerId(layer)))
    }

    /// A negative layer stands for zeros.
    fn group(layers: &[i64]) -> Group {
        let data = Value::from(Pointer { address: Address::new(SegmentId(0), 0, 0), checksum: Checksum(0) });
        let key = |layer: i64| Key::new(FamilyId(0), 7, LayerId(layer.unsigned_abs()));
        layers.iter().map(|&layer| (key(layer), if layer < 0 { Value::ZERO } else { data })).collect()
    }

    #[test]
    fn a_view_reads_its_nearest_ancestor_and_no_sibling() {
        let visible = |layer| lineage(&[3, 4]).visible(&group(&[1, 2]), LayerId(layer));
        assert_eq!([visible(4), visible(3), visible(1)], [Some(1), Some(0), Some(0)]);
        assert_eq!(lineage(&[3, 4]).visible(&group(&[3]), LayerId(4)), None);
    }

    #[test]
    fn pruning_keeps_exactly_what_is_read() {
        let cases: [(&[u64], &[i64], &[i64]); 5] = [
            (&[3, 4], &[1, 2], &[1, 2]),
            (&[3, 4], &[1, 2, 3], &[2, 3]),
            (&[3, 4], &[1, -4], &[1, -4]),
            (&[4], &[1, 3, -4], &[]),
            (&[1, 4], &[1, 2, -4], &[1, -4]),
        ];
        for (views, before, after) in cases {
            let mut pruned = group(before);
            lineage(views).prune(&mut pruned, false);
            assert_eq!(pruned, group(after), "views {views:?}, entries {before:?}");
        }
    }
}
