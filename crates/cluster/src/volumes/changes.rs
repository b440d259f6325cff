//! Changes to volumes and snapshots. None copies data or walks the map, except that shrinking drops the tail.

use bytes::BytesMut;
use holdfast_format::{BLOCK_BYTES, Catalog, Family, FamilyId, Layer, LayerId, Piece, View, ViewId, VolumeRecord};
use smallvec::smallvec;

use super::committer::Committer;
use super::{apply, cleaner, give_up, queries, reclaim};
use crate::api::{Change, Error, MAX_SNAPSHOTS, MAX_VOLUMES, Result, check_name, check_volume_size};
use crate::protocol::disk::Link;
use crate::protocol::parity::{Goal, MemberChange, Message, Verdict};
use crate::protocol::volumes::Space;

fn volume<'a>(catalog: &'a mut Catalog, name: &str) -> Result<&'a mut VolumeRecord> {
    catalog.volumes.get_mut(name).ok_or_else(|| Error::not_found(name))
}

fn snapshot(catalog: &mut Catalog, name: &str, snapshot: &str) -> Result<View> {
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
fn branch(catalog: &mut Catalog, from: View, id: ViewId) -> View {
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
        Change::CreateVolume { name, size, thin } => create_volume(committer, name, size, thin).await.map(|()| None)?,
        Change::ResizeVolume { name, size, .. } => Some(resize(committer, &name, size).await?),
        Change::CreateSnapshot { volume, snapshot } => {
            create_snapshot(committer, &volume, snapshot).await.map(|()| None)?
        }
        Change::Clone { volume, snapshot, name } => {
            clone_snapshot(committer, &volume, &snapshot, name).await.map(|()| None)?
        }
        Change::DeleteVolume { name, .. } => {
            let state = &mut *committer.state();
            let head = state.catalog.volumes.remove(&name).ok_or_else(|| Error::not_found(&name))?.head;
            state.drop_deferred(head.id);
            state.start_reclaiming(head.family);
            None
        }
        Change::DeleteSnapshot { volume: name, snapshot: which, .. } => {
            let state = &mut *committer.state();
            let family = snapshot(&mut state.catalog, &name, &which)?.family;
            volume(&mut state.catalog, &name)?.snapshots.remove(&which);
            state.start_reclaiming(family);
            None
        }
        Change::Rollback { volume: name, snapshot: which, .. } => {
            let size = snapshot(&mut committer.state().catalog, &name, &which)?.size_bytes;
            reserve_growth(committer, &name, size).await?;
            let state = &mut *committer.state();
            let catalog = &mut state.catalog;
            let (target, id) = (snapshot(catalog, &name, &which)?, volume(catalog, &name)?.head.id);
            volume(catalog, &name)?.head = branch(catalog, target, id);
            state.drop_deferred(id);
            state.start_reclaiming(target.family);
            Some(id)
        }
        Change::GiveUp { most_bytes } => give_up::give_up(committer, most_bytes).await.map(|()| None)?,
        change => return change_members(committer, change, link).await.map(|()| None),
    };
    committer.state().reindex();
    Ok(touched)
}

/// Frees all that has been deleted, if that is what it takes to make `missing` zero.
async fn insist_on_space(committer: &mut Committer, missing: impl Fn(Space) -> u64) -> Result<()> {
    while missing(committer.space()) > 0 && committer.space().is_reclaiming {
        committer.make_room(0, 0).await?;
        if reclaim::reclaim(committer).await? {
            committer.commit().await?;
        }
    }
    match missing(committer.space()) {
        0 => Ok(()),
        blocks => Err(Error::NoSpace { missing_bytes: blocks * BLOCK_BYTES }),
    }
}

/// Reserving nothing still needs room for the catalog to grow, which a little of the pool's reserve gives.
async fn reserve(committer: &mut Committer, blocks: u64) -> Result<()> {
    insist_on_space(committer, |space| match blocks {
        0 => space.used.saturating_sub(space.limits.capacity + space.limits.raw / 64),
        _ => (space.promised + blocks).saturating_sub(space.limits.capacity),
    })
    .await
}

async fn reserve_growth(committer: &mut Committer, name: &str, size: u64) -> Result<()> {
    let old = committer.state().directory.named(name).filter(|it| it.is_thick).map_or(size, |it| it.size_bytes);
    match size.div_ceil(BLOCK_BYTES).saturating_sub(old.div_ceil(BLOCK_BYTES)) {
        0 => Ok(()),
        growth => reserve(committer, growth).await,
    }
}

async fn create_volume(committer: &mut Committer, name: String, size: u64, thin: bool) -> Result<()> {
    check_new_volume(&committer.state().catalog, &name)?;
    check_volume_size(size)?;
    reserve(committer, if thin { 0 } else { size.div_ceil(BLOCK_BYTES) }).await?;
    let catalog = &mut committer.state().catalog;
    let family = (0..u16::MAX).map(FamilyId).find(|id| !catalog.families.contains_key(id));
    let family = family
        .ok_or_else(|| Error::Unavailable("too many deleted volumes are being reclaimed; try again".to_owned()))?;
    catalog.families.insert(family, Family::default());
    let (id, layer) = (ViewId(next_id(catalog)), new_layer(catalog, family, None));
    let head = View { id, family, layer, size_bytes: size, mapped_blocks: 0 };
    catalog.volumes.insert(name, VolumeRecord { thin, head, snapshots: Default::default() });
    Ok(())
}

async fn resize(committer: &mut Committer, name: &str, size: u64) -> Result<ViewId> {
    let old = committer
        .state()
        .directory
        .named(name)
        .filter(|it| !it.is_snapshot)
        .cloned()
        .ok_or_else(|| Error::not_found(name))?;
    check_volume_size(size)?;
    let (old_blocks, blocks) = (old.size_bytes.div_ceil(BLOCK_BYTES), size.div_ceil(BLOCK_BYTES));
    reserve_growth(committer, name, size).await?;
    if blocks < old_blocks && !old.is_alone {
        let cost =
            queries::cost(committer, old.id, vec![Piece { block: blocks, count: old_blocks - blocks, data: None }])
                .await
                .0;
        insist_on_space(committer, |space| space.missing_for_zeros(cost, 0)).await?;
    }
    committer.make_room(1, old_blocks.saturating_sub(blocks)).await?;
    // A shrink to the middle of a block leaves old bytes in the rest of it, which growing must not uncover.
    let mut tail = Vec::new();
    if let (true, kept @ 1..) = (size > old.size_bytes, old.size_bytes % BLOCK_BYTES) {
        let last =
            queries::read(committer, old.id, smallvec![old_blocks - 1..old_blocks]).await.map_err(|_| Error::Lost)?;
        let mut data = BytesMut::from(&last[0][..]);
        data[kept as usize..].fill(0);
        tail.extend(
            (data != last[0]).then(|| (old.id, Piece { block: old_blocks - 1, count: 1, data: Some(data.freeze()) })),
        );
    }
    committer.state().uncertain_view = Some(old.id);
    apply::apply(committer, &tail).await?;
    apply::zero(committer, &old, blocks..old_blocks).await?;
    let mut state = committer.state();
    state.uncertain_view = None;
    volume(&mut state.catalog, name)?.head.size_bytes = size;
    Ok(old.id)
}

async fn create_snapshot(committer: &mut Committer, name: &str, which: String) -> Result<()> {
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
    reserve(committer, 0).await?;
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
    let volume = volume(catalog, name)?;
    volume.snapshots.insert(which, frozen);
    volume.head = head;
    Ok(())
}

async fn clone_snapshot(committer: &mut Committer, origin: &str, which: &str, name: String) -> Result<()> {
    snapshot(&mut committer.state().catalog, origin, which)?;
    check_new_volume(&committer.state().catalog, &name)?;
    reserve(committer, 0).await?;
    let catalog = &mut committer.state().catalog;
    let (from, id) = (snapshot(catalog, origin, which)?, ViewId(next_id(catalog)));
    let head = branch(catalog, from, id);
    catalog.volumes.insert(name, VolumeRecord { thin: true, head, snapshots: Default::default() });
    Ok(())
}

async fn change_members(committer: &mut Committer, change: Change, link: Option<Link>) -> Result<()> {
    let (mut least_missing, mut fruitless) = (u64::MAX, 0);
    loop {
        let request =
            MemberChange { change: change.clone(), link: link.clone(), promised_blocks: committer.space().promised };
        match committer.parity.ask(|reply| Message::Change(request, reply)).await {
            Ok(Verdict::Made) => return Ok(()),
            Err(Error::NoSpace { .. }) if committer.space().is_reclaiming => {
                insist_on_space(committer, |space| space.is_reclaiming.into()).await?;
            }
            Err(why) => return Err(why),
            Ok(Verdict::NeedsRoom { missing_blocks }) => {
                fruitless = if missing_blocks < least_missing { 0 } else { fruitless + 1 };
                least_missing = least_missing.min(missing_blocks);
                let report = committer.space_report().await;
                if fruitless == 16
                    || !(cleaner::clean(committer, Goal::Space, missing_blocks, None, &report).await?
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
