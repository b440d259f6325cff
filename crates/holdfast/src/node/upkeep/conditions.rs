//! What is wrong now. Alerts come from comparing this with what was last told, so no event can be missed.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use holdfast_cluster::{DiskState, DiskStatus, Health, Status};
use holdfast_text::{format_duration, format_size};
use serde::{Deserialize, Serialize};

use super::duties::Duty;
use crate::topology::upkeep::Alerts;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Health,
    DataLost,
    DiskErrors,
    PoolFull,
    HostFull,
    Scrub,
    Snapshot,
    Replication,
    ReplicaAge,
    Topology,
    Test,
}

/// What an alert is about. The subject is a disk, a schedule, a volume or a path, or is empty for the pool.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Topic {
    pub kind: Kind,
    pub subject: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Condition {
    pub topic: Topic,
    pub health: Health,
    pub text: String,
    /// A rise is told at once.
    pub severity: u32,
    /// Any other change is worth telling only if this has changed.
    pub detail: String,
}

impl Condition {
    pub fn new(kind: Kind, subject: &str, health: Health, text: String) -> Self {
        Self { topic: Topic { kind, subject: subject.to_owned() }, health, text, severity: 0, detail: String::new() }
    }

    pub fn failed(text: String) -> Self {
        Self { severity: u32::MAX, ..Self::new(Kind::Health, "", Health::Failed, text) }
    }

    /// Each power of ten is a step in severity.
    pub fn counting(self, count: u64) -> Self {
        Self { severity: count.max(1).ilog10(), detail: count.to_string(), ..self }
    }

    pub fn of_duty(duty: &Duty, health: Health, text: String) -> Option<Self> {
        match duty {
            Duty::Alert => None,
            Duty::Topology => Some(Self::new(Kind::Topology, "", health, text)),
            Duty::Scrub => Some(Self::new(Kind::Scrub, "", health, text)),
            Duty::Snapshot(schedule) => Some(Self::new(Kind::Snapshot, schedule, health, text)),
            Duty::Replication(schedule) => Some(Self::new(Kind::Replication, schedule, health, text)),
        }
    }
}

impl Topic {
    pub fn resolution(&self) -> String {
        let subject = &self.subject;
        match self.kind {
            Kind::Health => "the pool is healthy again".to_owned(),
            Kind::DataLost => "no data is listed as lost any more".to_owned(),
            Kind::PoolFull => "the pool has room again".to_owned(),
            Kind::HostFull => format!("the file system under {subject} has room again"),
            Kind::Scrub => "the scrub is no longer behind".to_owned(),
            Kind::Snapshot => format!("the schedule `{subject}` no longer fails"),
            Kind::Replication => format!("the replication of the schedule `{subject}` no longer fails"),
            Kind::ReplicaAge => format!("the replica `{subject}` is no longer behind"),
            Kind::Topology => "the topology can be read again".to_owned(),
            Kind::DiskErrors | Kind::Test => String::new(),
        }
    }
}

/// A replica that has no dated snapshot counts as `uptime` old.
pub fn of_pool(status: &Status, settings: &Alerts, uptime: Duration) -> Vec<Condition> {
    let new = |kind, subject: &str, text| Condition::new(kind, subject, status.health, text);
    let mut found: Vec<Condition> = health(status).into_iter().chain(fullness(status, settings.full_percent)).collect();
    if let Some(first) = status.lost.first() {
        let (bytes, volume) = (status.lost.iter().map(|range| range.length).sum(), &first.volume);
        let text =
            format!("{} cannot be read, the first of it in `{volume}`; see `holdfast status`", format_size(bytes));
        found.push(new(Kind::DataLost, "", text).counting(bytes));
    }
    for DiskStatus { name, path, read_errors, write_errors, checksum_errors, leaving, .. } in &status.disks {
        let is_replaced = *leaving && status.disks.iter().any(|other| other.name == *name && !other.leaving);
        if let (errors @ 1.., false) = (read_errors + write_errors + checksum_errors, is_replaced) {
            let counts = format!("{read_errors} read, {write_errors} write and {checksum_errors} checksum errors");
            found.push(
                new(Kind::DiskErrors, name, format!("disk `{name}` at {path} has had {counts}")).counting(errors),
            );
        }
    }
    for replica in status.replicas.iter().filter(|replica| replica.target.is_none()) {
        let age = replica.age_seconds.map_or(uptime, Duration::from_secs);
        if settings.replica_age.is_some_and(|limit| age > limit) {
            let age = format_duration(Duration::from_secs(age.as_secs()));
            let text = format!("the replica `{}` has no snapshot of the last {age}", replica.volume);
            found.push(new(Kind::ReplicaAge, &replica.volume, text));
        }
    }
    found
}

fn health(status: &Status) -> Option<Condition> {
    let problems = status.problems.join("; ");
    let out = status.disks.iter().filter(|disk| matches!(disk.state, DiskState::Missing | DiskState::Failed));
    let out: Vec<&str> = out.map(|disk| &*disk.name).collect();
    match status.health {
        Health::Healthy => None,
        Health::Failed => Some(Condition::failed(format!("the pool has failed: {problems}"))),
        Health::Degraded => Some(Condition {
            severity: out.len() as u32,
            detail: out.join(" "),
            ..Condition::new(Kind::Health, "", status.health, format!("the pool is degraded: {problems}"))
        }),
    }
}

fn percent(part: u64, whole: u64) -> u64 {
    (u128::from(part) * 100).checked_div(whole.into()).unwrap_or(0) as u64
}

/// Space that is reserved counts as taken only where something may need more.
fn fullness(status: &Status, limit: u64) -> Option<Condition> {
    let may_grow = status.volumes.iter().any(|volume| volume.thin || !volume.snapshots.is_empty());
    let taken = if may_grow { status.capacity_bytes.saturating_sub(status.available_bytes) } else { status.used_bytes };
    let full = Some(percent(taken, status.capacity_bytes)).filter(|&full| full >= limit)?;
    let text = format!("the pool is {full}% used or reserved, with {} available", format_size(status.available_bytes));
    Some(Condition { severity: (full >= 99).into(), ..Condition::new(Kind::PoolFull, "", status.health, text) })
}

/// File systems that are nearly full, and lack room for the members on them to grow to their sizes. It may block.
pub fn of_hosts(members: &[PathBuf], health: Health, limit: u64) -> Vec<Condition> {
    let mut hosts = BTreeMap::<u64, (&PathBuf, u64)>::new();
    for path in members {
        if let Some(file) = path.metadata().ok().filter(|file| file.is_file()) {
            hosts.entry(file.dev()).or_insert((path, 0)).1 += file.len().saturating_sub(file.blocks() * 512);
        }
    }
    let condition = |(path, growth): (&PathBuf, u64)| {
        let host = rustix::fs::statvfs(path).ok()?;
        let (used, free) = (host.f_blocks.saturating_sub(host.f_bfree) * host.f_frsize, host.f_bavail * host.f_frsize);
        let full = Some(percent(used, used + free)).filter(|&full| full >= limit && free < growth)?;
        let (path, free) = (path.display().to_string(), format_size(free));
        let text =
            format!("the file system under {path} is {full}% full, with {free} free for the pool's files to grow");
        Some(Condition { severity: (full >= 99).into(), ..Condition::new(Kind::HostFull, &path, health, text) })
    };
    hosts.into_values().filter_map(condition).collect()
}
