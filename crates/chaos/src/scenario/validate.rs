//! What can be refused before a scenario runs.

use std::time::Duration;

use holdfast_cluster::{MAX_DISKS, MAX_VOLUMES, Target, check_name};
use holdfast_text::{exact_size, unknown};

use super::{Action, Amount, MemberChange, Place, Pool, Scenario, Side};
use crate::checker::VolumeChange;

/// Disks and the model of each volume are held in memory.
const MAX_BYTES: u64 = 1 << 30;
const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_BYTES: u64 = 4 << 20;
const MAX_TIME: Duration = Duration::from_secs(24 * 3600);

fn require(holds: bool, complaint: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(complaint()) }
}

pub(super) fn disk_size(bytes: u64) -> Result<u64, String> {
    let fits = (Pool::MIN_DISK_BYTES..=MAX_BYTES).contains(&bytes);
    require(fits, || format!("a scenario's disks have 2MiB to 1GiB, not {}", exact_size(bytes))).map(|()| bytes)
}

pub(super) fn volume_size(size: Amount) -> Result<Amount, String> {
    let fits = match size {
        Amount::Bytes(bytes) => (1..=MAX_BYTES).contains(&bytes) && bytes.is_multiple_of(512),
        Amount::Percent(_) => true,
    };
    require(fits, || format!("a scenario's volumes have a multiple of 512 bytes up to 1GiB, not {size}")).map(|()| size)
}

impl Scenario {
    pub(crate) fn validate(&self) -> Result<(), (Place, String)> {
        self.pool.check().map_err(|why| (Place::Pool, why))?;
        self.backup.iter().try_for_each(Pool::check).map_err(|why| (Place::Backup, why))?;
        self.check_workload().map_err(|why| (Place::Workload, why))?;
        let (mut names, mut backup) = (Names::of(&self.pool), self.backup.as_ref().map(Names::of));
        for (index, volume) in self.volumes.iter().enumerate() {
            let declared = require(index < MAX_VOLUMES, || format!("a pool has at most {MAX_VOLUMES} volumes"))
                .and(check_name("volume", &volume.name).map_err(|error| error.to_string()))
                .and(volume_size(volume.size))
                .and(require(!names.volumes.contains(&volume.name), || format!("`{}` is listed twice", volume.name)));
            declared.map_err(|why| (Place::Volume(index), why))?;
            names.volumes.push(volume.name.clone());
        }
        let mut every_op = 0;
        for (index, step) in self.steps.iter().enumerate() {
            every_op += u32::from(step.every_op == Some(true));
            let times = [step.after, step.lasting, step.delay, step.within];
            require(times.iter().flatten().all(|span| span.0 <= MAX_TIME), || "no time may exceed a day".to_owned())
                .and(step.action())
                .and_then(|action| match (step.side(), &mut backup, &action) {
                    (Side::Backup, None, _) | (_, None, Action::Replicate(_)) => {
                        Err("this step needs a [backup] pool".to_owned())
                    }
                    (Side::Backup, Some(backup), _) => backup.check_on_backup(&action),
                    (Side::Pool, ..) => names.check(&action),
                })
                .and(require(every_op < 2, || "only one step may have `every_op`".to_owned()))
                .map_err(|why| (Place::Step(index), why))?;
        }
        Ok(())
    }

    /// For each volume that it may create, whether that is encrypted.
    pub(crate) fn encryption(&self) -> impl Iterator<Item = bool> {
        let created = self.steps.iter().filter_map(|step| match step.action() {
            Ok(Action::Volumes { change: VolumeChange::Create { .. }, encrypted, .. }) => Some(encrypted),
            _ => None,
        });
        self.volumes.iter().map(|volume| volume.encrypted).chain(created)
    }

    fn check_workload(&self) -> Result<(), String> {
        let workload = &self.workload;
        require(workload.clients <= MAX_CLIENTS, || format!("`clients` is at most {MAX_CLIENTS}"))?;
        require((1..=MAX_REQUEST_BYTES).contains(&workload.max_request.0), || "`max_request` is 1 to 4MiB".to_owned())?;
        require(workload.duration.0.max(workload.pause.0) <= MAX_TIME, || "no time may exceed a day".to_owned())?;
        require(workload.mix.is_none_or(|mix| mix.weights() != [0; 9]), || "`mix` needs a weight above 0".to_owned())
    }
}

impl Pool {
    fn check(&self) -> Result<(), String> {
        let layout = self.layout()?;
        require(self.disks.len() >= layout.min_disks(), || format!("{layout} needs {} disks", layout.min_disks()))?;
        require(self.topology().len() <= MAX_DISKS, || format!("a pool has at most {MAX_DISKS} disks"))?;
        self.disks.iter().chain(&self.spares).chain(&self.fast).try_for_each(|size| disk_size(size.0).map(drop))?;
        let timeouts = Duration::from_millis(100)..=Duration::from_secs(600);
        require(timeouts.contains(&self.io_timeout()), || "`io_timeout` is 100ms to 10m".to_owned())?;
        let is_tree = self.map_page_entries.is_none_or(|entries| entries >= 4);
        require(is_tree, || "`map_page_entries` is 4 or more".to_owned())?;
        let zero = self.epoch_blocks == Some(0) || self.journal_entries == Some(0) || self.map_cache_pages == Some(0);
        require(!zero, || "`epoch_blocks`, `journal_entries` and `map_cache_pages` are 1 or more".to_owned())
    }
}

/// What the steps so far have introduced.
struct Names {
    disks: Vec<String>,
    volumes: Vec<String>,
}

fn known(kind: &str, name: &str, names: &[String]) -> Result<(), String> {
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    require(names.contains(&name), || unknown(kind, name, &names))
}

impl Names {
    fn of(pool: &Pool) -> Self {
        Self { disks: pool.topology().into_iter().map(|disk| disk.name).collect(), volumes: Vec::new() }
    }

    fn check_on_backup(&mut self, action: &Action) -> Result<(), String> {
        use Action::*;
        match action {
            Replica { .. }
            | Volumes { change: VolumeChange::Delete { .. } | VolumeChange::DeleteSnapshot { .. }, .. } => Ok(()),
            Volumes { .. }
            | Fill { .. }
            | Trim { .. }
            | Diff { .. }
            | Keys { .. }
            | Snapshot { .. }
            | Replicate(_)
            | Freeze
            | Thaw => Err("this step cannot be taken on the backup pool, which only receives".to_owned()),
            _ => self.check(action),
        }
    }

    fn check(&mut self, action: &Action) -> Result<(), String> {
        match action {
            Action::Fault { disk, .. }
            | Action::Damage { disk, .. }
            | Action::Heal { disk: Some(disk) }
            | Action::Kill { target: Target::Disk(disk), .. }
            | Action::Grow { disk, .. }
            | Action::Members { change: MemberChange::Remove { disk } | MemberChange::Clear { disk }, .. } => {
                self.disk(disk)
            }
            Action::Await(goal) => goal.disk.iter().try_for_each(|(disk, _)| self.disk(disk)),
            Action::Swap { disks } => disks.iter().try_for_each(|disk| self.disk(disk)),
            Action::Outage(outage) => outage.lose.iter().try_for_each(|disk| self.disk(disk)),
            Action::Replica { .. } => Err(r#"replicas are in the backup pool; add on = "backup""#.to_owned()),
            Action::Replicate(replication) => known("volume", &replication.volume, &self.volumes),
            Action::Members { change: MemberChange::Add { disk, .. }, .. } => self.new_disk(disk),
            Action::Members { change: MemberChange::Replace { disk, with, .. }, .. } => {
                self.disk(disk).and(self.new_disk(with))
            }
            Action::Fill { volume } | Action::Trim { volume, .. } | Action::Keys { volume, .. } => {
                known("volume", volume, &self.volumes)
            }
            Action::Diff { base, target, refused: false } => [base, target]
                .iter()
                .try_for_each(|name| known("volume", name.split('@').next().unwrap_or_default(), &self.volumes)),
            Action::Volumes { change, refused, .. } => {
                if !(*refused || matches!(change, VolumeChange::Create { .. })) {
                    known("volume", change.volume(), &self.volumes)?;
                }
                if let VolumeChange::Create { volume: name, .. }
                | VolumeChange::Clone { name, .. }
                | VolumeChange::Rename { name, .. } = change
                {
                    self.volumes.push(name.clone());
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn disk(&self, name: &str) -> Result<(), String> {
        known("disk", name, &self.disks)
    }

    fn new_disk(&mut self, name: &str) -> Result<(), String> {
        require(self.disk(name).is_err(), || format!("there is already a disk `{name}`; give the new one a new name"))?;
        self.disks.push(name.to_owned());
        Ok(())
    }
}
