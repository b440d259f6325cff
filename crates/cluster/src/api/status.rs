//! The pool's state, as `status --json` prints it.

use serde::{Deserialize, Serialize};

use super::{Peer, PoolId, Receiving, ReplicaStatus, ScheduleMark, SnapshotId, Timestamp, VolumeId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// Every member is online, none is suspect, and every live block has its full redundancy.
    Healthy,
    Degraded,
    /// The pool cannot write.
    #[default]
    Failed,
}

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub name: String,
    #[serde(default)]
    pub id: PoolId,
    /// `linear`, `mirror`, `raid4`, `raid5` or `raid6`.
    pub layout: String,
    /// How many disks the layout may lose. A mirror has one copy more than this.
    pub redundancy: usize,
    pub health: Health,
    /// Why the pool is not healthy, with what to do about it.
    pub problems: Vec<String>,
    /// What else an operator should know.
    pub notes: Vec<String>,
    pub read_only: bool,
    /// How much user data fits, after parity and reserves.
    pub capacity_bytes: u64,
    /// User data held by volumes and snapshots, as of the last checkpoint.
    pub used_bytes: u64,
    /// What is neither used nor reserved by a volume.
    pub available_bytes: u64,
    pub disks: Vec<DiskStatus>,
    pub volumes: Vec<VolumeStatus>,
    #[serde(default)]
    pub replicas: Vec<ReplicaStatus>,
    #[serde(default)]
    pub scrub: ScrubStatus,
    pub lost: Vec<LostRange>,
    /// More may be lost than `lost` has room for.
    pub lost_is_partial: bool,
    /// The disks that unreadable data, or the repair of it, is waiting for.
    pub waiting: Vec<Waiting>,
    pub work: Vec<Work>,
    /// The latest hundred, oldest first.
    pub events: Vec<Event>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubStatus {
    /// When a scrub last ended that had checked every disk.
    pub last_finished: Option<Timestamp>,
    /// When one last ended at all, or else when the pool began to keep this time. The schedule counts from then.
    pub counted_from: Option<Timestamp>,
}

impl From<holdfast_format::ScrubTimes> for ScrubStatus {
    fn from(times: holdfast_format::ScrubTimes) -> Self {
        let [last_finished, counted_from] = [times.finished, times.ended].map(|it| Timestamp::from_unix_seconds(it?));
        Self { last_finished, counted_from }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DiskState {
    Online,
    /// Online, and catching up on what it missed or receiving another disk's data.
    Rebuilding,
    /// Being drained, to be removed or replaced.
    Leaving,
    Spare,
    /// Absent, blank, unreadable or silent: see the detail.
    #[default]
    Missing,
    /// Taken out after too many errors. It is still read as a last resort.
    Failed,
    /// Online, and perhaps holding wrong bytes. A scrub is checking it.
    Suspect,
}

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiskStatus {
    /// During a replacement two disks share a name, and the old one has `leaving` set.
    pub name: String,
    /// Where it was found, or else where it is expected.
    pub path: String,
    pub state: DiskState,
    pub detail: String,
    pub spare: bool,
    /// It holds only the log and the pool's own records.
    #[serde(default)]
    pub fast: bool,
    /// It is much slower than the others, and is avoided.
    #[serde(default)]
    pub slow: bool,
    pub leaving: bool,
    /// False for a member that a command added and the topology did not list at opening.
    pub listed: bool,
    pub size_bytes: u64,
    pub allocated_bytes: u64,
    pub retired_bytes: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    /// Blocks restored in place or remapped.
    pub repairs: u64,
}

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeStatus {
    pub name: String,
    #[serde(default)]
    pub id: VolumeId,
    pub size_bytes: u64,
    pub thin: bool,
    /// Data that the volume can read, shared or not.
    pub used_bytes: u64,
    /// Oldest first.
    pub snapshots: Vec<String>,
    /// The same snapshots, in the same order.
    pub snapshot_details: Vec<SnapshotStatus>,
    pub clients: Vec<String>,
    /// It only receives, and reads as its newest snapshot.
    #[serde(default)]
    pub replica: bool,
    /// The volume that last replicated to it.
    pub origin: Option<Peer>,
    pub receiving: Option<Receiving>,
    #[serde(default)]
    pub encrypted: bool,
    /// It is encrypted, and the cluster does not have its key.
    #[serde(default)]
    pub locked: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotStatus {
    pub name: String,
    pub id: Option<SnapshotId>,
    /// `None` for a snapshot that was taken before pools kept the time.
    pub created: Option<Timestamp>,
    /// The schedule that took it, and may delete it.
    pub schedule: Option<ScheduleMark>,
    /// What keeps it from being deleted: tags, `replica POOL/VOL` for a replica elsewhere, and `replica` for this one.
    #[serde(default)]
    pub holds: Vec<String>,
}

/// Data that cannot be read or rebuilt without a disk. It is tried again until it can be, or is given up.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Waiting {
    pub disk: String,
    pub path: String,
    pub bytes: u64,
}

/// A range that reads as an error until its disks answer or it is overwritten.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LostRange {
    /// `VOL` or `VOL@SNAP`.
    pub volume: String,
    pub offset: u64,
    pub length: u64,
}

/// Background work under way.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Work {
    /// `rebuild`, `replace`, `reshape`, `verify`, `scrub`, `reclaim` or `migrate`.
    pub kind: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// Since the cluster started.
    pub at_ms: u64,
    pub text: String,
}

/// A volume or snapshot, with what deleting it would free.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub volume: String,
    /// `None` for the volume itself.
    pub snapshot: Option<String>,
    /// For a snapshot, as in [`SnapshotStatus`].
    pub id: Option<SnapshotId>,
    pub created: Option<Timestamp>,
    pub size_bytes: u64,
    /// Data that it can read.
    pub used_bytes: u64,
    /// For a snapshot, data that nothing else reads. For a volume, data that only it and its snapshots read.
    pub frees_bytes: u64,
    /// The figures have yet to catch up with a deletion, a clone, a long trim, a migration or the log.
    #[serde(default)]
    pub is_counting: bool,
}
