//! Volumes and snapshots by name and by id, as the other actors see them.

use holdfast_format::{Catalog, FamilyId, LayerId, ViewId};
use rustc_hash::FxHashMap;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Listing {
    /// `VOL` or `VOL@SNAP`.
    pub name: String,
    pub id: ViewId,
    pub family: FamilyId,
    pub layer: LayerId,
    pub size_bytes: u64,
    pub is_snapshot: bool,
    /// A volume that reserves its size.
    pub is_thick: bool,
    /// No other volume or snapshot can share its blocks.
    pub is_alone: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Directory {
    /// In order of name.
    listings: Vec<Listing>,
    by_id: FxHashMap<ViewId, usize>,
}

impl Directory {
    pub fn of(catalog: &Catalog) -> Self {
        let mut listings = Vec::new();
        let mut family_sizes: FxHashMap<FamilyId, usize> = FxHashMap::default();
        for (name, volume) in &catalog.volumes {
            *family_sizes.entry(volume.head.family).or_default() += 1 + volume.snapshots.len();
            let snapshots = volume.snapshots.iter().map(|(snapshot, view)| (format!("{name}@{snapshot}"), view, true));
            listings.extend(snapshots.chain([(name.clone(), &volume.head, false)]).map(|(name, view, is_snapshot)| {
                Listing {
                    name,
                    id: view.id,
                    family: view.family,
                    layer: view.layer,
                    size_bytes: view.size_bytes,
                    is_snapshot,
                    is_thick: !is_snapshot && !volume.thin,
                    is_alone: false,
                }
            }));
        }
        listings.iter_mut().for_each(|listing| listing.is_alone = family_sizes[&listing.family] == 1);
        listings.sort_by(|a, b| a.name.cmp(&b.name));
        Self { by_id: listings.iter().enumerate().map(|(index, listing)| (listing.id, index)).collect(), listings }
    }

    pub fn get(&self, id: ViewId) -> Option<&Listing> {
        self.by_id.get(&id).map(|&index| &self.listings[index])
    }

    pub fn named(&self, name: &str) -> Option<&Listing> {
        self.listings
            .binary_search_by(|listing| listing.name.as_str().cmp(name))
            .ok()
            .map(|index| &self.listings[index])
    }

    pub fn iter(&self) -> impl Iterator<Item = &Listing> {
        self.listings.iter()
    }
}
