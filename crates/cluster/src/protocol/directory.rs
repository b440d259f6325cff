//! Volumes and snapshots by name and by id, as the other actors see them.

use std::collections::BTreeMap;

use holdfast_format::{Catalog, FamilyId, LayerId, ViewId};
use rustc_hash::FxHashMap;

use crate::api::{SnapshotId, SnapshotStatus, Timestamp, VolumeStatus};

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
    /// A volume has neither of these.
    pub identity: Option<SnapshotId>,
    pub created: Option<Timestamp>,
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
                let identity = catalog.identities.get(&view.id);
                Listing {
                    name,
                    id: view.id,
                    family: view.family,
                    layer: view.layer,
                    size_bytes: view.size_bytes,
                    is_snapshot,
                    is_thick: !is_snapshot && !volume.thin,
                    is_alone: false,
                    identity: identity.map(|it| SnapshotId(it.id)),
                    created: identity.and_then(|it| Timestamp::from_unix_seconds(it.created?)),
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

    /// The volumes as `status` lists them, but for their clients. `used_bytes` takes a volume's name.
    pub fn volumes(&self, used_bytes: impl Fn(&str) -> Option<u64>) -> Vec<VolumeStatus> {
        let (mut snapshots, heads): (Vec<_>, Vec<_>) = self.iter().partition(|listing| listing.is_snapshot);
        let status = |head: &Listing| VolumeStatus {
            name: head.name.clone(),
            size_bytes: head.size_bytes,
            thin: !head.is_thick,
            used_bytes: used_bytes(&head.name).unwrap_or(0),
            ..VolumeStatus::default()
        };
        let mut volumes: BTreeMap<&str, _> = heads.into_iter().map(|head| (&*head.name, status(head))).collect();
        snapshots.sort_by_key(|snapshot| snapshot.id);
        for Listing { name, identity, created, .. } in snapshots {
            if let Some((volume, name)) = name.split_once('@')
                && let Some(volume) = volumes.get_mut(volume)
            {
                volume.snapshots.push(name.to_owned());
                volume.snapshot_details.push(SnapshotStatus {
                    name: name.to_owned(),
                    id: *identity,
                    created: *created,
                });
            }
        }
        volumes.into_values().collect()
    }
}
