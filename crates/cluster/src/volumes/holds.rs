//! Holds, which keep a snapshot from being deleted: by a tag, or for a replica elsewhere.

use holdfast_format::{Catalog, PoolId, RemoteReplica, ViewId};

use super::VolumeState;
use super::changes::{snapshot, volume};
use crate::api::{Error, Peer, Result, SnapshotId, check_name};

/// These keep a record within its page.
const MOST_TAGS: usize = 16;
const MOST_REPLICAS: usize = 16;

pub(super) fn hold(catalog: &mut Catalog, name: &str, which: &str, tag: String) -> Result<()> {
    check_name("hold", &tag)?;
    let id = snapshot(catalog, name, which)?.id;
    let holds = &mut catalog.tags.entry(id).or_default().holds;
    if holds.len() >= MOST_TAGS && !holds.contains(&tag) {
        return Err(Error::Invalid(format!("a snapshot has at most {MOST_TAGS} holds")));
    }
    holds.insert(tag);
    Ok(())
}

pub(super) fn release(catalog: &mut Catalog, name: &str, which: &str, tag: Option<String>) -> Result<()> {
    let (id, head) = (snapshot(catalog, name, which)?.id, volume(catalog, name)?.head.id);
    let holds = catalog.tags.get_mut(&id).map(|tags| &mut tags.holds);
    match (tag, holds) {
        (Some(tag), holds) => {
            if !holds.is_some_and(|holds| holds.remove(&tag)) {
                return Err(Error::conflict(format!("`{name}@{which}` has no hold named `{tag}`")));
            }
        }
        (None, holds) => {
            if let Some(holds) = holds {
                holds.clear();
            }
            release_for_replicas(catalog, head, id);
        }
    }
    Ok(())
}

/// A replica that holds nothing any more is forgotten.
pub(super) fn release_for_replicas(catalog: &mut Catalog, volume: ViewId, snapshot: ViewId) {
    if let Some(replication) = catalog.replication.get_mut(&volume) {
        replication.copies.retain_mut(|copy| {
            copy.base.take_if(|id| *id == snapshot);
            copy.sending.take_if(|id| *id == snapshot);
            copy.base.or(copy.sending).is_some()
        });
    }
}

/// The volume's snapshot with this identity.
pub(super) fn identified(catalog: &Catalog, name: &str, id: SnapshotId) -> Option<(String, ViewId)> {
    let has_id = |view: ViewId| catalog.identities.get(&view).is_some_and(|identity| identity.id == id.0);
    let mut snapshots = catalog.volumes.get(name)?.snapshots.iter();
    snapshots.find(|(_, view)| has_id(view.id)).map(|(name, view)| (name.clone(), view.id))
}

pub(super) fn note_replica(catalog: &mut Catalog, name: &str, peer: Peer, held: [Option<SnapshotId>; 2]) -> Result<()> {
    check_name("pool", &peer.pool).and(check_name("volume", &peer.volume))?;
    let head = volume(catalog, name)?.head.id;
    let [base, sending] = held.map(|id| Some(identified(catalog, name, id?)?.1));
    let (pool, volume) = (PoolId(peer.pool_id.0), ViewId(peer.volume_id.0));
    let copies = &mut catalog.replication.entry(head).or_default().copies;
    // The replica may have been renamed, or deleted and made again.
    let is_other = |copy: &RemoteReplica| copy.pool != pool || (copy.volume != volume && copy.name != peer.volume);
    if copies.iter().filter(|copy| is_other(copy)).count() >= MOST_REPLICAS {
        return Err(Error::conflict(format!(
            "`{name}` has {MOST_REPLICAS} replicas already; `holdfast snapshot release` forgets those that are gone"
        )));
    }
    copies.retain(is_other);
    if base.or(sending).is_some() {
        copies.push(RemoteReplica { pool, pool_name: peer.pool, volume, name: peer.volume, base, sending });
    }
    Ok(())
}

impl VolumeState {
    pub(super) fn check_not_held(&self, snapshot: ViewId) -> Result<()> {
        let Some(listing) = self.directory.get(snapshot) else { return Ok(()) };
        let (name, holds) = (&listing.name, self.directory.holds(listing));
        if holds.is_empty() {
            return Ok(());
        }
        let why = if self.catalog.replica(listing.volume).is_some()
            && self.directory.newest(listing.volume).is_some_and(|newest| newest.id == snapshot)
        {
            "the replica reads as this snapshot, and needs it as the base of the next".to_owned()
        } else {
            format!("`holdfast snapshot release {name}` lets go of it")
        };
        Err(Error::conflict(format!("`{name}` is held ({}): {why}; --force deletes it anyway", holds.join(", "))))
    }
}
