//! Changes to volumes and snapshots. None copies data or walks the map, except that shrinking drops the tail.

use bytes::BytesMut;
use holdfast_format::{BLOCK_BYTES, Catalog, Family, FamilyId, Layer, LayerId, Piece, View, ViewId, VolumeRecord};
use smallvec::smallvec;

use super::committer::Committer;
use crate::disk::Link;
use crate::parity::{Goal, MemberChange, Message, Verdict};
use crate::{Change, Error, MAX_SNAPSHOTS, MAX_VOLUME_BYTES, MAX_VOLUMES, Result, check_name};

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

fn start_reclaiming(catalog: &mut Catalog, family: FamilyId) {
    start_reclaiming_in(catalog.families.entry(family).or_default());
}

/// A pass that is under way goes on to its end, so that frequent deletions cannot keep it from getting there.
pub(super) fn start_reclaiming_in(family: &mut Family) {
    family.reclaim_again = *family.reclaim_from.get_or_insert(0) > 0;
}

pub(crate) fn check_size(size: u64) -> Result<()> {
    if size > MAX_VOLUME_BYTES {
        return Err(Error::Invalid(format!("a volume has at most 1 PiB, and {size} bytes are more")));
    }
    if size == 0 || !size.is_multiple_of(512) {
        return Err(Error::Invalid(format!("a volume's size is a positive multiple of 512 bytes, and {size} is not")));
    }
    Ok(())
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

impl Committer {
    /// Makes the change in memory, or fails and changes nothing. Yields the view whose contents it has changed.
    pub async fn change(&mut self, change: Change, link: Option<Link>) -> Result<Option<ViewId>> {
        let touched = match change {
            Change::CreateVolume { name, size, thin } => self.create_volume(name, size, thin).await.map(|()| None)?,
            Change::ResizeVolume { name, size, .. } => Some(self.resize(&name, size).await?),
            Change::CreateSnapshot { volume, snapshot } => {
                self.create_snapshot(&volume, snapshot).await.map(|()| None)?
            }
            Change::Clone { volume, snapshot, name } => {
                self.clone_snapshot(&volume, &snapshot, name).await.map(|()| None)?
            }
            Change::DeleteVolume { name, .. } => {
                let catalog = &mut self.books().catalog;
                let head = catalog.volumes.remove(&name).ok_or_else(|| Error::not_found(&name))?.head;
                start_reclaiming(catalog, head.family);
                None
            }
            Change::DeleteSnapshot { volume: name, snapshot: which, .. } => {
                let catalog = &mut self.books().catalog;
                let family = snapshot(catalog, &name, &which)?.family;
                volume(catalog, &name)?.snapshots.remove(&which);
                start_reclaiming(catalog, family);
                None
            }
            Change::Rollback { volume: name, snapshot: which, .. } => {
                let size = snapshot(&mut self.books().catalog, &name, &which)?.size_bytes;
                self.reserve_growth(&name, size).await?;
                let catalog = &mut self.books().catalog;
                let (target, id) = (snapshot(catalog, &name, &which)?, volume(catalog, &name)?.head.id);
                volume(catalog, &name)?.head = branch(catalog, target, id);
                start_reclaiming(catalog, target.family);
                Some(id)
            }
            change => return self.change_members(change, link).await.map(|()| None),
        };
        self.books().reindex();
        Ok(touched)
    }

    /// Frees all that has been deleted, if that is what it takes to make `missing` zero.
    async fn insist_on_space(&mut self, missing: impl Fn(super::Space) -> u64) -> Result<()> {
        while missing(self.space()) > 0 && self.space().is_reclaiming {
            self.make_room(0, 0).await?;
            if self.reclaim().await? {
                self.commit().await?;
            }
        }
        match missing(self.space()) {
            0 => Ok(()),
            blocks => Err(Error::NoSpace { missing_bytes: blocks * BLOCK_BYTES }),
        }
    }

    /// Reserving nothing still needs room for the catalog to grow, which a little of the pool's reserve gives.
    async fn reserve(&mut self, blocks: u64) -> Result<()> {
        self.insist_on_space(|space| match blocks {
            0 => space.used.saturating_sub(space.limits.capacity + space.limits.raw / 64),
            _ => (space.promised + blocks).saturating_sub(space.limits.capacity),
        })
        .await
    }

    async fn reserve_growth(&mut self, name: &str, size: u64) -> Result<()> {
        let old = self.books().directory.named(name).filter(|it| it.is_thick).map_or(size, |it| it.size_bytes);
        match size.div_ceil(BLOCK_BYTES).saturating_sub(old.div_ceil(BLOCK_BYTES)) {
            0 => Ok(()),
            growth => self.reserve(growth).await,
        }
    }

    async fn create_volume(&mut self, name: String, size: u64, thin: bool) -> Result<()> {
        check_new_volume(&self.books().catalog, &name)?;
        check_size(size)?;
        self.reserve(if thin { 0 } else { size.div_ceil(BLOCK_BYTES) }).await?;
        let catalog = &mut self.books().catalog;
        let family = (0..u16::MAX).map(FamilyId).find(|id| !catalog.families.contains_key(id));
        let family = family
            .ok_or_else(|| Error::Unavailable("too many deleted volumes are being reclaimed; try again".to_owned()))?;
        catalog.families.insert(family, Family::default());
        let (id, layer) = (ViewId(next_id(catalog)), new_layer(catalog, family, None));
        let head = View { id, family, layer, size_bytes: size, mapped_blocks: 0 };
        catalog.volumes.insert(name, VolumeRecord { thin, head, snapshots: Default::default() });
        Ok(())
    }

    async fn resize(&mut self, name: &str, size: u64) -> Result<ViewId> {
        let old = self
            .books()
            .directory
            .named(name)
            .filter(|it| !it.is_snapshot)
            .cloned()
            .ok_or_else(|| Error::not_found(name))?;
        check_size(size)?;
        let (old_blocks, blocks) = (old.size_bytes.div_ceil(BLOCK_BYTES), size.div_ceil(BLOCK_BYTES));
        self.reserve_growth(name, size).await?;
        if blocks < old_blocks && !old.is_alone {
            let cost = self.cost(old.id, vec![Piece { block: blocks, count: old_blocks - blocks, data: None }]).await.0;
            self.insist_on_space(|space| space.missing_for_zeros(cost, 0)).await?;
        }
        self.make_room(1, old_blocks.saturating_sub(blocks)).await?;
        // A shrink to the middle of a block leaves old bytes in the rest of it, which growing must not uncover.
        let mut tail = Vec::new();
        if let (true, kept @ 1..) = (size > old.size_bytes, old.size_bytes % BLOCK_BYTES) {
            let last = self.read(old.id, smallvec![old_blocks - 1..old_blocks]).await.map_err(|_| Error::Lost)?;
            let mut data = BytesMut::from(&last[0][..]);
            data[kept as usize..].fill(0);
            tail.extend(
                (data != last[0])
                    .then(|| (old.id, Piece { block: old_blocks - 1, count: 1, data: Some(data.freeze()) })),
            );
        }
        self.books().in_doubt = Some(old.id);
        self.apply(&tail).await?;
        self.zero(&old, blocks..old_blocks).await?;
        let mut books = self.books();
        books.in_doubt = None;
        volume(&mut books.catalog, name)?.head.size_bytes = size;
        Ok(old.id)
    }

    async fn create_snapshot(&mut self, name: &str, which: String) -> Result<()> {
        {
            let catalog = &mut self.books().catalog;
            check_name("snapshot", &which)?;
            if volume(catalog, name)?.snapshots.contains_key(&which) {
                return Err(Error::Exists { kind: "snapshot".to_owned(), name: format!("{name}@{which}") });
            }
            if catalog.volumes.values().map(|volume| volume.snapshots.len()).sum::<usize>() >= MAX_SNAPSHOTS {
                return Err(Error::Invalid(format!("a pool has at most {MAX_SNAPSHOTS} snapshots")));
            }
        }
        self.reserve(0).await?;
        let catalog = &mut self.books().catalog;
        let head = volume(catalog, name)?.head;
        let (frozen, head) = (View { id: ViewId(next_id(catalog)), ..head }, branch(catalog, head, head.id));
        let volume = volume(catalog, name)?;
        volume.snapshots.insert(which, frozen);
        volume.head = head;
        Ok(())
    }

    async fn clone_snapshot(&mut self, origin: &str, which: &str, name: String) -> Result<()> {
        snapshot(&mut self.books().catalog, origin, which)?;
        check_new_volume(&self.books().catalog, &name)?;
        self.reserve(0).await?;
        let catalog = &mut self.books().catalog;
        let (from, id) = (snapshot(catalog, origin, which)?, ViewId(next_id(catalog)));
        let head = branch(catalog, from, id);
        catalog.volumes.insert(name, VolumeRecord { thin: true, head, snapshots: Default::default() });
        Ok(())
    }

    async fn change_members(&mut self, change: Change, link: Option<Link>) -> Result<()> {
        let (mut least_missing, mut fruitless) = (u64::MAX, 0);
        loop {
            let request =
                MemberChange { change: change.clone(), link: link.clone(), promised_blocks: self.space().promised };
            match self.parity.ask(|reply| Message::Change(request, reply)).await {
                Ok(Verdict::Made) => return Ok(()),
                Err(Error::NoSpace { .. }) if self.space().is_reclaiming => {
                    self.insist_on_space(|space| space.is_reclaiming.into()).await?;
                }
                Err(why) => return Err(why),
                Ok(Verdict::NeedsRoom { missing_blocks }) => {
                    fruitless = if missing_blocks < least_missing { 0 } else { fruitless + 1 };
                    least_missing = least_missing.min(missing_blocks);
                    let outlook = self.outlook().await;
                    if fruitless == 16
                        || !(self.clean(Goal::Space, missing_blocks, None, &outlook).await? || outlook.freeing > 0)
                    {
                        return Err(Error::NoSpace { missing_bytes: missing_blocks * BLOCK_BYTES });
                    }
                    self.commit().await?;
                    self.outlook().await;
                }
            }
        }
    }
}
