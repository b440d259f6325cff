//! One reading of a cluster.

use holdfast_cluster::{Cluster, DiskStats, DiskStatus, Stats, Status};

/// A cluster's state and counters at one moment.
#[derive(Debug, Clone, Default)]
pub struct Sample {
    pub status: Status,
    pub stats: Stats,
}

impl Sample {
    pub(crate) async fn take(cluster: Cluster) -> holdfast_cluster::Result<Self> {
        let (status, stats) = (cluster.status(), cluster.stats());
        Ok(Self { status: status.await?, stats: stats.await? })
    }

    /// Each disk with its counters. A disk that was never opened has none.
    pub(crate) fn disks(&self) -> Vec<(&DiskStatus, Option<&DiskStats>)> {
        self.status.disks.iter().zip(counters_of(&self.status.disks, &self.stats)).collect()
    }
}

/// The counters of each of `disks`. A disk and its replacement may share both name and path; those pair up in order.
pub(crate) fn counters_of<'a>(disks: &[DiskStatus], stats: &'a Stats) -> Vec<Option<&'a DiskStats>> {
    let mut unclaimed: Vec<&DiskStats> = stats.disks.iter().collect();
    let claim = |disk: &DiskStatus| {
        let place = unclaimed.iter().position(|counters| counters.name == disk.name && counters.path == disk.path)?;
        Some(unclaimed.remove(place))
    };
    disks.iter().map(claim).collect()
}

/// The word that `status --json` uses for a health or a disk state.
pub(crate) fn word(state: impl serde::Serialize) -> String {
    serde_json::to_value(state).ok().and_then(|value| value.as_str().map(str::to_owned)).unwrap_or_default()
}

#[cfg(test)]
impl Sample {
    /// A healthy pool of two disks, `seconds` after its start, that has written 1 MiB in each of them.
    pub(crate) fn example(seconds: u64) -> Self {
        let mut sample = Self::default();
        sample.status.name = "tank".into();
        sample.status.layout = "mirror".into();
        sample.status.health = holdfast_cluster::Health::Healthy;
        sample.stats.uptime_ms = seconds * 1000;
        sample.stats.writes.operations = seconds;
        sample.stats.writes.bytes = seconds << 20;
        for name in ["a", "b"] {
            let (mut disk, mut counters) = (DiskStatus::default(), DiskStats::default());
            (disk.name, disk.path) = (name.into(), format!("{name}.img"));
            disk.state = holdfast_cluster::DiskState::Online;
            (counters.name, counters.path) = (disk.name.clone(), disk.path.clone());
            (counters.writes, counters.written_bytes) = (seconds, seconds << 20);
            sample.status.disks.push(disk);
            sample.stats.disks.push(counters);
        }
        sample
    }
}
