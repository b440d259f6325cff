//! Where in the map to look for the blocks that some views do not share with the others.
//!
//! Two views read different entries for a block only if it has an entry in a layer on the path between them. So one
//! other view, a *witness*, rules out every block that has none on the path to it. Any witness will do, and the one with
//! the fewest entries on that path costs the least.

use holdfast_format::{Catalog, FamilyId, LayerId, LayerSet, ViewId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::lineage::sums;

/// A view that is reached from some layers without passing another.
pub(super) struct Neighbour {
    pub view: ViewId,
    pub volume: ViewId,
    layer: LayerId,
    /// The entries on the way.
    cost: u64,
}

/// The layers on the paths between any two of these.
pub(super) fn paths_between(catalog: &Catalog, ends: &[LayerId]) -> LayerSet {
    let below = sums(&catalog.layers, ends.iter().map(|&end| (end, 1)));
    catalog.layers.keys().copied().filter(|layer| (1..ends.len()).contains(&below[layer])).collect()
}

pub(super) fn neighbours(catalog: &Catalog, family: FamilyId, from: &[LayerId]) -> Vec<Neighbour> {
    let volumes = catalog.volumes.values().filter(|volume| volume.head.family == family);
    let named: FxHashMap<LayerId, (ViewId, ViewId)> =
        volumes.flat_map(|volume| volume.views().map(|view| (view.layer, (view.id, volume.head.id)))).collect();
    // `None` stands for the empty map, from which the layers that have no parent descend.
    let mut edges: FxHashMap<Option<LayerId>, Vec<(Option<LayerId>, u64)>> = FxHashMap::default();
    for (&id, layer) in catalog.layers.iter().filter(|(_, layer)| layer.family == family) {
        edges.entry(Some(id)).or_default().push((layer.parent, layer.entries));
        edges.entry(layer.parent).or_default().push((Some(id), layer.entries));
    }
    let mut open: Vec<(Option<LayerId>, u64)> = from.iter().map(|&layer| (Some(layer), 0)).collect();
    let (mut seen, mut found): (FxHashSet<_>, _) = (open.iter().map(|start| start.0).collect(), Vec::new());
    while let Some((here, cost)) = open.pop() {
        for &(next, entries) in edges.get(&here).into_iter().flatten().filter(|edge| seen.insert(edge.0)) {
            match next.and_then(|layer| Some((layer, *named.get(&layer)?))) {
                Some((layer, (view, volume))) => found.push(Neighbour { view, volume, layer, cost: cost + entries }),
                None => open.push((next, cost + entries)),
            }
        }
    }
    found
}

/// Any block that only the views at these layers read has an entry in one of the layers that this yields.
pub(super) fn distinguishing(catalog: &Catalog, family: FamilyId, views: &[LayerId]) -> LayerSet {
    paths_to_witness(catalog, views, &neighbours(catalog, family, views))
}

/// As [`distinguishing`], given the neighbours of those views.
pub(super) fn paths_to_witness(catalog: &Catalog, views: &[LayerId], neighbours: &[Neighbour]) -> LayerSet {
    match neighbours.iter().min_by_key(|witness| witness.cost) {
        Some(witness) => paths_between(catalog, &[views, &[witness.layer]].concat()),
        None => LayerSet::all(),
    }
}
