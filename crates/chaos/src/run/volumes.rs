//! The steps that change volumes and snapshots, and keeping the clients attached to what exists.

use std::cell::RefCell;
use std::rc::Rc;

use holdfast_cluster::{Access, Change, Error, ScheduleMark, Volume};
use rand::RngExt;

use super::Promise;
use super::director::{Director, Flow, broken};
use crate::checker::{Identity, Listing, Outcome, Request, VolumeChange};
use crate::scenario::Counter;
use crate::workload::{self, Trail};

/// Whether the error promises that nothing changed.
pub fn is_refusal(error: &Error) -> bool {
    use Error::*;
    matches!(error, Invalid(_) | NotFound { .. } | Exists { .. } | InUse { .. } | NoSpace { .. } | Refused { .. })
}

/// Every snapshot belongs to this schedule, so that retention may delete it.
pub const SCHEDULE: &str = "chaos";

fn for_engine(change: VolumeChange) -> Change {
    let force = true;
    match change {
        VolumeChange::Create { volume: name, size, thin } => Change::CreateVolume { name, size, thin },
        VolumeChange::Resize { volume: name, size } => Change::ResizeVolume { name, size, force },
        VolumeChange::Delete { volume: name } => Change::DeleteVolume { name, force },
        VolumeChange::Snapshot { volume, snapshot } => Change::CreateScheduledSnapshot {
            volume,
            snapshot,
            mark: ScheduleMark { name: SCHEDULE.to_owned(), clock: 0 },
        },
        VolumeChange::DeleteSnapshot { volume, snapshot } => Change::DeleteSnapshot { volume, snapshot, force },
        VolumeChange::Rollback { volume, snapshot } => Change::Rollback { volume, snapshot, force },
        VolumeChange::Clone { volume, snapshot, name } => Change::Clone { volume, snapshot, name },
        VolumeChange::Rename { volume: name, name: new } => Change::RenameVolume { name, new },
        VolumeChange::RenameSnapshot { volume, snapshot, name: new } => {
            Change::RenameSnapshot { volume, snapshot, new }
        }
    }
}

impl Director<'_> {
    pub async fn create_pool(&mut self) -> Flow {
        if let Err(error) = self.start(false, Vec::new()).await? {
            return broken(Promise::Expectation, format!("the pool cannot be created: {error}"));
        }
        self.capacity_bytes = self.status().await?.capacity_bytes.max(1);
        for spec in &self.scenario.volumes {
            // An encrypted volume reserves a 64th more than its size.
            let room_bytes = if spec.encrypted { self.capacity_bytes / 65 * 64 } else { self.capacity_bytes };
            let (name, size) = (&spec.name, spec.size.bytes(room_bytes));
            let mut made = self
                .change_volumes(VolumeChange::Create { volume: name.clone(), size, thin: spec.thin }, spec.encrypted)
                .await?;
            if let (true, Some(volume)) = (spec.files, self.clients.volume(name)) {
                self.clients.withdraw(|image| image == name);
                let formatting = workload::format(&volume, self.rng.random());
                made = self.scene.within(self.scene.patience, "formatting", formatting).await;
                self.trails.insert(name.clone(), Rc::default());
                self.take_stock().await?;
            }
            if let Err(why) = made {
                return broken(Promise::Expectation, format!("volume `{name}` cannot be created: {why}"));
            }
        }
        for spec in self.scenario.volumes.iter().filter(|_| self.scenario.workload.fill) {
            self.clients.fill(&spec.name).await;
        }
        self.clients.flush().await;
        self.scene.counters.borrow_mut().remove(&Counter::Changes);
        Ok(())
    }

    /// Yields why the change was not made, if it was not or may not have been. `encrypts` is for a new volume.
    pub async fn change_volumes(&mut self, change: VolumeChange, encrypts: bool) -> Flow<Result<(), String>> {
        if self.replicas.is_some() {
            self.foresee_deletion(&change).await?;
        }
        let request = match for_engine(change.clone()) {
            Change::CreateVolume { name, size, thin } if encrypts => {
                Change::CreateEncryptedVolume { name, size, thin, keys: self.keys.new_family() }
            }
            request => request,
        };
        self.change_volumes_by(change, request).await
    }

    /// `request` is what the engine is asked, to the same effect.
    pub async fn change_volumes_by(&mut self, change: VolumeChange, request: Change) -> Flow<Result<(), String>> {
        if !self.settle_doubt().await? {
            return Ok(Err("the outcome of an earlier change is not yet known".to_owned()));
        }
        let (volume, image) = (change.volume().to_owned(), change.image());
        let adds = match &change {
            VolumeChange::Create { size, .. } | VolumeChange::Resize { size, .. } => *size,
            VolumeChange::Delete { .. } | VolumeChange::DeleteSnapshot { .. } => 0,
            VolumeChange::Rename { .. } | VolumeChange::RenameSnapshot { .. } => 0,
            _ => self.clients.largest_bytes(),
        };
        let data_bytes = self.clients.total_bytes() + adds;
        let needed_bytes =
            data_bytes + self.keys.extra_bytes(data_bytes) + self.scenario.pool.extra_map_bytes(data_bytes);
        self.scene.demand_bytes.update(|demand| demand.max(needed_bytes));
        // Only a reservation may have to wait for as much space as its size.
        let reserved_bytes = match change {
            VolumeChange::Create { thin: false, .. } | VolumeChange::Resize { .. } | VolumeChange::Rollback { .. } => {
                adds
            }
            _ => 0,
        };
        let followers = self.foresee_rename(&change);
        self.clients.withdraw(|name| match change {
            VolumeChange::Delete { .. } => name.split('@').next() == Some(&volume),
            VolumeChange::DeleteSnapshot { .. } => name == image,
            VolumeChange::Resize { .. } | VolumeChange::Rollback { .. } => name == volume,
            _ => change.new_name(name).is_some(),
        });
        let rolled_back = self.foresee_files(&change);

        let (scene, excused) = (self.scene.clone(), self.scene.ledger.borrow().excuse());
        let ticket = scene.checker.borrow_mut().submit(Request::Change(change.clone()));
        self.unsettled = Some(volume.clone());
        let answer = scene.bounded("a change", reserved_bytes, self.cluster().change(request)).await;
        match &answer {
            Err(error) if !is_refusal(error) => {
                self.clients.withdraw(|name| name == volume);
                scene.check(|checker| checker.end(ticket, Outcome::Failed));
                scene.judge("a change", error, excused).await;
                return Ok(Err(error.to_string()));
            }
            Err(_) => scene.check(|checker| checker.end(ticket, Outcome::Refused)),
            Ok(()) => {
                scene.count(Counter::Changes, 1);
                scene.check(|checker| checker.end(ticket, Outcome::Done));
                self.trails.extend(rolled_back.map(|trail| (volume, Rc::new(RefCell::new(trail)))));
            }
        }
        for (old, new, handle) in followers {
            let name = if answer.is_ok() { new } else { old };
            if handle.name() != name {
                return broken(
                    Promise::RightBytes,
                    format!("a client of `{name}` finds itself on `{}`", handle.name()),
                );
            }
            self.clients.offer(name, handle, None);
        }
        self.take_stock().await?;
        self.clients.resume();
        Ok(answer.map_err(|error| error.to_string()))
    }

    /// Gives the file models their new names too. Yields the attachments that are to stay in use across a rename, with
    /// their old and new names. A file system's client is stopped in the middle of its work, and attaches afresh.
    fn foresee_rename(&mut self, change: &VolumeChange) -> Vec<(String, String, Volume)> {
        let is_taken = change.new_name(&change.image()).is_some_and(|new| self.clients.volume(&new).is_some());
        let mut followers = Vec::new();
        for old in self.clients.names() {
            let Some(new) = change.new_name(&old) else { continue };
            match self.trails.get(&old).cloned() {
                Some(_) if is_taken => {}
                Some(trail) => drop(self.trails.insert(new, trail)),
                None => followers.extend(self.clients.volume(&old).map(|handle| (old, new, handle))),
            }
        }
        followers
    }

    /// Makes the file models allow for a change that may happen. Yields the model that a rollback gives for certain.
    fn foresee_files(&mut self, change: &VolumeChange) -> Option<Trail> {
        let source = |name: &str| self.trails.get(name).cloned();
        match change {
            VolumeChange::Snapshot { volume, .. } if !self.trails.contains_key(&change.image()) => {
                let snapshot = source(volume)?.borrow_mut().begin_snapshot();
                self.trails.insert(change.image(), snapshot);
            }
            VolumeChange::Clone { name, .. } if self.clients.volume(name).is_none() => {
                let clone = source(&change.image())?.borrow().copy();
                self.trails.insert(name.clone(), Rc::new(RefCell::new(clone)));
            }
            VolumeChange::Rollback { volume, .. } => {
                let snapshot = source(&change.image())?.borrow().copy();
                source(volume)?.borrow_mut().allow(&snapshot);
                return Some(snapshot);
            }
            _ => {}
        }
        None
    }

    /// A change that failed is known to be whole or absent once the pool has made a checkpoint.
    pub async fn settle_doubt(&mut self) -> Flow<bool> {
        if self.unsettled.is_some() {
            // Settling takes stock if it succeeds.
            let _ = self.settle(false).await?;
        }
        Ok(self.unsettled.is_none())
    }

    /// Compares what exists with the model, and attaches the clients to it.
    pub async fn take_stock(&mut self) -> Flow {
        if self.replicas.is_some() {
            return self.take_stock_of_replicas().await;
        }
        let scene = self.scene.clone();
        let mut listing = Listing::new();
        let (mut attached, mut identities) = (Vec::new(), Vec::new());
        for volume in self.status().await?.volumes {
            self.check_key_slots(&volume).await?;
            for snapshot in &volume.snapshot_details {
                let name = format!("{}@{}", volume.name, snapshot.name);
                let Some(id) = snapshot.id else {
                    return broken(Promise::RightBytes, format!("`{name}` has no identity"));
                };
                if self.held.contains(&id) && snapshot.holds.is_empty() {
                    return broken(Promise::NoLoss, format!("`{name}` has lost its hold"));
                }
                identities.push((name, Identity { id, created: snapshot.created }));
            }
            let snapshots = volume.snapshots.iter().map(|snapshot| format!("{}@{snapshot}", volume.name));
            for name in snapshots.chain([volume.name.clone()]) {
                let handle = match self.clients.volume(&name) {
                    Some(handle) => handle,
                    None => {
                        let handle = self.attach(&name, Access::Write).await?;
                        attached.push((name.clone(), handle.clone()));
                        handle
                    }
                };
                listing.insert(name, handle.size());
            }
        }
        self.unsettled = None;
        self.keys.locked.clear();
        self.trails.retain(|name, _| listing.contains_key(name));
        self.trails.values().for_each(|trail| trail.borrow_mut().end_snapshot());
        scene.check(|checker| checker.list(listing));
        scene.check(|checker| checker.state(Request::Identities(identities)));
        for (name, volume) in attached {
            let trail = self.trails.get(&name).cloned();
            self.clients.offer(name, volume, trail);
        }
        Ok(())
    }
}
