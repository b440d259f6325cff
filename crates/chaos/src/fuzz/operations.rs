//! Changes to volumes and members, drawn so that most can be made.

use holdfast_text::Size;

use super::draw::{Draft, copies};
use crate::scenario::{Amount, Step, disk_name};

const MAX_IMAGES: usize = 8;

impl Draft {
    pub fn new_name(&mut self, prefix: &str) -> String {
        self.names_made += 1;
        format!("{prefix}{}", self.names_made)
    }

    pub fn new_disk(&mut self) -> String {
        self.disks_made += 1;
        disk_name(self.disks_made - 1)
    }

    pub fn volume_operation(&mut self) {
        self.change_volumes();
        match self.within(0..=if self.volume_operations { 5 } else { 11 }) {
            0 => self.rename(),
            1 => self.long_trim(),
            2 | 3 => self.diff(),
            _ => {}
        }
    }

    /// A volume of blocks may get a name that is taken, or that another has had.
    fn rename(&mut self) {
        let old = self.any(&self.images.clone());
        let name = match old.split_once('@') {
            Some(_) => format!("s{}", self.within(1..=self.names_made as u64 + 2)),
            None if old.starts_with("fs") => self.new_name("fs"),
            None => format!("v{}", self.within(0..=3)),
        };
        let new = old.split_once('@').map_or(name.clone(), |(volume, _)| format!("{volume}@{name}"));
        if !self.images.contains(&new) {
            for image in self.images.iter_mut().filter(|it| **it == old || it.starts_with(&format!("{old}@"))) {
                image.replace_range(..old.len(), &new);
            }
        }
        self.perhaps_ambush();
        self.push_operation(Step { volume: Some(old), name: Some(name), ..Step::new("rename") });
    }

    /// The volumes or the snapshots that hold no file system.
    pub fn block_images(&self, snapshots: bool) -> Vec<String> {
        self.images.iter().filter(|name| name.contains('@') == snapshots && !name.starts_with("fs")).cloned().collect()
    }

    /// What follows it meets a trim that is still being resolved.
    fn long_trim(&mut self) {
        let volumes = self.block_images(false);
        if volumes.is_empty() {
            return;
        }
        let range = self.one_in(2).then(|| [Size(self.small(64) * 512), Size(1 << 30)]);
        let trim = Step { volume: Some(self.any(&volumes)), range, ..Step::new("trim") };
        self.push(trim);
        self.perhaps_ambush();
        self.change_volumes();
        if let Some(step) = self.steps.last_mut() {
            step.after = None;
        }
    }

    /// Compares a new snapshot with an older one, or any two.
    fn diff(&mut self) {
        let snapshots = self.block_images(true);
        if snapshots.is_empty() {
            return;
        }
        let mut pair = [self.any(&snapshots), self.any(&snapshots)];
        if self.images.len() < MAX_IMAGES && (pair[0] == pair[1] || self.one_in(2)) {
            let (volume, side) = (self.any(&self.block_images(false)), self.within(0..=1) as usize);
            pair[side] = format!("{volume}@{}", self.new_name("s"));
            self.images.push(pair[side].clone());
            self.push(Step { volume: Some(pair[side].clone()), ..Step::new("snapshot") });
        }
        let [volume, with] = pair.map(Some);
        self.perhaps_ambush();
        self.push_operation(Step { volume, with, ..Step::new("diff") });
    }

    fn change_volumes(&mut self) {
        let (snapshots, volumes): (Vec<_>, Vec<_>) = self.images.iter().cloned().partition(|name| name.contains('@'));
        let on = |verb, name: &str| Step { volume: Some(name.to_owned()), ..Step::new(verb) };
        let (volume, room) = (self.any(&volumes), self.images.len() < MAX_IMAGES);
        let snapshot = (!snapshots.is_empty()).then(|| self.any(&snapshots));
        let holds_files = volume.starts_with("fs");
        let step = match (self.within(0..=if self.volume_operations { 13 } else { 7 }), snapshot) {
            (0..3, Some(snapshot)) => on("rollback", &snapshot),
            (3 | 8, Some(snapshot)) => {
                self.images.retain(|name| *name != snapshot);
                on("delete", &snapshot)
            }
            (4 | 9, Some(snapshot)) if room => {
                let name = self.new_name(if snapshot.starts_with("fs") { "fs" } else { "clone" });
                self.images.push(name.clone());
                Step { name: Some(name), ..on("clone", &snapshot) }
            }
            (10, _) if room => {
                let name = self.new_name("new");
                self.images.push(name.clone());
                Step { size: Some(self.volume_size()), thin: self.one_in(2).then_some(true), ..on("create", &name) }
            }
            // A file system can grow but not shrink, and each name is made later than any before it.
            (11, _) if holds_files => {
                self.names_made += 1;
                Step { size: Some(Amount::Bytes((16 + self.names_made as u64) << 16)), ..on("resize", &volume) }
            }
            (11, _) => Step { size: Some(self.volume_size()), ..on("resize", &volume) },
            (12, _) if volumes.len() > 1 => {
                self.images.retain(|name| name.split('@').next() != Some(&volume));
                on("delete", &volume)
            }
            (13, _) if !holds_files => on("fill", &volume),
            _ => {
                let name = format!("{volume}@{}", self.new_name("s"));
                self.images.push(name.clone());
                on("snapshot", &name)
            }
        };
        self.push_operation(step);
    }

    /// Prefers to replace or remove the disks that are being harmed.
    pub fn member_operation(&mut self, victims: &[String]) {
        self.member_operation_without_faults(victims);
        let replacement = self.steps.last().filter(|step| step.verb == "replace").and_then(|step| step.with.clone());
        if let Some(new) = replacement
            && self.layout.redundancy() > 0
            && self.steps[0].every_op.is_none()
            && self.one_in(6)
        {
            self.disk_fault(&new, true);
        }
    }

    /// Leaves the new disk of a replacement unharmed.
    pub fn member_operation_without_faults(&mut self, victims: &[String]) {
        let members = self.members.clone();
        let present: Vec<String> = victims.iter().filter(|disk| members.contains(disk)).cloned().collect();
        let disk = if present.is_empty() || self.one_in(3) { self.any(&members) } else { self.any(&present) };
        let on = |verb, disk: &str| Step { target: Some(format!("disk:{disk}")), ..Step::new(verb) };
        let size = Some(Amount::Bytes(self.disk_bytes()));
        let layout = self.any_layout();
        let step = match self.within(0..=11) {
            0..3 if layout.min_disks() <= self.data_disks() && layout != self.layout => {
                // The victims were counted for the old layout.
                if layout.redundancy() < victims.len() {
                    self.push(Step::new("repair"));
                }
                self.layout = layout;
                Step { layout: Some(layout.to_string()), copies: copies(layout), ..Step::new("convert") }
            }
            3..5 if self.fast.contains(&disk) || self.data_disks() > self.layout.min_disks() => {
                self.members.retain(|member| *member != disk);
                on("remove", &disk)
            }
            0 | 3 | 5 | 6 => {
                let (new, spare) = (self.new_disk(), self.one_in(5));
                self.members.extend((!spare).then(|| new.clone()));
                let fast = !spare && self.one_in(4);
                self.fast.extend(fast.then(|| new.clone()));
                Step { size, spare: spare.then_some(true), fast: fast.then_some(true), ..on("add", &new) }
            }
            7 if self.one_in(2) => Step { with: Some(self.any(&members)), ..on("swap", &disk) },
            7 => Step { size: Some(Amount::Bytes(9 << 20)), ..on("grow", &disk) },
            _ => self.replacement(&disk),
        };
        self.push_operation(step);
    }

    /// A step that replaces the disk with a new one, of the same size or any.
    pub fn replacement(&mut self, disk: &str) -> Step {
        let new = self.new_disk();
        self.members.retain(|member| member != disk);
        self.members.push(new.clone());
        if self.fast.iter().any(|fast| fast == disk) {
            self.fast.push(new.clone());
        }
        let size = self.one_in(2).then(|| Amount::Bytes(self.disk_bytes()));
        Step { target: Some(format!("disk:{disk}")), with: Some(new), size, ..Step::new("replace") }
    }

    /// An operation follows at once on a step that lies in wait for it.
    pub fn push_operation(&mut self, step: Step) {
        let waits = |last: &Step| last.after_ops.is_some() || last.in_commit.is_some() || last.after_messages.is_some();
        if self.steps.last().is_some_and(waits) { self.steps.push(step) } else { self.push(step) }
    }
}
