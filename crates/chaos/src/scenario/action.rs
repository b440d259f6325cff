//! What a step means.

use std::ops::Range;
use std::time::Duration;

use holdfast_cluster::{Death, DiskState, Health, Layout, Moment, Target, check_name};
use holdfast_device::sim::{Cut, Fault, FaultKind};
use holdfast_text::{parse_layout, quoted, unknown};

use super::{Amount, Pool, Region, Step};
use crate::checker::VolumeChange;

const VERBS: [&str; 45] = [
    "damage",
    "heal",
    "kill",
    "panic",
    "power-cut",
    "crash",
    "restart",
    "swap",
    "grow",
    "freeze",
    "thaw",
    "create",
    "resize",
    "delete",
    "snapshot",
    "rollback",
    "clone",
    "rename",
    "diff",
    "hold",
    "release",
    "expire",
    "replicate",
    "promote",
    "demote",
    "abort",
    "lock",
    "unlock",
    "add-key",
    "remove-key",
    "add",
    "replace",
    "remove",
    "clear",
    "convert",
    "scrub",
    "give-up",
    "settle",
    "repair",
    "fill",
    "trim",
    "flush",
    "verify",
    "await",
    "wait",
];

#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    Fault { disk: String, fault: Fault, region: Option<Region> },
    Damage { disk: String, region: Region, count: Option<u64> },
    Heal { disk: Option<String> },
    Kill { target: Target, death: Death, moment: Moment },
    Outage(Outage),
    Restart,
    Swap { disks: [String; 2] },
    Grow { disk: String, size: u64 },
    Freeze,
    Thaw,
    Volumes { change: VolumeChange<Amount>, encrypted: bool, refused: bool },
    Keys { volume: String, change: KeyChange, refused: bool },
    Members { change: MemberChange, refused: bool },
    Settle,
    Repair,
    Fill { volume: String },
    Trim { volume: String, bytes: Range<u64> },
    Diff { base: String, target: String, refused: bool },
    Snapshot { name: String, care: SnapshotCare, refused: bool },
    Replicate(Replication),
    Replica { volume: String, change: ReplicaChange, refused: bool },
    Flush,
    Verify,
    Await(Await),
    Wait,
}

/// The sudden end of the process.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Outage {
    /// What becomes of unflushed writes. `None` if the power stays on.
    pub cut: Option<Cut>,
    pub after_ops: u64,
    /// Run the scenario once for each value of `after_ops`.
    pub every_op: bool,
    pub again_after_ops: Option<u64>,
    /// Disks that do not come back.
    pub lose: Vec<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum MemberChange {
    Add { disk: String, size: u64, spare: bool, fast: bool },
    Replace { disk: String, with: String, size: Option<u64> },
    Remove { disk: String },
    Clear { disk: String },
    Convert(Layout),
    Scrub,
    GiveUp,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum SnapshotCare {
    Hold,
    Release,
    /// Deletes it as retention would.
    Expire,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Replication {
    pub volume: String,
    pub name: Option<String>,
    /// The link fails after so many of the sender's bytes.
    pub cut_after: Option<u64>,
    /// The link changes this one of them.
    pub flip_at: Option<u64>,
    /// How many snapshots the replica keeps.
    pub keep: Option<u64>,
    pub accept_diverged: bool,
    pub refused: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ReplicaChange {
    Promote,
    Demote,
    Abort,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum KeyChange {
    Lock,
    Unlock,
    AddSlot,
    /// The oldest.
    RemoveSlot,
}

/// What the pool's status must come to.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Await {
    pub health: Option<Health>,
    pub disk: Option<(String, DiskState)>,
    pub lost: Option<bool>,
    pub within: Option<Duration>,
}

/// Reads `disk:NAME`, `parity`, `cache`, `volumes` or `coordinator`.
pub fn parse_target(text: &str) -> Result<Target, String> {
    if let Some((_, name)) = text.split_once(':').filter(|(kind, _)| kind.trim().eq_ignore_ascii_case("disk")) {
        return Ok(Target::Disk(checked_name("disk", name)?));
    }
    match text.trim().to_lowercase().as_str() {
        "parity" => Ok(Target::Parity),
        "cache" => Ok(Target::Cache),
        "volumes" => Ok(Target::Volumes),
        "coordinator" => Ok(Target::Coordinator),
        _ => Err(unknown("target", text, &["disk:NAME", "parity", "cache", "volumes", "coordinator"])),
    }
}

fn checked_name(kind: &str, name: &str) -> Result<String, String> {
    check_name(kind, name.trim()).map(|()| name.trim().to_owned()).map_err(|error| error.to_string())
}

fn snapshot_name(text: &str) -> Result<String, String> {
    let (volume, snapshot) = text.split_once('@').ok_or(format!("this needs a snapshot, as in `{text}@monday`"))?;
    Ok(format!("{}@{}", checked_name("volume", volume)?, checked_name("snapshot", snapshot)?))
}

/// Where only a disk can be meant, `disk:` may be left out.
fn disk(text: &str) -> Result<String, String> {
    match parse_target(text) {
        Ok(Target::Disk(name)) => Ok(name),
        Ok(_) => Err(format!("this needs a disk, such as `disk:a`, and {} is an actor", quoted(text))),
        Err(_) => checked_name("disk", text),
    }
}

fn disk_size(size: Amount) -> Result<u64, String> {
    match size {
        Amount::Bytes(bytes) => super::validate::disk_size(bytes),
        Amount::Percent(_) => Err(format!("a disk's size is in bytes, {} at least", Pool::MIN_DISK_BYTES)),
    }
}

fn need<T>(value: &mut Option<T>, key: &str) -> Result<T, String> {
    value.take().ok_or_else(|| format!("this step needs `{key}`"))
}

impl Step {
    /// Refuses a key that is missing, and one that the verb has no use for.
    pub fn action(&self) -> Result<Action, String> {
        let mut rest = Self { on: None, ..self.clone() };
        let action = rest.take_action(&self.verb.trim().to_lowercase().replace(['_', ' '], "-"))?;
        match rest.arguments().keys().next() {
            Some(key) => Err(format!("`{key}` does not apply to {}", quoted(&self.verb))),
            None => Ok(action),
        }
    }

    fn take_action(&mut self, verb: &str) -> Result<Action, String> {
        if let Ok(kind) = verb.parse() {
            return self.take_fault(kind);
        }
        Ok(match verb {
            "damage" => Action::Damage {
                disk: self.take_disk()?,
                region: need(&mut self.region, "region")?,
                count: self.take_count()?,
            },
            "heal" => Action::Heal { disk: self.target.take().as_deref().map(disk).transpose()? },
            "kill" => self.take_kill(Death::Kill)?,
            "panic" => self.take_kill(Death::Panic)?,
            "power-cut" => {
                Action::Outage(Outage { cut: Some(self.writes.take().unwrap_or_default()), ..self.take_outage()? })
            }
            "crash" => Action::Outage(self.take_outage()?),
            "restart" => Action::Restart,
            "swap" => Action::Swap { disks: [self.take_disk()?, disk(&need(&mut self.with, "with")?)?] },
            "grow" => Action::Grow { disk: self.take_disk()?, size: disk_size(need(&mut self.size, "size")?)? },
            "freeze" => Action::Freeze,
            "thaw" => Action::Thaw,
            "create" | "resize" | "delete" | "snapshot" | "rollback" | "clone" | "rename" => {
                let encrypted = verb == "create" && self.encrypted.take() == Some(true);
                Action::Volumes {
                    change: self.take_volume_change(verb)?,
                    encrypted,
                    refused: self.refused.take() == Some(true),
                }
            }
            "add" | "replace" | "remove" | "clear" | "convert" | "scrub" | "give-up" => {
                Action::Members { change: self.take_member_change(verb)?, refused: self.refused.take() == Some(true) }
            }
            "settle" => Action::Settle,
            "repair" => Action::Repair,
            "fill" => Action::Fill { volume: checked_name("volume", &need(&mut self.volume, "volume")?)? },
            "trim" => self.take_trim()?,
            "diff" => Action::Diff {
                base: snapshot_name(&need(&mut self.volume, "volume")?)?,
                target: snapshot_name(&need(&mut self.with, "with")?)?,
                refused: self.refused.take() == Some(true),
            },
            "hold" => self.take_care(SnapshotCare::Hold)?,
            "release" => self.take_care(SnapshotCare::Release)?,
            "expire" => self.take_care(SnapshotCare::Expire)?,
            "replicate" => Action::Replicate(Replication {
                volume: checked_name("volume", &need(&mut self.volume, "volume")?)?,
                name: self.name.take().map(|name| checked_name("volume", &name)).transpose()?,
                cut_after: self.cut_after.take().map(|size| size.0),
                flip_at: self.flip_at.take().map(|size| size.0),
                keep: self.keep.take(),
                accept_diverged: self.accept_diverged.take() == Some(true),
                refused: self.refused.take() == Some(true),
            }),
            "promote" => self.take_replica_change(ReplicaChange::Promote)?,
            "demote" => self.take_replica_change(ReplicaChange::Demote)?,
            "abort" => self.take_replica_change(ReplicaChange::Abort)?,
            "lock" => self.take_key_change(KeyChange::Lock)?,
            "unlock" => self.take_key_change(KeyChange::Unlock)?,
            "add-key" => self.take_key_change(KeyChange::AddSlot)?,
            "remove-key" => self.take_key_change(KeyChange::RemoveSlot)?,
            "flush" => Action::Flush,
            "verify" => Action::Verify,
            "await" => Action::Await(self.take_await()?),
            "wait" => Action::Wait,
            _ => {
                let choices = [&FaultKind::ALL.map(FaultKind::name)[..], &VERBS].concat();
                return Err(unknown("fault or operation", &self.verb, &choices));
            }
        })
    }

    fn take_disk(&mut self) -> Result<String, String> {
        disk(&need(&mut self.target, "target")?)
    }

    fn take_care(&mut self, care: SnapshotCare) -> Result<Action, String> {
        let name = snapshot_name(&need(&mut self.volume, "volume")?)?;
        Ok(Action::Snapshot { name, care, refused: self.refused.take() == Some(true) })
    }

    fn take_replica_change(&mut self, change: ReplicaChange) -> Result<Action, String> {
        let volume = checked_name("volume", &need(&mut self.volume, "volume")?)?;
        Ok(Action::Replica { volume, change, refused: self.refused.take() == Some(true) })
    }

    fn take_key_change(&mut self, change: KeyChange) -> Result<Action, String> {
        let volume = checked_name("volume", &need(&mut self.volume, "volume")?)?;
        Ok(Action::Keys { volume, change, refused: self.refused.take() == Some(true) })
    }

    fn take_count(&mut self) -> Result<Option<u64>, String> {
        if self.count == Some(0) { Err("`count` is 1 or more".to_owned()) } else { Ok(self.count.take()) }
    }

    fn take_fault(&mut self, kind: FaultKind) -> Result<Action, String> {
        let mut fault = Fault::new(kind);
        let mut region = None;
        if kind != FaultKind::Die {
            fault.duration = self.lasting.take().map(|span| span.0);
        }
        if !kind.is_of_whole_disk() {
            let open_ended = self.rate.is_some() || fault.duration.is_some();
            fault.count = self.take_count()?.or(fault.count.filter(|_| !open_ended));
            fault.rate = self.rate.take().unwrap_or(fault.rate);
        }
        if !kind.is_of_whole_disk() && kind != FaultKind::FlushError {
            fault.range = self.range.take().map(|[start, end]| start.0..end.0);
            region = self.region.take();
        }
        if matches!(kind, FaultKind::Slow | FaultKind::Sleep) {
            fault.delay = self.delay.take().map_or(fault.delay, |span| span.0);
        }
        match (&fault.range, region) {
            _ if !(fault.rate > 0.0 && fault.rate <= 1.0) => Err("`rate` is above 0 and at most 1, such as 0.1".into()),
            (Some(range), _) if range.is_empty() => Err("`range` is [START, END], and END is past START".into()),
            (Some(_), Some(_)) => Err("give `range` or `region`, not both".into()),
            (_, Some(Region::Map)) => Err("map pages lie among the data, so only `damage` can aim at them".into()),
            _ => Ok(Action::Fault { disk: self.take_disk()?, fault, region }),
        }
    }

    fn take_kill(&mut self, death: Death) -> Result<Action, String> {
        let moment = match (self.after_messages.take(), self.in_commit.take()) {
            (messages, None) => Moment::AfterMessages(messages.unwrap_or(0)),
            (None, Some(stage @ 0..=4)) => Moment::InCommit(stage),
            (None, Some(_)) => return Err("`in_commit` is a stage from 0 to 4".to_owned()),
            (Some(_), Some(_)) => return Err("give `after_messages` or `in_commit`, not both".to_owned()),
        };
        Ok(Action::Kill { target: parse_target(&need(&mut self.target, "target")?)?, death, moment })
    }

    fn take_outage(&mut self) -> Result<Outage, String> {
        let every_op = self.every_op.take() == Some(true);
        if every_op && self.after_ops.is_some() {
            return Err("give `after_ops` or `every_op`, not both".to_owned());
        }
        Ok(Outage {
            cut: None,
            after_ops: self.after_ops.take().unwrap_or(0),
            every_op,
            again_after_ops: self.again_after_ops.take(),
            lose: self.lose.take().unwrap_or_default().iter().map(|name| disk(name)).collect::<Result<_, _>>()?,
        })
    }

    fn take_trim(&mut self) -> Result<Action, String> {
        let bytes = self.range.take().map_or(0..u64::MAX, |[start, end]| start.0..end.0);
        if bytes.is_empty() {
            return Err("`range` is [START, END], and END is past START".into());
        }
        Ok(Action::Trim { volume: checked_name("volume", &need(&mut self.volume, "volume")?)?, bytes })
    }

    fn take_volume_change(&mut self, verb: &str) -> Result<VolumeChange<Amount>, String> {
        let image = need(&mut self.volume, "volume")?;
        let (volume, snapshot) = image.split_once('@').map_or((&*image, None), |(volume, name)| (volume, Some(name)));
        let volume = checked_name("volume", volume)?;
        let mut size = || need(&mut self.size, "size").and_then(super::validate::volume_size);
        Ok(match (verb, snapshot.map(|name| checked_name("snapshot", name)).transpose()?) {
            ("create", None) => VolumeChange::Create { volume, size: size()?, thin: self.thin.take() == Some(true) },
            ("resize", None) => VolumeChange::Resize { volume, size: size()? },
            ("delete", None) => VolumeChange::Delete { volume },
            ("delete", Some(snapshot)) => VolumeChange::DeleteSnapshot { volume, snapshot },
            ("snapshot", Some(snapshot)) => VolumeChange::Snapshot { volume, snapshot },
            ("rollback", Some(snapshot)) => VolumeChange::Rollback { volume, snapshot },
            ("clone", Some(snapshot)) => {
                VolumeChange::Clone { volume, snapshot, name: checked_name("volume", &need(&mut self.name, "name")?)? }
            }
            ("rename", None) => {
                VolumeChange::Rename { volume, name: checked_name("volume", &need(&mut self.name, "name")?)? }
            }
            ("rename", Some(snapshot)) => {
                let name = checked_name("snapshot", &need(&mut self.name, "name")?)?;
                VolumeChange::RenameSnapshot { volume, snapshot, name }
            }
            (_, Some(_)) => return Err(format!("`{verb}` needs a volume, not a snapshot")),
            (_, None) => return Err(format!("`{verb}` needs a snapshot, as in `{volume}@monday`")),
        })
    }

    fn take_member_change(&mut self, verb: &str) -> Result<MemberChange, String> {
        Ok(match verb {
            "add" => MemberChange::Add {
                disk: self.take_disk()?,
                size: disk_size(need(&mut self.size, "size")?)?,
                spare: self.spare.take() == Some(true),
                fast: self.fast.take() == Some(true),
            },
            "replace" => MemberChange::Replace {
                disk: self.take_disk()?,
                with: disk(&need(&mut self.with, "with")?)?,
                size: self.size.take().map(disk_size).transpose()?,
            },
            "remove" => MemberChange::Remove { disk: self.take_disk()? },
            "clear" => MemberChange::Clear { disk: self.take_disk()? },
            "convert" => MemberChange::Convert(parse_layout(&need(&mut self.layout, "layout")?, self.copies.take())?),
            "give-up" => MemberChange::GiveUp,
            _ => MemberChange::Scrub,
        })
    }

    fn take_await(&mut self) -> Result<Await, String> {
        let disk = match self.target.is_some() || self.state.is_some() {
            true => Some((self.take_disk()?, need(&mut self.state, "state")?)),
            false => None,
        };
        let goal = Await { health: self.health.take(), disk, lost: self.lost.take(), within: None };
        if goal == Await::default() {
            return Err("`await` needs `health`, `lost`, or a `target` and its `state`".to_owned());
        }
        Ok(Await { within: self.within.take().map(|span| span.0), ..goal })
    }
}
