//! Replicas: volumes that only receive.
//!
//! A snapshot is put together in the replica's own view, which no client sees. That starts as a copy of the base, and is
//! frozen under the sender's identity once it has the sender's digest. A crash leaves a partial receive that says how far
//! it has got. No step touches a snapshot that is there already.

use holdfast_format::{Identity, Keys, Partial, Replica, View, ViewId};

use super::changes::{self, volume};
use super::committer::Committer;
use super::family::paths_between;
use super::{VolumeState, digest, holds, keys};
use crate::api::{
    Error, Incoming, Peer, Replicate, Result, SnapshotId, check_encrypted_size, check_name, check_volume_size,
};

/// Yields the view whose contents it has changed.
pub(super) async fn step(committer: &mut Committer, name: &str, step: Replicate) -> Result<Option<ViewId>> {
    match step {
        Replicate::Begin { incoming, sender } => begin(committer, name, incoming, sender).await.map(Some),
        Replicate::Finish { id, digest } => finish(committer, name, id, digest).await.map(|()| None),
        Replicate::Drop { .. } => drop_partial(committer, name),
        Replicate::Promote { .. } => promote(committer, name).map(Some),
        Replicate::Demote { .. } => demote(&mut committer.state(), name).map(|()| None),
        Replicate::AddKeySlots(theirs) => {
            let state = &mut *committer.state();
            state.find_replica(name).and_then(|_| keys::merge(&mut state.catalog, name, &theirs)).map(|()| None)
        }
        Replicate::Note { replica, base, sending } => {
            holds::note_replica(&mut committer.state().catalog, name, replica, [base, sending]).map(|()| None)
        }
    }
}

impl VolumeState {
    /// Nothing has been written on the way from the snapshot to the volume.
    pub(super) fn is_unchanged(&self, name: &str, snapshot: &str) -> bool {
        let Some(volume) = self.catalog.volumes.get(name) else { return false };
        let (head, Some(snapshot)) = (volume.head, volume.snapshots.get(snapshot)) else { return false };
        let path = paths_between(&self.catalog, &[head.layer, snapshot.layer]);
        head.size_bytes == snapshot.size_bytes
            && !self.deferred.has(head.id)
            && self.catalog.layers.iter().all(|(&id, layer)| layer.entries == 0 || !path.contains(id))
            && self.trims_of(head.family).all(|(layer, _)| !path.contains(layer))
            && self.lost_ranges(head.family).iter().all(|range| !path.has_any_up_to(range.last_layer))
    }

    /// It has no snapshot, and reads as zeros.
    fn is_blank(&self, name: &str) -> bool {
        self.catalog.volumes.get(name).is_some_and(|it| {
            it.snapshots.is_empty()
                && it.head.mapped_blocks == 0
                && !self.deferred.has(it.head.id)
                && self.lost_ranges(it.head.family).is_empty()
        })
    }

    fn replica_mut(&mut self, volume: ViewId) -> &mut Replica {
        self.catalog.replication.entry(volume).or_default().replica.get_or_insert_default()
    }

    /// A replica's own view, and the name of its newest snapshot.
    fn find_replica(&mut self, name: &str) -> Result<(View, Option<String>)> {
        let record = volume(&mut self.catalog, name)?;
        let (head, newest) = (record.head, record.newest().map(|(name, _)| name.clone()));
        self.catalog.replica(head.id).ok_or_else(|| Error::conflict(format!("`{name}` is not a replica")))?;
        Ok((head, newest))
    }
}

/// Yields the name of the base.
fn check_incoming(state: &VolumeState, name: &str, incoming: &Incoming) -> Result<Option<String>> {
    check_name("snapshot", &incoming.name).and(check_volume_size(incoming.size_bytes))?;
    incoming.schedule.as_ref().map_or(Ok(()), |mark| check_name("schedule", &mark.name))?;
    let Some(record) = state.catalog.volumes.get(name) else {
        return incoming.base.map_or(Ok(None), |_| Err(Error::not_found(name)));
    };
    if state.catalog.replica(record.head.id).is_none() && !state.is_blank(name) {
        return Err(Error::conflict(format!(
            "`{name}` is not a replica, so it may have diverged, and nothing was overwritten; receive under another \
             name, or make it a replica with `holdfast volume demote {name}`"
        )));
    }
    if let Some((there, _)) = holds::identified(&state.catalog, name, incoming.id) {
        return Err(Error::conflict(format!("`{name}` has this snapshot already, as `{name}@{there}`")));
    }
    let newest = record.newest().map(|(snapshot, _)| snapshot);
    let base = incoming.base.map(|id| holds::identified(&state.catalog, name, id));
    let why = match (base, newest) {
        (Some(Some((base, _))), _) => return Ok(Some(base)),
        (None, None) => return Ok(None),
        (Some(None), None) => format!("`{name}` has no snapshot to apply an increment to; send a full stream first"),
        (Some(None), Some(newest)) => {
            format!("`{name}` lacks the base of this increment; send one from its newest snapshot, `{newest}`")
        }
        (None, Some(newest)) => format!(
            "this is a full stream, and `{name}` has snapshots already; send an increment from its newest, `{newest}`, \
             or receive under another name"
        ),
    };
    Err(Error::conflict(why))
}

/// Yields the slots that the volume is to have, if it is encrypted with the stream's key already.
fn check_keys(state: &VolumeState, name: &str, incoming: &Incoming) -> Result<Option<Keys>> {
    if let Some(theirs) = &incoming.keys {
        check_encrypted_size(incoming.size_bytes).and(keys::check(theirs))?;
    }
    let ours = state.catalog.volumes.get(name).and_then(|it| state.catalog.keys.get(&it.head.family));
    match (ours, &incoming.keys) {
        (Some(ours), Some(theirs)) if ours.id == theirs.id => keys::merged(name, ours, theirs).map(Some),
        (Some(_), None) => {
            Err(Error::conflict(format!("`{name}` is encrypted and this stream is not; receive it under another name")))
        }
        (_, Some(_)) if incoming.base.is_some() => {
            Err(Error::conflict(format!("`{name}` does not have the key that this increment is encrypted with")))
        }
        _ => Ok(None),
    }
}

/// A first transfer may take weeks, and until it ends no snapshot shows whose replica this is.
fn check_not_claimed(state: &VolumeState, name: &str, incoming: &Incoming, sender: Option<&Peer>) -> Result<()> {
    let bare = state.catalog.volumes.get(name).filter(|record| record.snapshots.is_empty());
    match bare.and_then(|record| state.catalog.replica(record.head.id)) {
        Some(Replica { origin: Some(origin), partial: Some(partial) })
            if partial.identity.id != incoming.id.0 && sender.is_none_or(|it| it.pool_id.0 != origin.pool.0) =>
        {
            Err(Error::conflict(format!(
                "`{name}` has part of its first snapshot from `{}` of another pool, `{}`, and nothing was overwritten; \
                 receive under another name, or drop that with `holdfast receive {name} --abort`",
                origin.name, origin.pool_name
            )))
        }
        _ => Ok(()),
    }
}

async fn begin(committer: &mut Committer, name: &str, incoming: Incoming, sender: Option<Peer>) -> Result<ViewId> {
    sender.as_ref().map_or(Ok(()), |it| check_name("pool", &it.pool).and(check_name("volume", &it.volume)))?;
    let base = check_incoming(&committer.state(), name, &incoming)?;
    check_not_claimed(&committer.state(), name, &incoming, sender.as_ref())?;
    let merged = check_keys(&committer.state(), name, &incoming)?;
    let Incoming { name: snapshot, id, created, schedule, size_bytes, base: base_id, keys } = incoming;
    let has_other_key = keys.is_some() && merged.is_none();
    let identity = Identity { id: id.0, created: created.map(|time| time.unix_seconds()) };
    let mut partial = Partial { name: snapshot, identity, schedule, base: base_id.map(|id| id.0), done_blocks: 0 };
    let existing = committer.state().catalog.volumes.get(name).map(|it| it.head);
    let reached = existing.filter(|head| head.size_bytes == size_bytes && !has_other_key).and_then(|head| {
        let state = committer.state();
        let old = state.catalog.replica(head.id)?.partial.as_ref()?;
        ((old.identity, old.base) == (identity, partial.base)).then_some(old.done_blocks)
    });
    match reached {
        Some(done_blocks) => partial.done_blocks = done_blocks,
        None => {
            let prepared = prepare(committer, name, base, size_bytes, merged.clone().or(keys)).await;
            committer.state().reindex();
            prepared?;
        }
    }
    let state = &mut *committer.state();
    let View { id: head, family, .. } = volume(&mut state.catalog, name)?.head;
    state.catalog.keys.extend(merged.map(|keys| (family, keys)));
    let replica = state.replica_mut(head);
    replica.partial = Some(partial);
    if let Some(sender) = sender {
        replica.origin = Some(sender.clone().into());
        // A copy that was once sent to that pool was a restore.
        state.catalog.replication.entry(head).or_default().copies.retain(|copy| copy.pool.0 != sender.pool_id.0);
    }
    Ok(head)
}

/// Makes the volume a copy of the base, or zeros, of this size. A failure costs no more than an earlier partial receive.
async fn prepare(
    committer: &mut Committer,
    name: &str,
    base: Option<String>,
    size_bytes: u64,
    keys: Option<Keys>,
) -> Result<()> {
    let has_the_key = committer.state().directory.named(name).is_some_and(|it| it.key == keys.as_ref().map(|it| it.id));
    let existing = committer.state().catalog.volumes.get(name).map(|it| it.head.id);
    match (existing, base) {
        (Some(head), Some(base)) => {
            changes::rollback(committer, name, &base)?;
            committer.state().replica_mut(head).partial = None;
            committer.state().reindex();
        }
        (Some(head), None) if has_the_key && committer.state().catalog.replica(head).is_none() => {}
        (existing, _) => {
            if existing.is_some() {
                changes::delete_volume(&mut committer.state(), name)?;
            }
            return changes::create_volume(committer, name.to_owned(), size_bytes, true, keys);
        }
    }
    changes::resize(committer, name, size_bytes).await.map(drop)
}

async fn finish(committer: &mut Committer, name: &str, id: SnapshotId, expected: u64) -> Result<()> {
    let (head, _) = committer.state().find_replica(name)?;
    let partial = committer.state().replica_mut(head.id).partial.clone().filter(|it| it.identity.id == id.0);
    let Partial { name: snapshot, identity, schedule, .. } = partial.ok_or(Error::Detached)?;
    let sum = committer.state().exact_sum(&head);
    let unsure = || Error::Unavailable(format!("what `{name}` has received cannot be checked now; try again"));
    if digest::within_size(committer, &head, sum.ok_or_else(unsure)?).await.map_err(|_| unsure())? != expected {
        return Err(Error::conflict(format!("what `{name}` has received differs from the sender's snapshot")));
    }
    changes::freeze(committer, name, snapshot, identity, schedule).await?;
    committer.state().replica_mut(head.id).partial = None;
    Ok(())
}

fn drop_partial(committer: &Committer, name: &str) -> Result<Option<ViewId>> {
    let (head, newest) = committer.state().find_replica(name)?;
    let Some(newest) = newest else { return changes::delete_volume(&mut committer.state(), name).map(|()| None) };
    if committer.state().replica_mut(head.id).partial.is_none() {
        return Err(Error::conflict(format!("`{name}` has no partial receive")));
    }
    changes::rollback(committer, name, &newest)?;
    committer.state().replica_mut(head.id).partial = None;
    Ok(Some(head.id))
}

fn promote(committer: &Committer, name: &str) -> Result<ViewId> {
    let (head, newest) = committer.state().find_replica(name)?;
    let newest = newest.ok_or_else(|| {
        Error::conflict(format!("`{name}` has yet to receive the whole of its first snapshot, so it has no contents"))
    })?;
    changes::rollback(committer, name, &newest)?;
    committer.state().catalog.replication.entry(head.id).or_default().replica = None;
    Ok(head.id)
}

fn demote(state: &mut VolumeState, name: &str) -> Result<()> {
    let record = volume(&mut state.catalog, name)?;
    let (head, newest) = (record.head, record.newest().map(|(name, _)| name.clone()));
    if state.catalog.replica(head.id).is_some() {
        return Err(Error::conflict(format!("`{name}` is a replica already")));
    }
    if !newest.is_some_and(|newest| state.is_unchanged(name, &newest)) {
        return Err(Error::conflict(format!(
            "`{name}` has changed since its last snapshot; keep that with `holdfast snapshot create {name}@SNAP` first"
        )));
    }
    state.replica_mut(head.id);
    Ok(())
}
