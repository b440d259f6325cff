//! The step that replicates a volume to the backup pool, and what must hold after it.

use std::time::Duration;

use bytes::Bytes;
use holdfast_cluster::{SnapshotId, SnapshotStatus, Status, VolumeStatus};
use holdfast_replication::{Error, Job, Keep, Kind, Outcome, Plan, Retention, replicate, serve};

use super::director::{Director, Flow, broken};
use super::link::End;
use super::replicas::snapshots_in;
use super::volumes::SCHEDULE;
use super::{Excuse, Promise};
use crate::scenario::{Counter, Replication};

/// Longer than either side waits for the other.
const PATIENCE: Duration = Duration::from_secs(3600);
const CHUNK_BYTES: u64 = 1 << 20;

type Originals = Vec<(SnapshotId, Option<Bytes>)>;

/// What one pool's faults excuse of a transfer.
#[derive(Clone, Copy)]
struct Allowance {
    excuse: Excuse,
    is_crowded: bool,
}

/// How one end fared. There is none if its process ended first.
struct Ending<T> {
    result: Result<T, Error>,
    allowance: Allowance,
}

impl Director<'_> {
    pub async fn replicate(&mut self, order: &Replication) -> Flow {
        let (mut source, mut target) = (None, None);
        self.survive(async |this| this.read_originals(&order.volume).await.map(|found| source = found)).await?;
        if let Some((_, originals)) = &source {
            self.on_backup(async |it| {
                it.survive(async |it| it.await_sender(order, originals).await.map(|found| target = found)).await
            })
            .await?;
        }
        let (Some((volume, originals)), Some(before)) = (source, target) else {
            return self.expect_answer(Err("one of the pools is not ready".to_owned()), order.refused);
        };
        let [mut near, mut far] = End::pair();
        (near.cut_after, near.flip_at) = (order.cut_after, order.flip_at);
        let (mut sent, mut served, mut link_failed) = (None, None, false);
        let bytes = originals.iter().map(|(_, contents)| contents.as_ref().map_or(0, |it| it.len() as u64)).sum();
        let (sent_to, served_to, link_failed_to) = (&mut sent, &mut served, &mut link_failed);
        let send = async move |this: &mut Self| {
            let retention = order
                .keep
                .map(|last| Retention { schedule: SCHEDULE.to_owned(), keep: Keep { last, ..Keep::default() } });
            let plan = Plan {
                volume: order.volume.clone(),
                name: order.name.clone(),
                retention,
                accept_diverged: order.accept_diverged,
            };
            let _open = this.scene.meter.begin_transfer(bytes);
            *sent_to = Some(this.transfer(async |job| replicate(job, &plan, &mut near).await).await);
            *link_failed_to = near.has_failed();
            Ok(())
        };
        let receive = async move |backup: &mut Self| {
            let serving = async move |it: &mut Self| {
                *served_to = Some(it.transfer(async move |job| serve(job, &mut far).await).await);
                if served_to.as_ref().is_some_and(|it| it.result.as_ref().is_err_and(|it| it.kind == Kind::Unavailable))
                {
                    it.unsettled = Some(String::new());
                    return Ok(());
                }
                it.verify_after_start().await
            };
            backup.survive(serving).await?;
            backup.status().await
        };
        let Some(after) = self.on_both(send, receive).await? else { return Ok(()) };
        let attempt = Attempt { order, volume: &volume, before: &before, after: &after };
        self.scene.count(Counter::ReplicatedSnapshots, attempt.gained().count() as u64);
        self.scene.count(Counter::ResumedSnapshots, attempt.resumed().count() as u64);
        if let Err((promise, why)) = attempt.judge(sent.as_ref(), served.as_ref(), link_failed) {
            return broken(promise, why);
        }
        self.survive(async |this| attempt.check_hold(&this.status().await?)).await?;
        match sent.map(|it| it.result) {
            Some(Ok(outcome)) => {
                self.record
                    .note(format!("snapshots sent: {}, with {} bytes", outcome.sent_snapshots, outcome.sent_bytes));
                if served.is_some() {
                    self.check_replicated_slots(&order.volume, &outcome.replica).await?;
                }
                self.expect_answer(Ok(()), order.refused)
            }
            Some(Err(error)) if matches!(error.kind, Kind::Refused | Kind::NoSpace) => {
                self.expect_answer(Err(error.message), order.refused)
            }
            Some(Err(error)) => {
                self.record.note(format!("the transfer failed: {error}"));
                Ok(())
            }
            None => Ok(()),
        }
    }

    /// The checker passes whatever can be read of them. Each is read once, so later transfers meet colder caches.
    async fn read_originals(&mut self, name: &str) -> Flow<Option<(VolumeStatus, Originals)>> {
        let is_settled = self.settle_doubt().await?;
        let Some(volume) = self.status().await?.volumes.into_iter().find(|it| is_settled && it.name == name) else {
            return Ok(None);
        };
        let mut originals = Vec::new();
        for snapshot in &volume.snapshot_details {
            let image = format!("{name}@{}", snapshot.name);
            let Some(id) = snapshot.id else { continue };
            if !self.originals.contains_key(&id) {
                self.clients.read(&image).await;
                let contents = self.contents(&image).await;
                self.originals.extend(contents.map(|contents| (id, contents)));
            }
            originals.push((id, self.originals.get(&id).cloned()));
        }
        Ok(Some((volume, originals)))
    }

    async fn contents(&self, image: &str) -> Option<Bytes> {
        let (handle, mut pieces) = (self.clients.volume(image)?, Vec::new());
        for offset in (0..handle.size()).step_by(CHUNK_BYTES as usize) {
            let length = CHUNK_BYTES.min(handle.size() - offset);
            pieces.extend(self.scene.bounded("a read", length, handle.read(offset, length as usize)).await.ok()?);
        }
        Some(pieces.concat().into())
    }

    /// Tells the backup's model what may come and go.
    async fn await_sender(&mut self, order: &Replication, originals: &Originals) -> Flow<Option<Status>> {
        if !self.settle_doubt().await? {
            return Ok(None);
        }
        self.take_stock().await?;
        let (status, model) = (self.status().await?, self.model());
        for (id, contents) in originals {
            let known = model.originals.entry(*id).or_default();
            *known = known.take().or(contents.clone());
        }
        model.shrinking.extend(status.volumes.iter().map(|volume| volume.id).filter(|_| order.keep.is_some()));
        let sizes = originals.iter().map(|(_, contents)| contents.as_ref().map_or(1 << 30, |it| it.len() as u64));
        let data_bytes = status.used_bytes + sizes.map(|size| size + 4096).sum::<u64>() + self.clients.total_bytes();
        let needed_bytes = data_bytes + self.scenario.pool.extra_map_bytes(data_bytes);
        self.scene.demand_bytes.update(|demand| demand.max(needed_bytes));
        self.clients.withdraw(|_| true);
        Ok(Some(status))
    }

    async fn transfer<T>(&self, work: impl AsyncFnOnce(Job) -> Result<T, Error>) -> Ending<T> {
        let (scene, cluster, excuse) = (&self.scene, self.cluster(), self.scene.ledger.borrow().excuse());
        let job = Job { cluster: &cluster, client: "chaos", encrypted_names: &[], show: &|_| {} };
        let result = scene.within(PATIENCE + scene.patience, "a transfer", work(job)).await;
        let excuse = excuse.max(scene.ledger.borrow().excuse());
        Ending { result, allowance: Allowance { excuse, is_crowded: scene.is_crowded().await } }
    }
}

/// The sender's volume, and the backup on both sides of a transfer.
struct Attempt<'a> {
    order: &'a Replication,
    volume: &'a VolumeStatus,
    before: &'a Status,
    after: &'a Status,
}

impl Attempt<'_> {
    fn replica<'s>(&self, status: &'s Status) -> Option<&'s VolumeStatus> {
        status.volumes.iter().find(|it| it.name == *self.order.name.as_ref().unwrap_or(&self.order.volume))
    }

    fn gained(&self) -> impl Iterator<Item = SnapshotId> {
        (&snapshots_in(self.after) - &snapshots_in(self.before)).into_iter().map(|(_, id)| id)
    }

    fn resumed(&self) -> impl Iterator<Item = SnapshotId> {
        let partial = self.replica(self.before).and_then(|it| it.receiving.as_ref()).filter(|it| it.done_bytes > 0);
        self.gained().filter(move |&id| partial.is_some_and(|partial| partial.id == id))
    }

    fn must_be_refused(&self) -> bool {
        let is_sent = |id| self.volume.snapshot_details.iter().any(|it| it.id == id);
        let has_diverged = |it: &VolumeStatus| {
            !(it.snapshots.is_empty() || it.replica && it.snapshot_details.iter().any(|it| is_sent(it.id)))
        };
        self.volume.snapshots.is_empty() || self.replica(self.before).is_some_and(has_diverged)
    }

    /// The snapshots that a replica of the sender's had after their last in common.
    fn diverged(&self) -> impl Iterator<Item = &SnapshotStatus> {
        let place = |it: &SnapshotStatus| self.volume.snapshot_details.iter().position(|ours| ours.id == it.id);
        // The replica may still have the volume's former name.
        let is_former = |it: &&VolumeStatus| {
            self.order.name.is_none()
                && it.origin.as_ref().is_some_and(|of| of.volume_id == self.volume.id && of.volume == it.name)
        };
        let replica = self.replica(self.before).or(self.before.volumes.iter().find(is_former));
        let all = replica.map_or(&[][..], |it| &it.snapshot_details);
        let base = all.iter().filter_map(place).max();
        all.iter().rev().take_while(move |it| base.is_none() || place(it) != base)
    }

    fn judge(
        &self,
        sent: Option<&Ending<Outcome>>,
        served: Option<&Ending<()>>,
        link_failed: bool,
    ) -> Result<(), (Promise, String)> {
        let errors = [sent.and_then(|it| it.result.as_ref().err()), served.and_then(|it| it.result.as_ref().err())];
        if let Some(error) = errors.iter().flatten().find(|error| error.kind == Kind::Mismatch) {
            return Err((Promise::RightBytes, format!("the stream was wrong: {error}")));
        }
        let kept = snapshots_in(self.after);
        if let Some(gone) = self.diverged().find(|it| kept.iter().all(|&(_, id)| Some(id) != it.id)) {
            return Err((Promise::NoLoss, format!("`{}` was only on the replica, and has been pruned", gone.name)));
        }
        let (Some(sent), Some(served)) = (sent, served) else { return Ok(()) };
        let Err(error) = &sent.result else {
            let newest = self.volume.snapshot_details.last().map(|it| it.id);
            let has_newest =
                self.replica(self.after).is_some_and(|it| it.snapshot_details.last().map(|it| it.id) == newest);
            return match (self.must_be_refused(), has_newest) {
                (true, _) => {
                    Err((Promise::NoLoss, "a volume that is no replica of the sender's was overwritten".into()))
                }
                (_, false) => {
                    Err((Promise::NoLoss, "the replica does not end with the snapshot that it was said to have".into()))
                }
                _ => Ok(()),
            };
        };
        let (near, far) = (sent.allowance, served.allowance);
        let excuse = near.excuse.max(far.excuse);
        let is_excused = match error.kind {
            Kind::Refused => {
                self.must_be_refused()
                    || self.diverged().next().is_some()
                    || self.replica(self.before).is_some_and(|it| !it.replica || it.encrypted && !self.volume.encrypted)
            }
            Kind::NoSpace => near.is_crowded || far.is_crowded || excuse > Excuse::Nothing,
            Kind::Lost => excuse == Excuse::Unreadable,
            Kind::Unavailable => excuse > Excuse::Nothing,
            _ => link_failed || excuse > Excuse::Nothing,
        };
        if is_excused {
            Ok(())
        } else {
            Err((Promise::NoLoss, format!("a transfer failed with \"{error}\", which no fault excuses")))
        }
    }

    /// Whatever cut the transfer short, the sender must hold the snapshot that the next would start from.
    fn check_hold(&self, source: &Status) -> Flow {
        let newest = self.replica(self.after).and_then(|it| it.snapshot_details.last()?.id);
        let base = newest.filter(|&id| self.gained().any(|gained| gained == id));
        let mut snapshots = source.volumes.iter().flat_map(|volume| &volume.snapshot_details);
        match snapshots.find(|it| it.id == base && !it.holds.iter().any(|hold| hold.starts_with("replica "))) {
            Some(free) => broken(Promise::NoLoss, format!("the replica's base `{}` is not held", free.name)),
            None => Ok(()),
        }
    }
}
