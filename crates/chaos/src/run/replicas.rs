//! The model of a backup pool: each snapshot there holds what its origin held, and stays until it is deleted.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bytes::Bytes;
use holdfast_cluster::{Access, Change, Replicate, SnapshotId, Status, VolumeId};

use super::Promise;
use super::director::{Director, Flow, broken};
use crate::checker::{Edit, Request, VolumeChange, WriteKind};
use crate::scenario::ReplicaChange;

#[derive(Default)]
pub struct Replicas {
    /// Every snapshot that the sender has offered. One that it could not read has no contents here.
    pub originals: BTreeMap<SnapshotId, Option<Bytes>>,
    /// The snapshots that have been listed, and that nothing has been asked to delete since.
    pub promised: BTreeSet<(VolumeId, SnapshotId)>,
    /// What a promoted volume was promoted with.
    promoted: HashMap<VolumeId, Option<SnapshotId>>,
    /// Volumes of which a deletion has been asked for, with an outcome that is not yet known.
    pub shrinking: BTreeSet<VolumeId>,
}

pub fn snapshots_in(status: &Status) -> BTreeSet<(VolumeId, SnapshotId)> {
    let volumes = status.volumes.iter();
    volumes.flat_map(|volume| volume.snapshot_details.iter().filter_map(|it| Some((volume.id, it.id?)))).collect()
}

impl Director<'_> {
    pub fn model(&mut self) -> &mut Replicas {
        self.replicas.as_mut().expect("the step was checked to be on the backup")
    }

    /// Gives the checker, and the clients, all that the pool lists.
    pub async fn take_stock_of_replicas(&mut self) -> Flow {
        let (status, scene) = (self.status().await?, self.scene.clone());
        let (listed, model) = (snapshots_in(&status), self.model());
        if let Some((_, id)) = model.promised.difference(&listed).find(|it| !model.shrinking.contains(&it.0)) {
            return broken(Promise::NoLoss, format!("the snapshot {id} has gone"));
        }
        model.promised = listed;
        model.shrinking.retain(|_| status.health == holdfast_cluster::Health::Failed);
        self.clients.withdraw(|_| true);
        scene.other_blocks_verified.update(|blocks| blocks + scene.checker.take().blocks_verified());
        for volume in &status.volumes {
            let newest = volume.snapshot_details.last().and_then(|it| it.id);
            let promoted = &mut self.model().promoted;
            promoted.retain(|&id, _| id != volume.id || !volume.replica);
            let head = if volume.replica { newest } else { *promoted.entry(volume.id).or_insert(newest) };
            let snapshots = volume.snapshot_details.iter().map(|it| (format!("{}@{}", volume.name, it.name), it.id));
            for (name, id) in snapshots.chain([(volume.name.clone(), head)]) {
                self.take_in(name, id).await?;
            }
        }
        self.unsettled = None;
        Ok(())
    }

    async fn take_in(&mut self, name: String, id: Option<SnapshotId>) -> Flow {
        let contents = match id.map(|id| self.model().originals.get(&id).cloned()) {
            Some(None) => return broken(Promise::RightBytes, format!("`{name}` is a snapshot that was never sent")),
            contents => contents.flatten().flatten(),
        };
        let (scene, size) = (self.scene.clone(), contents.as_ref().map_or(0, |it| it.len() as u64));
        let created = VolumeChange::Create { volume: name.clone(), size, thin: true };
        scene.check(|checker| checker.state(Request::Change(created)));
        let Some(contents) = contents else { return Ok(()) };
        let edits = vec![Edit { offset: 0, length: size, data: Some(contents) }];
        let written = Request::Write { volume: name.clone(), edits, kind: WriteKind::Plain, durable: true };
        scene.check(|checker| checker.state(written));
        let handle = self.attach(&name, Access::Read).await?;
        if handle.size() != size {
            return broken(Promise::RightBytes, format!("`{name}` has {} bytes, and its origin {size}", handle.size()));
        }
        self.clients.offer(name, handle, None);
        Ok(())
    }

    pub async fn foresee_deletion(&mut self, change: &VolumeChange) -> Flow {
        if self.settle_doubt().await? {
            self.take_stock().await?;
        }
        let volumes = self.status().await?.volumes;
        self.model().shrinking.extend(volumes.iter().filter(|it| it.name == change.volume()).map(|it| it.id));
        Ok(())
    }

    /// Yields why the change was not made, if it was not or may not have been.
    pub async fn change_replica(&mut self, volume: &str, change: ReplicaChange) -> Flow<Result<(), String>> {
        if !self.settle_doubt().await? {
            return Ok(Err("the outcome of an earlier change is not yet known".to_owned()));
        }
        let step = match change {
            ReplicaChange::Promote => Replicate::Promote { force: true },
            ReplicaChange::Demote => Replicate::Demote { force: true },
            ReplicaChange::Abort => Replicate::Drop { force: true },
        };
        self.clients.withdraw(|name| name == volume);
        let answer = self.plain_change(Change::Replicate { volume: volume.to_owned(), step }).await;
        if self.unsettled.is_none() {
            self.verify_after_start().await?;
        }
        Ok(answer)
    }
}
