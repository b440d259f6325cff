//! Changes to volumes and snapshots. None copies data or walks the map.

use bytes::BytesMut;
use holdfast_format::{
    BLOCK_BYTES, Catalog, Digest, Family, FamilyId, Identity, Keys, Layer, LayerId, Piece, ScheduleMark, Tags, Tally,
    View, ViewId, VolumeRecord,
};
use smallvec::smallvec;

use super::cleaner::Amount;
use super::committer::Committer;
use super::state::reservation;
use super::{VolumeState, apply, cleaner, give_up, holds, keys, names, queries, replicas};
use crate::api::{
    Change, Error, MAX_SNAPSHOTS, MAX_VOLUMES, Result, check_encrypted_size, check_name, check_volume_size,
};
use crate::protocol::Listing;
use crate::protocol::disk::Link;
use crate::protocol::parity::{Goal, MemberChange, Message, ReadFault, Verdict};
use crate::protocol::volumes::Space;

pub(super) fn volume<'a>(catalog: &'a mut Catalog, name: &str) -> Result<&'a mut VolumeRecord> {
    catalog.volumes.get_mut(name).ok_or_else(|| Error::not_found(name))
}

pub(super) fn snapshot(catalog: &mut Catalog, name: &str, snapshot: &str) -> Result<View> {
    volume(catalog, name)?
        .snapshots
        .get(snapshot)
        .copied()
        .ok_or_else(|| Error::not_found(&format!("{name}@{snapshot}")))
}

fn next_id(catalog: &mut Catalog) -> u64 {
    catalog.last_id += 1;
    catalog.last_id
}

fn new_layer(catalog: &mut Catalog, family: FamilyId, parent: Option<LayerId>) -> LayerId {
    let id = LayerId(next_id(catalog));
    catalog.layers.insert(id, Layer { family, parent, entries: 0 });
    id
}

/// A view that starts as a copy of a frozen one.
pub(super) fn branch(catalog: &mut Catalog, from: View, id: ViewId) -> View {
    View { id, layer: new_layer(catalog, from.family, Some(from.layer)), ..from }
}

fn check_new_volume(catalog: &Catalog, name: &str) -> Result<()> {
    check_name("volume", name)?;
    if catalog.volumes.contains_key(name) {
        return Err(Error::Exists { kind: "volume".to_owned(), name: name.to_owned() });
    }
    if catalog.volumes.len() >= MAX_VOLUMES {
        return Err(Error::Invalid(format!("a pool has at most {MAX_VOLUMES} volumes")));
    }
    Ok(())
}

/// Makes the change in memory, or fails and changes nothing. Yields the view whose contents it has changed.
pub(super) async fn change(committer: &mut Committer, change: Change, link: Option<Link>) -> Result<Option<ViewId>> {
    let touched = match change {
        Change::CreateVolume { name, size, thin } => create_volume(committer, name, size, thin, None).map(|()| None)?,
        Change::CreateEncryptedVolume { name, size, thin, keys } => {
            create_volume(committer, name, size, thin, Some(keys)).map(|()| None)?
        }
        Change::AddKeySlot { volume, key, slot } => {
            keys::add_slot(&mut committer.state().catalog, &volume, key, slot).map(|()| None)?
        }
        Change::RemoveKeySlot { volume, slot, kept } => {
            keys::remove_slot(&mut committer.state().catalog, &volume, slot, kept).map(|()| None)?
        }
        Change::ResizeVolume { name, size, .. } => Some(resize(committer, &name, size).await?),
        Change::CreateSnapshot { volume, snapshot } => {
            create_snapshot(committer, &volume, snapshot, None).await.map(|()| None)?
        }
        Change::CreateScheduledSnapshot { volume, snapshot, mark } => {
            check_name("schedule", &mark.name)?;
            create_snapshot(committer, &volume, snapshot, Some(mark)).await.map(|()| None)?
        }
        Change::Hold { volume, snapshot, tag } => {
            holds::hold(&mut committer.state().catalog, &volume, &snapshot, tag).map(|()| None)?
        }
        Change::Release { volume, snapshot, tag } => {
            holds::release(&mut committer.state().catalog, &volume, &snapshot, tag).map(|()| None)?
        }
        Change::Replicate { volume, step } => replicas::step(committer, &volume, step).await?,
        Change::Clone { volume, snapshot, name } => {
            clone_snapshot(committer, &volume, &snapshot, name).map(|()| None)?
        }
        Change::DeleteVolume { name, force } => {
            let state = &mut *committer.state();
            let snapshots: Vec<ViewId> =
                volume(&mut state.catalog, &name)?.snapshots.values().map(|it| it.id).collect();
            // The holds for replicas end with their volume.
            if let Some(&held) = snapshots.iter().find(|&&id| !force && state.directory.tags(id).next().is_some()) {
                state.check_not_held(held)?;
            }
            delete_volume(state, &name).map(|()| None)?
        }
        Change::DeleteSnapshot { volume, snapshot, force } => {
            delete_snapshot(&mut committer.state(), &volume, &snapshot, force).map(|()| None)?
        }
        Change::Expire { volume, snapshot, .. } => {
            delete_snapshot(&mut committer.state(), &volume, &snapshot, false).map(|()| None)?
        }
        Change::Rollback { volume, snapshot, .. } => Some(rollback(committer, &volume, &snapshot)?),
        Change::RenameVolume { name, new } => {
            names::rename_volume(&mut committer.state().catalog, &name, new).map(|()| None)?
        }
        Change::RenameSnapshot { volume, snapshot, new } => {
            names::rename_snapshot(&mut committer.state().catalog, &volume, &snapshot, new).map(|()| None)?
        }
        Change::GiveUp { most_bytes } => give_up::give_up(committer, most_bytes).await.map(|()| None)?,
        change => return change_members(committer, change, link).await.map(|()| None),
    };
    committer.state().reindex();
    Ok(touched)
}

pub(super) fn delete_volume(state: &mut VolumeState, name: &str) -> Result<()> {
    let deleted = state.catalog.volumes.remove(name).ok_or_else(|| Error::not_found(name))?;
    state.catalog.replication.remove(&deleted.head.id);
    state.drop_deferred(deleted.head.id);
    state.forget_views(deleted.head.id, &deleted.views().copied().collect::<Vec<_>>());
    Ok(())
}

fn delete_snapshot(state: &mut VolumeState, name: &str, which: &str, force: bool) -> Result<()> {
    let deleted = snapshot(&mut state.catalog, name, which)?;
    let record = volume(&mut state.catalog, name)?;
    let (head, is_only) = (record.head.id, record.snapshots.len() == 1);
    if is_only && state.catalog.replica(head).is_some() {
        return Err(Error::conflict(format!(
            "`{name}@{which}` is held, as all that the replica has; delete the volume, or promote it first"
        )));
    }
    if !force {
        state.check_not_held(deleted.id)?;
    }
    volume(&mut state.catalog, name)?.snapshots.remove(which);
    holds::release_for_replicas(&mut state.catalog, head, deleted.id);
    state.forget_views(head, &[deleted]);
    Ok(())
}

pub(super) fn rollback(committer: &Committer, name: &str, which: &str) -> Result<ViewId> {
    let target = snapshot(&mut committer.state().catalog, name, which)?;
    reserve_growth(committer, name, target.size_bytes)?;
    let state = &mut *committer.state();
    let old = volume(&mut state.catalog, name)?.head;
    volume(&mut state.catalog, name)?.head = branch(&mut state.catalog, target, old.id);
    state.drop_deferred(old.id);
    state.forget_views(old.id, &[old]);
    state.catalog.tallies.insert(target.id, Tally::ZERO);
    Ok(old.id)
}

/// The coordinator asks again when more has been reclaimed, so that no writer waits for that.
fn check_space(committer: &Committer, missing: impl Fn(Space) -> u64) -> Result<()> {
    match missing(committer.space()) {
        0 => Ok(()),
        blocks => Err(Error::NoSpace { missing_bytes: blocks * BLOCK_BYTES }),
    }
}

/// Reserving nothing still needs room for the catalog to grow, which a little of the pool's reserve gives.
fn reserve(committer: &Committer, blocks: u64) -> Result<()> {
    check_space(committer, |space| match blocks {
        0 => space.used.saturating_sub(space.limits.capacity + space.limits.raw / 64),
        _ => (space.promised + blocks).saturating_sub(space.limits.capacity),
    })
}

fn reserve_growth(committer: &Committer, name: &str, size: u64) -> Result<()> {
    let growth = |old: &Listing| {
        reservation(size, old.key.is_some()).saturating_sub(reservation(old.size_bytes, old.key.is_some()))
    };
    let growth = committer.state().directory.named(name).filter(|it| it.is_thick).map_or(0, growth);
    match growth {
        0 => Ok(()),
        growth => reserve(committer, growth),
    }
}

pub(super) fn create_volume(
    committer: &Committer,
    name: String,
    size: u64,
    thin: bool,
    keys: Option<Keys>,
) -> Result<()> {
    check_new_volume(&committer.state().catalog, &name)?;
    check_volume_size(size)?;
    keys.as_ref().map_or(Ok(()), |keys| check_encrypted_size(size).and(keys::check(keys)))?;
    reserve(committer, if thin { 0 } else { reservation(size, keys.is_some()) })?;
    let catalog = &mut committer.state().catalog;
    let family = (0..u16::MAX).map(FamilyId).find(|id| !catalog.families.contains_key(id));
    let family = family
        .ok_or_else(|| Error::Unavailable("too many deleted volumes are being reclaimed; try again".to_owned()))?;
    catalog.families.insert(family, Family { data: Tally::ZERO, ..Family::default() });
    catalog.keys.extend(keys.map(|keys| (family, Keys { removed: Vec::new(), ..keys })));
    let (id, layer) = (ViewId(next_id(catalog)), new_layer(catalog, family, None));
    let head = View { id, family, layer, size_bytes: size, mapped_blocks: 0, digest: Digest::default() };
    catalog.volumes.insert(name, VolumeRecord { thin, head, snapshots: Default::default() });
    Ok(())
}

pub(super) async fn resize(committer: &mut Committer, name: &str, size: u64) -> Result<ViewId> {
    let old = committer
        .state()
        .directory
        .named(name)
        .filter(|it| !it.is_snapshot)
        .cloned()
        .ok_or_else(|| Error::not_found(name))?;
    check_volume_size(size)?;
    old.key.map_or(Ok(()), |_| check_encrypted_size(size))?;
    let (old_blocks, blocks) = (old.size_bytes.div_ceil(BLOCK_BYTES), size.div_ceil(BLOCK_BYTES));
    reserve_growth(committer, name, size)?;
    if blocks < old_blocks && !old.is_alone {
        let cost = queries::cost(committer, old.id, vec![Piece::new(blocks, old_blocks - blocks, None)]).await.0;
        check_space(committer, |space| space.missing_for_zeros(cost, 0))?;
    }
    let dropped = [(old.id, Piece::new(blocks, old_blocks.saturating_sub(blocks), None))];
    committer.make_room(1, apply::zeroed_at_once(committer, std::iter::once((old.id, blocks..old_blocks)))).await?;
    // A shrink to the middle of a block leaves old bytes in the rest of it, which growing must not uncover.
    let mut tail = Vec::new();
    if let (true, kept @ 1..) = (size > old.size_bytes, old.size_bytes % BLOCK_BYTES) {
        let last = match queries::read(committer, old.id, smallvec![old_blocks - 1..old_blocks]).await {
            Err(ReadFault::Outage) => return Err(committer.halt("too many disks are away to resize a volume").await),
            Err(ReadFault::Disturbed) => {
                return Err(Error::Unavailable(format!(
                    "a disk has just gone, so `{name}` was not resized; try again"
                )));
            }
            read => read.map_err(|_| Error::Lost)?,
        };
        let mut data = BytesMut::from(&last[0].data[..]);
        data[kept as usize..].fill(0);
        tail.extend((data != last[0].data).then(|| (old.id, Piece::new(old_blocks - 1, 1, Some(data.freeze())))));
    }
    committer.state().uncertain_view = Some(old.id);
    apply::apply(committer, if blocks < old_blocks { &dropped } else { &tail }).await?;
    let mut state = committer.state();
    state.uncertain_view = None;
    volume(&mut state.catalog, name)?.head.size_bytes = size;
    Ok(old.id)
}

async fn create_snapshot(
    committer: &mut Committer,
    name: &str,
    which: String,
    mark: Option<ScheduleMark>,
) -> Result<()> {
    let identity = {
        let catalog = &mut committer.state().catalog;
        let head = volume(catalog, name)?.head.id;
        if catalog.replica(head).is_some() {
            return Err(Error::is_replica(name));
        }
        names::new_identity(&committer.env, catalog)?
    };
    freeze(committer, name, which, identity, mark).await
}

/// Makes what a volume holds a snapshot with this identity.
pub(super) async fn freeze(
    committer: &mut Committer,
    name: &str,
    which: String,
    identity: Identity,
    schedule: Option<ScheduleMark>,
) -> Result<()> {
    {
        let catalog = &mut committer.state().catalog;
        check_name("snapshot", &which)?;
        if volume(catalog, name)?.snapshots.contains_key(&which) {
            return Err(Error::Exists { kind: "snapshot".to_owned(), name: format!("{name}@{which}") });
        }
        if catalog.volumes.values().map(|volume| volume.snapshots.len()).sum::<usize>() >= MAX_SNAPSHOTS {
            return Err(Error::Invalid(format!("a pool has at most {MAX_SNAPSHOTS} snapshots")));
        }
    }
    reserve(committer, 0)?;
    let id = volume(&mut committer.state().catalog, name)?.head.id;
    if committer.state().deferred.has(id) {
        committer.resume_deferred().await?;
    }
    if committer.state().deferred.has(id) {
        return Err(Error::Unavailable(format!(
            "`{name}` has writes that wait for a page of the block map, which a snapshot would lack; see `status`"
        )));
    }
    let catalog = &mut committer.state().catalog;
    let head = volume(catalog, name)?.head;
    let (frozen, head) = (View { id: ViewId(next_id(catalog)), ..head }, branch(catalog, head, head.id));
    catalog.tallies.insert(frozen.id, Tally::ZERO);
    catalog.identities.insert(frozen.id, identity);
    if schedule.is_some() {
        catalog.tags.insert(frozen.id, Tags { schedule, ..Tags::default() });
    }
    let volume = volume(catalog, name)?;
    volume.snapshots.insert(which, frozen);
    volume.head = head;
    Ok(())
}

fn clone_snapshot(committer: &Committer, origin: &str, which: &str, name: String) -> Result<()> {
    snapshot(&mut committer.state().catalog, origin, which)?;
    check_new_volume(&committer.state().catalog, &name)?;
    reserve(committer, 0)?;
    let catalog = &mut committer.state().catalog;
    let (from, id) = (snapshot(catalog, origin, which)?, ViewId(next_id(catalog)));
    let (head, origin) = (branch(catalog, from, id), volume(catalog, origin)?.head.id);
    catalog.tallies.remove(&origin);
    catalog.tallies.extend([(from.id, Tally::ZERO), (id, Tally::ZERO)]);
    catalog.volumes.insert(name, VolumeRecord { thin: true, head, snapshots: Default::default() });
    Ok(())
}

async fn change_members(committer: &mut Committer, change: Change, link: Option<Link>) -> Result<()> {
    let (mut least_missing, mut fruitless) = (u64::MAX, 0);
    loop {
        let request =
            MemberChange { change: change.clone(), link: link.clone(), promised_blocks: committer.space().promised };
        match committer.parity.ask(|reply| Message::Change(Box::new(request), reply)).await {
            Ok(Verdict::Made) => return Ok(()),
            Err(why) => return Err(why),
            Ok(Verdict::NeedsRoom { missing_blocks }) => {
                fruitless = if missing_blocks < least_missing { 0 } else { fruitless + 1 };
                least_missing = least_missing.min(missing_blocks);
                let report = committer.space_report().await;
                if fruitless == 16
                    || !(cleaner::clean(committer, Goal::Space, Amount::Freed(missing_blocks), &report).await?
                        || report.freeing > 0)
                {
                    return Err(Error::NoSpace { missing_bytes: missing_blocks * BLOCK_BYTES });
                }
                committer.commit().await?;
                committer.space_report().await;
            }
        }
    }
}
