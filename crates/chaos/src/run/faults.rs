//! The steps that harm disks and actors.

use holdfast_cluster::{Death, Moment, Target};
use holdfast_device::sim::{Fault, FaultKind};
use tokio::time::Instant;

use super::director::{Director, Flow};
use super::ledger::{Harm, Kind, Reach};
use crate::scenario::Region;

impl Director<'_> {
    pub fn inject(&mut self, disk: &str, fault: &Fault, region: Option<Region>) {
        let ranges = match region {
            Some(region) => self.stage.ranges(disk, region).into_iter().map(Some).collect(),
            None => vec![fault.range.clone()],
        };
        // A misdirected write can land outside the region that it was meant for.
        let reach = region.filter(|_| fault.kind != FaultKind::MisdirectedWrite).unwrap_or(Region::All);
        for range in ranges {
            self.inject_for(self.step, disk, Fault { range, ..fault.clone() }, reach);
        }
    }

    /// `reach` is the part of the disk that the fault can harm.
    pub fn inject_for(&mut self, step: usize, disk: &str, fault: Fault, reach: Region) {
        let io_timeout = self.scenario.pool.io_timeout();
        let kind = match fault.kind {
            FaultKind::Die => Some(Kind::Dead),
            FaultKind::HostFull | FaultKind::HostFills => Some(Kind::Full),
            FaultKind::ReadError => Some(Kind::Unreadable),
            FaultKind::Slow | FaultKind::Sleep if fault.delay * 20 <= io_timeout => None,
            FaultKind::Slow | FaultKind::Sleep | FaultKind::Hang => Some(Kind::Slow),
            kind if kind.is_silent() => Some(Kind::Damaged(Reach::of(reach))),
            _ => Some(Kind::Away),
        };
        let vanishes = fault.kind == FaultKind::Vanish;
        if vanishes {
            self.stage.unplug(disk);
        }
        self.calm_at = self.calm_at.max(Instant::now() + fault.duration.unwrap_or_default());
        let id = self.stage.faults.inject(disk, fault.clone());
        self.scene.stalls.borrow_mut().add(id, &fault, io_timeout);
        self.record.faults.push((step, disk.to_owned(), id));
        if let Some(kind) = kind {
            self.enter(Harm { must_strike: vanishes, ..Harm::new(disk, kind, Some(id)) });
        }
    }

    pub fn damage(&mut self, disk: &str, region: Region, count: Option<u64>) -> Flow {
        let blocks = self.stage.damage(disk, region, count)?;
        self.record.struck(self.step, blocks);
        if blocks > 0 {
            self.enter(Harm::new(disk, Kind::Damaged(Reach::of(region)), None));
        }
        Ok(())
    }

    /// Ends the faults of one disk or all. A dead disk stays dead.
    pub fn heal(&mut self, only: Option<&str>) {
        let ledger = self.scene.ledger.borrow();
        let is_death = |id| ledger.harms().iter().any(|harm| harm.fault == Some(id) && harm.kind == Kind::Dead);
        for (_, disk, id) in &self.record.faults {
            if only.is_none_or(|only| only == disk) && !is_death(*id) {
                self.stage.faults.end(*id);
            }
        }
        if only.is_none() {
            self.calm_at = Instant::now();
        }
    }

    pub async fn kill(&mut self, target: &Target, death: Death, moment: Moment) -> Flow {
        let target = match target {
            Target::Disk(disk) => {
                let status = self.status().await?;
                let Some(name) = self.member(&status, disk).map(|member| member.name.clone()) else { return Ok(()) };
                // During a replacement two disks answer to the name.
                for member in status.disks.iter().filter(|member| member.name == name) {
                    self.enter(Harm::new(&self.stage.disk_at(&member.path), Kind::Killed, None));
                }
                Target::Disk(name)
            }
            manager => manager.clone(),
        };
        self.record.kills.push(self.step);
        let arranged = self.cluster().kill(target, death, moment);
        if let Err(error) = self.scene.within(self.scene.patience, "a kill", arranged).await {
            self.record.kills.pop();
            self.record.note(format!("refused: {error}"));
        }
        Ok(())
    }

    fn enter(&self, harm: Harm) {
        self.scene.ledger.borrow_mut().add(harm, &self.stage.faults, self.stage.unflushed_since());
    }
}
