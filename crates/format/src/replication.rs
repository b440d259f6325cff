//! What the catalog keeps for schedules and replication.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{PoolId, ViewId};

/// What keeps a snapshot, and what may delete it.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Tags {
    pub schedule: Option<ScheduleMark>,
    pub holds: BTreeSet<String>,
}

/// Says that a snapshot is a schedule's own.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScheduleMark {
    pub name: String,
    /// Changes whenever the schedule sees the clock jump. Only times with the same number can be compared.
    pub clock: u32,
}

/// A volume's part in replication. It may be a replica and have replicas of its own.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Replication {
    pub replica: Option<Replica>,
    pub copies: Vec<RemoteReplica>,
}

/// A volume that only receives. Clients read its newest snapshot, and its own view is where the next is put together.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Replica {
    pub origin: Option<Origin>,
    pub partial: Option<Partial>,
}

/// The volume that last replicated to a replica.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub pool: PoolId,
    pub pool_name: String,
    pub volume: ViewId,
    pub name: String,
}

/// A snapshot that is being received.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partial {
    pub name: String,
    pub identity: crate::Identity,
    pub schedule: Option<ScheduleMark>,
    pub base: Option<u128>,
    /// All that the stream has for the blocks below this one has been written.
    pub done_blocks: u64,
}

/// A replica of this volume in some pool. It holds the snapshots that it names.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RemoteReplica {
    pub pool: PoolId,
    pub pool_name: String,
    /// Its volume there, by id and by name.
    pub volume: ViewId,
    pub name: String,
    /// The newest snapshot that it is known to have.
    pub base: Option<ViewId>,
    /// The one that it was last being sent, and may have by now.
    pub sending: Option<ViewId>,
}

impl RemoteReplica {
    pub fn holds(&self, snapshot: ViewId) -> bool {
        [self.base, self.sending].contains(&Some(snapshot))
    }
}
