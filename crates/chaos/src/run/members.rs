//! The steps that change disks and the layout, and waiting for the work that they start.

use std::time::Duration;

use holdfast_cluster::{Change, DiskSpec, DiskState, DiskStatus, Error, Health, Status};

use super::director::{Director, Flow};
use super::volumes::is_refusal;
use crate::scenario::{Counter, MemberChange};

/// How much longer than a request background work may take.
const WORK_PATIENCE: Duration = Duration::from_secs(900);

impl Director<'_> {
    /// The member that a disk is, whatever its name and path have become.
    pub fn member<'s>(&self, status: &'s Status, disk: &str) -> Option<&'s DiskStatus> {
        status.disks.iter().find(|member| self.disk_of(member) == disk)
    }

    /// The disk that a member is. The path of a missing one is a guess: nothing tells two silent disks apart.
    pub fn disk_of(&self, member: &DiskStatus) -> String {
        let there = self.stage.disk_at(&member.path);
        let replacements = self.replacements.iter().filter(|(name, _)| *name == member.name).map(|(_, disk)| disk);
        let bearers: Vec<&String> = std::iter::once(&member.name).chain(replacements).collect();
        if member.state != DiskState::Missing || bearers.contains(&&there) {
            return there;
        }
        // Of the two disks that share a name during a replacement, the older one is leaving.
        let latest = bearers.len().saturating_sub(1 + usize::from(member.leaving));
        // A crash may have come before a replacement was recorded, and its new disk is then in no trouble.
        let troubled = bearers[..=latest].iter().rfind(|disk| self.scene.ledger.borrow().has(disk, |_| true));
        troubled.unwrap_or(&bearers[latest]).to_string()
    }

    /// Yields why the change was not made, if it was not or may not have been.
    pub async fn change_members(&mut self, change: &MemberChange) -> Flow<Result<(), String>> {
        let status = self.status().await?;
        self.scene.least_capacity_bytes.update(|least| least.min(status.capacity_bytes));
        let name = |disk: &str| {
            self.member(&status, disk).map(|member| member.name.clone()).ok_or(format!("`{disk}` is not in the pool"))
        };
        let change = match change {
            &MemberChange::Add { ref disk, size, spare, fast } => {
                let disk = DiskSpec { size: Some(size), spare, fast, ..DiskSpec::new(disk, disk) };
                Ok(Change::AddDisk { disk, overwrite: false })
            }
            MemberChange::Replace { disk, with, size } => name(disk).map(|name| Change::ReplaceDisk {
                disk: DiskSpec { size: *size, ..DiskSpec::new(name, with) },
                overwrite: false,
            }),
            MemberChange::Remove { disk } => name(disk).map(|name| Change::RemoveDisk { name }),
            MemberChange::Clear { disk } => name(disk).map(|name| Change::ClearDisk { name }),
            MemberChange::Convert(layout) => Ok(Change::Convert { layout: *layout }),
            MemberChange::Scrub => Ok(Change::Scrub),
            MemberChange::GiveUp => Ok(Change::GiveUp { most_bytes: status.lost.iter().map(|lost| lost.length).sum() }),
        };
        let change = match change {
            Ok(change) => change,
            Err(why) => return Ok(Err(why)),
        };
        let scene = self.scene.clone();
        let (redundancy, excused) = (scene.ledger.borrow().redundancy(), scene.ledger.borrow().excuse());
        if let Change::Convert { layout } = change {
            scene.ledger.borrow_mut().set_redundancy(redundancy.min(layout.redundancy()), &self.stage.faults);
        }
        if matches!(change, Change::GiveUp { most_bytes: 1.. }) {
            scene.ledger.borrow_mut().giving_up();
        }
        let replacements = self.replacements.len();
        if let Change::ReplaceDisk { disk, .. } = &change {
            self.replacements.push((disk.name.clone(), self.stage.disk_at(&disk.location)));
        }
        scene.meter.is_giving_up.set(matches!(change, Change::GiveUp { .. }));
        let answer = scene.bounded("a change of members", 0, self.cluster().change(change.clone())).await;
        scene.meter.is_giving_up.set(false);
        match &answer {
            Ok(()) => {
                scene.count(Counter::Changes, 1);
                if let Change::Convert { layout } = change {
                    self.layout = layout;
                }
                self.write_back(&self.status().await?);
            }
            Err(error) if is_refusal(error) => {
                self.replacements.truncate(replacements);
                scene.ledger.borrow_mut().set_redundancy(redundancy, &self.stage.faults);
            }
            Err(error) => scene.judge("a change", error, excused).await,
        }
        Ok(answer.map_err(|error| error.to_string()))
    }

    /// Lists the members in the topology, as the commands do in the file: without the target of a replacement.
    fn write_back(&mut self, status: &Status) {
        let is_target =
            |new: &DiskStatus| !new.leaving && status.disks.iter().any(|old| old.name == new.name && old.leaving);
        let spec = |disk: &DiskStatus| DiskSpec {
            name: disk.name.clone(),
            location: disk.path.clone(),
            size: Some(disk.size_bytes),
            spare: disk.spare,
            fast: disk.fast,
        };
        self.topology = status.disks.iter().filter(|disk| !is_target(disk)).map(spec).collect();
        self.follow_geometry();
    }

    /// Waits for background work, with a scrub if asked. Faults that the pool has then got over no longer count.
    pub async fn settle(&mut self, scrub: bool) -> Flow<Result<(), Error>> {
        self.take_counts().await;
        let (scene, cluster) = (self.scene.clone(), self.cluster());
        let ended = scene.ledger.borrow().ended(&self.stage.faults, !self.record.kills.is_empty(), scrub);
        // A scrub passes over a disk that is away, and so proves nothing about it.
        let whole = !scrub || self.status().await?.health == Health::Healthy;
        let settling = async {
            if scrub {
                cluster.change(Change::Scrub).await?;
            }
            cluster.settle().await
        };
        let settled = scene.within(scene.patience + WORK_PATIENCE, "background work", settling).await;
        if settled.is_ok() && self.unsettled.is_some() {
            self.take_stock().await?;
            self.clients.resume();
        }
        let status = self.status().await?;
        if settled.is_ok() {
            self.write_back(&status);
        }
        if settled.is_ok() && status.health == Health::Healthy && whole {
            let members: Vec<String> = status.disks.iter().map(|disk| self.stage.disk_at(&disk.path)).collect();
            let mut ledger = scene.ledger.borrow_mut();
            ledger.clear(&ended, &members);
            ledger.set_redundancy(status.redundancy, &self.stage.faults);
        }
        Ok(settled)
    }
}
