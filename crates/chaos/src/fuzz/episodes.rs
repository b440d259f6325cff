//! A timeline from a seed. Each episode harms a few disks, as a rule no more than the layout tolerates, mixes in
//! deaths, cuts and operations, and ends with a repair.

use holdfast_device::sim::{Cut, FaultKind};
use rand::seq::SliceRandom;

use super::draw::{Draft, ms};
use crate::scenario::{Region, Step, disk_name};

impl Draft {
    /// Adds a step, a little after the one before.
    pub fn push(&mut self, step: Step) {
        let after = match self.within(0..=19) {
            0..4 => None,
            4 => Some(ms(self.small(8000))),
            _ => Some(ms(self.small(200))),
        };
        self.steps.push(Step { after, ..step });
    }

    /// With `long`, one of the episodes is of long faults.
    pub fn episodes(&mut self, long: bool) {
        let episodes = self.any(&[1, 1, 2, 2, 3]);
        let long_one = long.then(|| self.within(1..=episodes));
        for episode in 1..=episodes {
            let last = episode == episodes;
            if long_one == Some(episode) {
                self.long_episode()
            } else {
                self.episode(last)
            }
            if !last {
                self.push(Step::new("repair"));
            }
        }
    }

    fn episode(&mut self, last: bool) {
        let mut victims = self.members.clone();
        victims.shuffle(&mut self.rng);
        // One time in six too many disks are harmed: for a while, or at the end of the run for good.
        let too_many = self.one_in(6);
        let lasting = !too_many || last && self.one_in(2);
        let extra = if too_many { self.any(&[1, 1, 2]) } else { 0 };
        victims.truncate(self.layout.redundancy() + extra);
        if too_many {
            victims.iter().for_each(|disk| self.disk_fault(disk, lasting));
        }
        for _ in 0..self.within(2..=7) {
            self.event(&victims, lasting);
        }
    }

    /// Now and then draws the last step's fault out, if it harms no stored byte, and lets part of that time pass.
    fn perhaps_lengthen(&mut self, kind: FaultKind) {
        use FaultKind::{Hang, HostFills, ReadError, Sleep, Slow, Vanish};
        if !matches!(kind, ReadError | Slow | Hang | Vanish | HostFills | Sleep) || !self.one_in(12) {
            return;
        }
        let lasting_ms = self.any_duration_ms();
        if let Some(step) = self.steps.last_mut() {
            step.lasting = Some(ms(lasting_ms));
        }
        let after = Some(ms(self.within(0..=lasting_ms)));
        self.steps.push(Step { after, ..Step::new("wait") });
    }

    /// Disks leave for about as long as it takes the pool to start rebuilding them, and overlap. A slow disk draws
    /// the repairs out, so that others leave and return in the middle of them.
    pub fn outages(&mut self) {
        use FaultKind::{Hang, Slow, Vanish};
        for _ in 0..self.within(4..=14) {
            let target = format!("disk:{}", disk_name(self.within(0..=self.disks_made as u64 - 1) as usize));
            let after = Some(ms(if self.one_in(3) { self.small(6000) } else { self.small(600) }));
            let kind = match self.within(0..=11) {
                0 | 1 => {
                    self.member_operation(&[]);
                    continue;
                }
                2..5 => {
                    self.steps.push(Step { after, target: Some(target), ..Step::new("kill") });
                    continue;
                }
                _ => self.any(&[Vanish, Vanish, Hang, Hang, Slow]),
            };
            let (target, lasting) = (Some(target), Some(ms(self.small(12_000))));
            let rate = self.any(&[None, Some(0.05), Some(0.3)]).filter(|_| kind == Hang);
            let delay = (kind == Slow).then(|| ms(self.small(200)));
            self.steps.push(Step { after, target, lasting, rate, delay, ..Step::new(kind.name()) });
            self.perhaps_lengthen(kind);
        }
    }

    pub fn event(&mut self, victims: &[String], lasting: bool) {
        if self.snapshots && self.one_in(if self.volume_operations { 2 } else { 5 }) {
            self.perhaps_ambush();
            return self.volume_operation();
        }
        if self.reshaping && self.one_in(3) {
            self.perhaps_ambush();
            return self.member_operation(victims);
        }
        match self.within(0..=15) {
            0..7 if !victims.is_empty() => {
                let disk = self.any(victims);
                self.disk_fault(&disk, lasting);
            }
            0..10 => {
                let kill = self.manager_kill();
                self.push(kill);
            }
            10..14 => {
                let mut outage = self.outage();
                outage.lose = (lasting && !victims.is_empty() && self.one_in(3)).then(|| victims.to_vec());
                outage.after_ops = self.one_in(2).then(|| self.small(100));
                self.push(outage);
            }
            _ => {
                let verb = self.any(&["restart", "scrub", "settle", "flush", "heal", "verify"]);
                self.push(Step::new(verb));
            }
        }
    }

    /// Sets up a death or a cut to fall inside the next operation.
    pub fn perhaps_ambush(&mut self) {
        if self.steps.first().is_some_and(|step| step.every_op.is_some()) {
            return;
        }
        let ambush = match self.within(0..=7) {
            0 => self.manager_kill(),
            1 => Step { after_ops: Some(self.small(60)), ..self.outage() },
            _ => return,
        };
        self.push(ambush);
    }

    pub fn outage(&mut self) -> Step {
        let again_after_ops = self.one_in(3).then(|| self.small(120));
        if self.one_in(3) {
            return Step { again_after_ops, ..Step::new("crash") };
        }
        let writes = self.any(&[None, None, None, Some(Cut::Drop), Some(Cut::Tear), Some(Cut::Keep)]);
        Step { writes, again_after_ops, ..Step::new("power-cut") }
    }

    pub fn manager_kill(&mut self) -> Step {
        let target = self.any(&["coordinator", "cache", "volumes", "parity"]);
        self.kill(target.to_owned())
    }

    fn kill(&mut self, target: String) -> Step {
        let step = Step { target: Some(target), ..Step::new(self.any(&["kill", "panic"])) };
        match self.within(0..=3) {
            0 => step,
            1 => Step { after_messages: Some(self.small(30) as u32), ..step },
            _ => Step { in_commit: Some(self.within(0..=4) as u8), ..step },
        }
    }

    /// With `lasting`, it may destroy data on the disk.
    pub fn disk_fault(&mut self, disk: &str, lasting: bool) {
        use FaultKind::*;
        let target = format!("disk:{disk}");
        let kind = match self.within(0..=7) {
            0 => {
                let kill = self.kill(target);
                return self.push(kill);
            }
            1 | 2 if lasting => {
                let regions = [Region::Labels, Region::Roots, Region::Log, Region::Map, Region::Data, Region::All];
                let (region, count) = (Some(self.any(&regions)), (!self.one_in(3)).then(|| self.small(40)));
                return self.push(Step { target: Some(target), region, count, ..Step::new("damage") });
            }
            _ if lasting => self.any(&FaultKind::ALL),
            _ => self.any(&[Vanish, Vanish, Hang, Slow, ReadError, WriteError, FlushError, HostFull, HostFills, Sleep]),
        };
        let mut step = Step { target: Some(target), ..Step::new(kind.name()) };
        if kind != Die && (!lasting || !self.one_in(4)) {
            step.lasting = Some(ms(self.small(if matches!(kind, Hang | HostFills | Sleep) { 12_000 } else { 2000 })));
        }
        if !kind.is_of_whole_disk() {
            step.rate = self.any(&[None, None, Some(0.05), Some(0.3)]);
            step.count = self.one_in(2).then(|| self.small(8));
        }
        if !kind.is_of_whole_disk() && kind != FlushError && self.one_in(3) {
            step.region = Some(self.any(&[Region::Data, Region::Data, Region::Log, Region::Roots, Region::Labels]));
        }
        step.delay = matches!(kind, Slow | Sleep).then(|| ms(self.small(if kind == Slow { 600 } else { 10_000 })));
        self.push(step);
        self.perhaps_lengthen(kind);
    }

    /// A short timeline under a cut that moves through it.
    pub fn cut_everywhere(&mut self) {
        let mut lose = self.members.clone();
        lose.shuffle(&mut self.rng);
        lose.truncate(self.layout.redundancy());
        let cut = Step { every_op: Some(true), ..self.outage() };
        self.steps.push(cut);
        if self.snapshots {
            for _ in 0..if self.volume_operations { 3 } else { 1 } {
                self.volume_operation();
            }
        }
        if self.reshaping {
            self.member_operation(&[]);
        }
        self.steps.push(Step { after: Some(ms(20)), ..Step::new("settle") });
        lose.truncate(self.layout.redundancy());
        self.steps[0].lose = (!lose.is_empty() && self.one_in(2)).then_some(lose);
    }
}
