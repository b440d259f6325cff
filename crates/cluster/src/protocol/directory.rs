//! Volumes and snapshots by name and by id, as the other actors see them.

use std::collections::BTreeMap;

use holdfast_format::{
    BLOCK_BYTES, Catalog, FamilyId, KeyId, Keys, LayerId, Partial, Replica, Replication, Tags, ViewId,
};
use rustc_hash::FxHashMap;

use crate::api::{
    Error, Peer, PoolId, Receiving, ReplicaStatus, Result, SnapshotId, SnapshotStatus, Timestamp, VolumeId,
    VolumeStatus,
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Listing {
    /// `VOL` or `VOL@SNAP`.
    pub name: String,
    pub id: ViewId,
    /// Its own id, or that of a snapshot's volume.
    pub volume: ViewId,
    pub family: FamilyId,
    pub layer: LayerId,
    pub size_bytes: u64,
    pub is_snapshot: bool,
    /// A volume that reserves its size.
    pub is_thick: bool,
    /// No other volume or snapshot can share its blocks.
    pub is_alone: bool,
    /// Its family's, if that is encrypted.
    pub key: Option<KeyId>,
    /// A volume has neither of these.
    pub identity: Option<SnapshotId>,
    pub created: Option<Timestamp>,
}

impl Listing {
    /// The part after the `@`.
    fn snapshot_name(&self) -> String {
        self.name.rsplit('@').next().unwrap_or_default().to_owned()
    }
}

impl Receiving {
    pub(crate) fn of(partial: &Partial, total_bytes: u64) -> Self {
        let (id, base) = (SnapshotId(partial.identity.id), partial.base.map(SnapshotId));
        let done_bytes = total_bytes.min(partial.done_blocks * BLOCK_BYTES);
        Self { snapshot: partial.name.clone(), id, base, done_bytes, total_bytes }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Directory {
    /// In order of name.
    listings: Vec<Listing>,
    by_id: FxHashMap<ViewId, usize>,
    /// Each volume's newest snapshot.
    newest: FxHashMap<ViewId, ViewId>,
    tags: BTreeMap<ViewId, Tags>,
    replication: BTreeMap<ViewId, Replication>,
    keys: BTreeMap<FamilyId, Keys>,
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
                    volume: volume.head.id,
                    family: view.family,
                    layer: view.layer,
                    size_bytes: view.size_bytes,
                    is_snapshot,
                    is_thick: !is_snapshot && !volume.thin,
                    is_alone: false,
                    key: catalog.keys.get(&view.family).map(|keys| keys.id),
                    identity: identity.map(|it| SnapshotId(it.id)),
                    created: identity.and_then(|it| Timestamp::from_unix_seconds(it.created?)),
                }
            }));
        }
        listings.iter_mut().for_each(|listing| listing.is_alone = family_sizes[&listing.family] == 1);
        listings.sort_by(|a, b| a.name.cmp(&b.name));
        Self {
            by_id: listings.iter().enumerate().map(|(index, listing)| (listing.id, index)).collect(),
            listings,
            newest: catalog.volumes.values().filter_map(|it| Some((it.head.id, it.newest()?.1.id))).collect(),
            tags: catalog.tags.clone(),
            replication: catalog.replication.clone(),
            keys: catalog.keys.clone(),
        }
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

    pub fn find(&self, name: &str) -> Result<&Listing> {
        self.named(name).ok_or_else(|| Error::not_found(name))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Listing> {
        self.listings.iter()
    }

    pub fn keys(&self, family: FamilyId) -> Option<&Keys> {
        self.keys.get(&family)
    }

    pub fn newest(&self, volume: ViewId) -> Option<&Listing> {
        self.get(*self.newest.get(&volume)?)
    }

    pub fn replica(&self, volume: ViewId) -> Option<&Replica> {
        self.replication.get(&volume)?.replica.as_ref()
    }

    pub fn is_receiving(&self, volume: ViewId, snapshot: SnapshotId) -> bool {
        self.replica(volume).and_then(|it| it.partial.as_ref()).is_some_and(|it| it.identity.id == snapshot.0)
    }

    /// The holds that people have put on a snapshot.
    pub fn tags(&self, snapshot: ViewId) -> impl Iterator<Item = &String> {
        self.tags.get(&snapshot).into_iter().flat_map(|tags| &tags.holds)
    }

    /// See [`SnapshotStatus::holds`].
    pub fn holds(&self, snapshot: &Listing) -> Vec<String> {
        let mut holds: Vec<String> = self.tags(snapshot.id).cloned().collect();
        if let Some(Replication { replica, copies }) = self.replication.get(&snapshot.volume) {
            let holders = copies.iter().filter(|copy| copy.holds(snapshot.id));
            holds.extend(holders.map(|copy| format!("replica {}/{}", copy.pool_name, copy.name)));
            if replica.is_some() && self.newest.get(&snapshot.volume) == Some(&snapshot.id) {
                holds.push("replica".to_owned());
            }
        }
        holds
    }

    /// The replicas here and elsewhere, when the clock says so many seconds since 1970.
    pub fn replicas(&self, now: u64) -> Vec<ReplicaStatus> {
        let mut all = Vec::new();
        for (&id, Replication { replica, copies }) in &self.replication {
            let Some(volume) = self.get(id) else { continue };
            let status = |target, newest: Option<&Listing>, partial| {
                let (snapshot, created) = (newest.map(Listing::snapshot_name), newest.and_then(|it| it.created));
                let age_seconds = created.map(|created| now.saturating_sub(created.unix_seconds()));
                ReplicaStatus { volume: volume.name.clone(), target, snapshot, created, age_seconds, partial }
            };
            if let Some(Replica { partial, .. }) = replica {
                all.push(status(None, self.newest(id), partial.as_ref().map(|it| it.name.clone())));
            }
            for copy in copies {
                let (pool_id, volume_id) = (PoolId(copy.pool.0), VolumeId(copy.volume.0));
                let target = Peer { pool: copy.pool_name.clone(), pool_id, volume: copy.name.clone(), volume_id };
                let [base, sending] = [copy.base, copy.sending].map(|id| self.get(id?));
                all.push(status(Some(target), base, sending.map(Listing::snapshot_name)));
            }
        }
        all.sort_by(|a, b| a.volume.cmp(&b.volume));
        all
    }

    /// The volumes as `status` lists them, but for their clients and locks. `used_bytes` takes a volume's name.
    pub fn volumes(&self, used_bytes: impl Fn(&str) -> Option<u64>) -> Vec<VolumeStatus> {
        let (mut snapshots, heads): (Vec<_>, Vec<_>) = self.iter().partition(|listing| listing.is_snapshot);
        let status = |head: &Listing| VolumeStatus {
            name: head.name.clone(),
            size_bytes: head.size_bytes,
            thin: !head.is_thick,
            used_bytes: used_bytes(&head.name).unwrap_or(0),
            id: VolumeId(head.id.0),
            replica: self.replica(head.id).is_some(),
            origin: self.replica(head.id).and_then(|it| it.origin.clone()).map(Peer::from),
            receiving: self.replica(head.id).and_then(|it| Some(Receiving::of(it.partial.as_ref()?, head.size_bytes))),
            encrypted: head.key.is_some(),
            ..VolumeStatus::default()
        };
        let mut volumes: BTreeMap<&str, _> = heads.into_iter().map(|head| (&*head.name, status(head))).collect();
        snapshots.sort_by_key(|snapshot| snapshot.id);
        for listing @ Listing { name, identity, created, .. } in snapshots {
            if let Some((volume, name)) = name.split_once('@')
                && let Some(volume) = volumes.get_mut(volume)
            {
                volume.snapshots.push(name.to_owned());
                volume.snapshot_details.push(SnapshotStatus {
                    name: name.to_owned(),
                    id: *identity,
                    created: *created,
                    schedule: self.tags.get(&listing.id).and_then(|tags| tags.schedule.clone()),
                    holds: self.holds(listing),
                });
            }
        }
        volumes.into_values().collect()
    }
}
