//! The steps that harm disks and actors.

use holdfast_cluster::{Death, Moment, Target};
use holdfast_device::sim::{Fault, FaultKind};
use tokio::time::Instant;

use super::director::{Director, Flow};
use super::ledger::{Harm, Kind};
use crate::scenario::Region;

impl Director<'_> {
    pub fn inject(&mut self, disk: &str, fault: &Fault, region: Option<Region>) {
        let ranges = match region {
            Some(region) => self.stage.ranges(disk, region).into_iter().map(Some).collect(),
            None => vec![fault.range.clone()],
        };
        let records =
            !matches!(region, Some(Region::Data | Region::Labels)) || fault.kind == FaultKind::MisdirectedWrite;
        for range in ranges {
            self.inject_for(self.step, disk, Fault { range, ..fault.clone() }, records);
        }
    }

    /// `records` is whether the fault can reach a root or the log.
    pub fn inject_for(&mut self, step: usize, disk: &str, fault: Fault, records: bool) {
        let kind = match fault.kind {
            FaultKind::Die => Some(Kind::Dead),
            FaultKind::HostFull => Some(Kind::Full),
            FaultKind::Slow if fault.delay * 20 <= self.scenario.pool.io_timeout() => None,
            kind if kind.is_silent() || kind == FaultKind::ReadError => Some(Kind::Damaged { records }),
            _ => Some(Kind::Away),
        };
        let vanishes = fault.kind == FaultKind::Vanish;
        if vanishes {
            self.stage.unplug(disk);
        }
        self.calm_at = self.calm_at.max(Instant::now() + fault.duration.unwrap_or_default());
        let id = self.stage.faults.inject(disk, fault);
        self.record.faults.push((step, disk.to_owned(), id));
        if let Some(kind) = kind {
            let harm = Harm { disk: disk.to_owned(), kind, fault: Some(id), must_strike: vanishes };
            self.scene.ledger.borrow_mut().add(harm);
        }
    }

    pub fn damage(&mut self, disk: &str, region: Region, count: Option<u64>) -> Flow {
        let blocks = self.stage.damage(disk, region, count)?;
        self.record.struck(self.step, blocks);
        if blocks > 0 {
            self.blame(disk, Kind::Damaged { records: matches!(region, Region::Roots | Region::Log | Region::All) });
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
                    self.blame(&self.stage.disk_at(&member.path), Kind::Killed);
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

    fn blame(&self, disk: &str, kind: Kind) {
        self.scene.ledger.borrow_mut().add(Harm { disk: disk.to_owned(), kind, fault: None, must_strike: false });
    }
}
