//! What the engine is told about replicas, and what it says of them.

pub use holdfast_format::ScheduleMark;
use holdfast_format::{Keys, Origin};
use serde::{Deserialize, Serialize};

use super::{PoolId, SnapshotId, Timestamp, VolumeId};

/// A snapshot of another pool.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incoming {
    pub name: String,
    pub id: SnapshotId,
    pub created: Option<Timestamp>,
    pub schedule: Option<ScheduleMark>,
    pub size_bytes: u64,
    /// The snapshot over which it is written. With none, it is written over zeros.
    pub base: Option<SnapshotId>,
    /// If it is encrypted.
    pub keys: Option<Keys>,
}

/// A volume of some pool.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub pool: String,
    pub pool_id: PoolId,
    pub volume: String,
    pub volume_id: VolumeId,
}

impl From<Origin> for Peer {
    fn from(Origin { pool, pool_name, volume, name }: Origin) -> Self {
        Self { pool: pool_name, pool_id: PoolId(pool.0), volume: name, volume_id: VolumeId(volume.0) }
    }
}

impl From<Peer> for Origin {
    fn from(Peer { pool: pool_name, pool_id, volume: name, volume_id }: Peer) -> Self {
        Self { pool: holdfast_format::PoolId(pool_id.0), pool_name, volume: holdfast_format::ViewId(volume_id.0), name }
    }
}

/// A step of replication. Each is whole or absent after a crash.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Replicate {
    /// Makes the volume ready for [`super::Access::Receive`], and creates it if there is no base. It goes on with the
    /// same partial receive, drops any other but another pool's first, and detaches whoever was receiving.
    Begin { incoming: Incoming, sender: Option<Peer> },
    /// Makes the snapshot appear, if the volume has come to this [`crate::Volume::digest`].
    Finish { id: SnapshotId, digest: u64 },
    /// Drops the partial receive, and the volume too if it has no snapshot.
    Drop { force: bool },
    /// Makes a replica writable, with the contents of its newest snapshot.
    Promote { force: bool },
    /// Makes a volume a replica, if its newest snapshot has all that it holds.
    Demote { force: bool },
    /// Gives a replica the key slots that the sender has and it has never had.
    AddKeySlots(Keys),
    /// Records how far a replica of this volume has got, and holds those snapshots in place of any earlier ones.
    Note { replica: Peer, base: Option<SnapshotId>, sending: Option<SnapshotId> },
}

/// A snapshot that has been received in part.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Receiving {
    pub snapshot: String,
    pub id: SnapshotId,
    pub base: Option<SnapshotId>,
    /// The offset that it has reached, out of its size.
    pub done_bytes: u64,
    pub total_bytes: u64,
}

/// A replica in this pool, or one that a volume of this pool has elsewhere.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// The volume of this pool.
    pub volume: String,
    /// Where its replica is. `None` if it is the replica itself.
    pub target: Option<Peer>,
    /// The newest snapshot that the replica is known to have.
    pub snapshot: Option<String>,
    pub created: Option<Timestamp>,
    /// The time since that snapshot was taken.
    pub age_seconds: Option<u64>,
    /// A later snapshot is on its way, or was cut short.
    pub partial: Option<String>,
}
