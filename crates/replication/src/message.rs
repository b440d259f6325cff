//! What a frame says. postcard is positional, and other releases read these: any change needs a new version.

use bytes::Bytes;
use holdfast_cluster::{Incoming, Keys, Peer, ScheduleMark, SnapshotId, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Error, Retention};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Begin(Header),
    /// The frame's body has the bytes of the runs that are not zeros, end to end.
    Data {
        runs: Vec<Run>,
        encoding: Encoding,
    },
    End {
        #[serde(with = "postcard::fixint::le")]
        digest: u64,
    },
    /// The side that sent it is still at work.
    Wait,
    /// It is the last frame from its side.
    Failure(Error),

    // Only `replicate` has the rest. The sender lists its snapshots, and then opens a replica.
    Snapshots(Vec<Named>),
    Open {
        sender: Peer,
        name: Option<String>,
        accept_diverged: bool,
        keys: Option<Keys>,
    },
    Opened(Found),
    /// Answers [`Self::Begin`].
    Accepted(Peer),
    /// Answers [`Self::End`], once the snapshot is durable.
    Received,
    Prune(Retention),
    Pruned {
        snapshots: u64,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Named {
    pub name: String,
    pub id: u128,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Header {
    pub snapshot: Named,
    /// In seconds since 1970.
    pub created: Option<u64>,
    pub schedule: Option<ScheduleMark>,
    pub size_bytes: u64,
    pub base: Option<Named>,
    /// The runs begin here. The receiver has the blocks before it from an earlier stream.
    pub first_block: u64,
    /// What the runs that are not zeros add up to.
    pub data_bytes: u64,
    /// If the snapshot is encrypted.
    pub keys: Option<Keys>,
}

impl Header {
    pub fn incoming(&self) -> Incoming {
        Incoming {
            name: self.snapshot.name.clone(),
            id: SnapshotId(self.snapshot.id),
            created: self.created.and_then(Timestamp::from_unix_seconds),
            schedule: self.schedule.clone(),
            size_bytes: self.size_bytes,
            base: self.base.as_ref().map(|base| SnapshotId(base.id)),
            keys: self.keys.clone(),
        }
    }
}

/// Blocks that follow the last run, after some that are as in the base.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub skipped: u64,
    pub blocks: u64,
    pub zero: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    Plain,
    /// One block of LZ4.
    Lz4,
    /// Ciphertext. These are the seals of its blocks, end to end.
    Sealed(Bytes),
}

/// What the receiver has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found {
    /// `None` if it has yet to be created.
    pub replica: Option<Peer>,
    /// The last in the sender's list.
    pub base: Option<u128>,
    pub partial: Option<Resumption>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resumption {
    pub snapshot: u128,
    pub base: Option<u128>,
    pub first_block: u64,
}
