//! The tree of layers: which entry of a block a view reads, and which entries nobody reads.
//!
//! A *group* is all the entries of one block of one family, in order of layer.

use std::collections::BTreeMap;
use std::ops::{AddAssign, Sub, SubAssign};

pub(super) use holdfast_format::Entry;
use holdfast_format::{Catalog, Digest, FamilyId, Layer, LayerId, Value, View, ViewId};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub(super) type Group = SmallVec<[Entry; 4]>;

/// What some blocks come to in a view's count of data and in its digest, or a change to that.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) struct Content {
    pub blocks: i64,
    pub terms: u64,
}

impl Content {
    pub fn of(entry: Option<Entry>) -> Self {
        entry.map_or(Self::default(), |(key, value)| Self {
            blocks: i64::from(value != Value::ZERO),
            terms: Digest::term_of(key.block(), value),
        })
    }

    pub fn add_to(self, view: &mut View) {
        view.mapped_blocks = view.mapped_blocks.checked_add_signed(self.blocks).expect("a block is unmapped once");
        view.digest.add(self.terms);
    }
}

impl AddAssign for Content {
    fn add_assign(&mut self, other: Self) {
        (self.blocks, self.terms) = (self.blocks + other.blocks, self.terms.wrapping_add(other.terms));
    }
}

impl Sub for Content {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { blocks: self.blocks - other.blocks, terms: self.terms.wrapping_sub(other.terms) }
    }
}

/// Sums over some views, which tell whether those are one snapshot, or all of one volume.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Readers {
    pub views: i64,
    /// The ids of those that are snapshots.
    snapshots: i64,
    /// The index of each one's volume, and its square.
    volumes: i64,
    squares: i64,
}

impl Readers {
    /// The indices of their volumes are all the same exactly when their variance is zero.
    pub fn are_of_one_volume(self) -> bool {
        self.views * self.squares == self.volumes * self.volumes
    }
}

impl AddAssign for Readers {
    fn add_assign(&mut self, other: Self) {
        (self.views, self.snapshots) = (self.views + other.views, self.snapshots + other.snapshots);
        (self.volumes, self.squares) = (self.volumes + other.volumes, self.squares + other.squares);
    }
}

impl SubAssign for Readers {
    fn sub_assign(&mut self, other: Self) {
        (self.views, self.snapshots) = (self.views - other.views, self.snapshots - other.snapshots);
        (self.volumes, self.squares) = (self.volumes - other.volumes, self.squares - other.squares);
    }
}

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

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct FamilySize {
    pub volumes: usize,
    pub views: usize,
}

#[derive(Debug, Default)]
pub(super) struct Lineage {
    /// For each layer, also the views at or below it.
    layers: FxHashMap<LayerId, (Span, Readers)>,
    /// The volumes, by the index that [`Readers`] gives them.
    heads: Vec<ViewId>,
    families: FxHashMap<FamilyId, FamilySize>,
}

pub(super) fn groups(entries: &[Entry]) -> impl Iterator<Item = &[Entry]> {
    entries.chunk_by(|a, b| (a.0.family(), a.0.block()) == (b.0.family(), b.0.block()))
}

/// Adds up each layer's own weights and those of its descendants.
pub(super) fn sums<T: Copy + Default + AddAssign>(
    layers: &BTreeMap<LayerId, Layer>,
    weights: impl IntoIterator<Item = (LayerId, T)>,
) -> FxHashMap<LayerId, T> {
    let mut sums: FxHashMap<LayerId, T> = layers.keys().map(|&id| (id, T::default())).collect();
    for (id, weight) in weights {
        *sums.entry(id).or_default() += weight;
    }
    for (id, parent) in layers.iter().rev().filter_map(|(id, layer)| Some((id, layer.parent?))) {
        let below = sums[id];
        *sums.entry(parent).or_default() += below;
    }
    sums
}

impl Lineage {
    pub fn new(catalog: &Catalog) -> Self {
        let (mut lineage, mut views) = (Self::default(), Vec::new());
        for (volume, index) in catalog.volumes.values().zip(0..) {
            let size = lineage.families.entry(volume.head.family).or_default();
            (size.volumes, size.views) = (size.volumes + 1, size.views + 1 + volume.snapshots.len());
            lineage.heads.push(volume.head.id);
            let head = Readers { views: 1, snapshots: 0, volumes: index, squares: index * index };
            views.push((volume.head.layer, head));
            views.extend(volume.snapshots.values().map(|it| (it.layer, Readers { snapshots: it.id.0 as i64, ..head })));
        }
        let layers = &catalog.layers;
        let (sizes, readers) = (sums(layers, layers.keys().map(|&id| (id, 1))), sums(layers, views));
        let mut next: FxHashMap<Option<LayerId>, u32> = FxHashMap::default();
        for (&id, layer) in layers {
            let (cursor, size) = (next.entry(layer.parent).or_default(), sizes[&id]);
            let first = std::mem::replace(cursor, *cursor + size);
            next.insert(Some(id), first + 1);
            lineage.layers.insert(id, (Span { first, size }, readers[&id]));
        }
        lineage
    }

    fn span(&self, layer: LayerId) -> Span {
        self.layers.get(&layer).map(|layer| layer.0).unwrap_or_default()
    }

    /// The views at or below a layer.
    pub fn below(&self, layer: LayerId) -> Readers {
        self.layers.get(&layer).map(|layer| layer.1).unwrap_or_default()
    }

    pub fn size_of(&self, family: FamilyId) -> FamilySize {
        self.families.get(&family).copied().unwrap_or_default()
    }

    /// Whether `layer` is `ancestor` or lies below it.
    pub fn descends(&self, layer: LayerId, ancestor: LayerId) -> bool {
        layer == ancestor || self.span(ancestor).contains(self.span(layer))
    }

    /// The entry that a view at `layer` reads.
    pub fn visible(&self, group: &[Entry], layer: LayerId) -> Option<usize> {
        group.iter().rposition(|(key, _)| self.descends(layer, key.layer()))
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

    /// What each entry adds to the contents of the views at or below its layer.
    pub fn content_changes(&self, group: &[Entry]) -> impl Iterator<Item = (LayerId, Content)> {
        let change = move |(&entry, hidden): (&Entry, Option<usize>)| {
            (entry.0.layer(), Content::of(Some(entry)) - Content::of(hidden.map(|index| group[index])))
        };
        group.iter().zip(self.hidden(group)).map(change)
    }

    /// The views in whose tallies a group's blocks of data count, once for each such block.
    pub fn owners(&self, group: &[Entry]) -> SmallVec<[ViewId; 4]> {
        let size = group.first().map(|entry| self.size_of(entry.0.family())).unwrap_or_default();
        let mut owners = SmallVec::new();
        if size.views < 2 {
            return owners;
        }
        for (entry, readers @ Readers { views, snapshots, volumes, .. }) in group.iter().zip(self.readers(group)) {
            if entry.1 == Value::ZERO || views == 0 {
                continue;
            }
            if views == 1 && snapshots > 0 {
                owners.push(ViewId(snapshots as u64));
            }
            if size.volumes > 1 && readers.are_of_one_volume() {
                owners.push(self.heads[(volumes / views) as usize]);
            }
        }
        owners
    }

    /// For each entry, the views that read it.
    pub fn readers(&self, group: &[Entry]) -> SmallVec<[Readers; 4]> {
        let below = |index: usize| self.below(group[index].0.layer());
        let mut readers: SmallVec<[Readers; 4]> = (0..group.len()).map(below).collect();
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
        let mut readers = self.readers(group).into_iter();
        group.retain(|_| readers.next().is_some_and(|readers| readers.views > 0));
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
    use holdfast_format::{Address, Checksum, Key, Pointer, SegmentId, VolumeRecord};

    use super::*;

    /// Layer 1 has children 2 and 3, and 2 has the child 4.
    fn lineage(views: &[u64]) -> Lineage {
        let layer =
            |parent: u64| Layer { family: FamilyId(0), parent: (parent > 0).then_some(LayerId(parent)), entries: 0 };
        let layers = [(1, 0), (2, 1), (3, 1), (4, 2)].map(|(id, parent)| (LayerId(id), layer(parent)));
        let volume = |&layer: &u64| {
            let (id, family) = (ViewId(10 + layer), FamilyId(0));
            let head = View {
                id,
                family,
                layer: LayerId(layer),
                size_bytes: 512,
                mapped_blocks: 0,
                digest: Digest::default(),
            };
            (layer.to_string(), VolumeRecord { thin: true, head, snapshots: BTreeMap::new() })
        };
        Lineage::new(&Catalog {
            layers: layers.into(),
            volumes: views.iter().map(volume).collect(),
            ..Catalog::default()
        })
    }

    /// A negative layer stands for zeros.
    fn group(layers: &[i64]) -> Group {
        let data = Value::new(Pointer { address: Address::new(SegmentId(0), 0, 0), checksum: Checksum(0) }, None);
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
