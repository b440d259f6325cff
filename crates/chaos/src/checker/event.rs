//! What clients ask, and what they are told.

use std::collections::BTreeMap;

use bytes::Bytes;
use holdfast_cluster::{Difference, SnapshotId, Timestamp};

/// The size of every volume (`VOL`) and snapshot (`VOL@SNAP`). Both are called images here.
pub type Listing = BTreeMap<String, u64>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    pub id: SnapshotId,
    pub created: Option<Timestamp>,
}

#[derive(Debug, Clone)]
pub struct Edit {
    pub offset: u64,
    pub length: u64,
    /// `None` for zeros.
    pub data: Option<Bytes>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteKind {
    /// Atomic for readers and snapshots, but across a crash only block by block.
    Plain,
    /// Atomic across a crash too, and durable in the order submitted.
    Batch,
}

#[derive(Debug, Clone, PartialEq)]
pub enum VolumeChange<Size = u64> {
    Create { volume: String, size: Size, thin: bool },
    Resize { volume: String, size: Size },
    Delete { volume: String },
    Snapshot { volume: String, snapshot: String },
    DeleteSnapshot { volume: String, snapshot: String },
    Rollback { volume: String, snapshot: String },
    Clone { volume: String, snapshot: String, name: String },
    Rename { volume: String, name: String },
    RenameSnapshot { volume: String, snapshot: String, name: String },
}

impl<Size> VolumeChange<Size> {
    pub fn volume(&self) -> &str {
        match self {
            Self::Create { volume, .. }
            | Self::Resize { volume, .. }
            | Self::Delete { volume }
            | Self::Snapshot { volume, .. }
            | Self::DeleteSnapshot { volume, .. }
            | Self::Rollback { volume, .. }
            | Self::Clone { volume, .. }
            | Self::Rename { volume, .. }
            | Self::RenameSnapshot { volume, .. } => volume,
        }
    }

    /// The snapshot that it names as `VOL@SNAP`, or else its volume.
    pub fn image(&self) -> String {
        match self {
            Self::Create { volume, .. }
            | Self::Resize { volume, .. }
            | Self::Delete { volume }
            | Self::Rename { volume, .. } => volume.clone(),
            Self::Snapshot { volume, snapshot }
            | Self::DeleteSnapshot { volume, snapshot }
            | Self::Rollback { volume, snapshot }
            | Self::Clone { volume, snapshot, .. }
            | Self::RenameSnapshot { volume, snapshot, .. } => format!("{volume}@{snapshot}"),
        }
    }

    /// The name that it gives to an image, if it renames that one.
    pub fn new_name(&self, image: &str) -> Option<String> {
        match self {
            Self::Rename { volume, name } if image.split('@').next() == Some(volume) => {
                Some(format!("{name}{}", &image[volume.len()..]))
            }
            Self::RenameSnapshot { volume, name, .. } if image == self.image() => Some(format!("{volume}@{name}")),
            _ => None,
        }
    }

    pub fn map_size<T>(self, map: impl FnOnce(Size) -> T) -> VolumeChange<T> {
        match self {
            Self::Create { volume, size, thin } => VolumeChange::Create { volume, size: map(size), thin },
            Self::Resize { volume, size } => VolumeChange::Resize { volume, size: map(size) },
            Self::Delete { volume } => VolumeChange::Delete { volume },
            Self::Snapshot { volume, snapshot } => VolumeChange::Snapshot { volume, snapshot },
            Self::DeleteSnapshot { volume, snapshot } => VolumeChange::DeleteSnapshot { volume, snapshot },
            Self::Rollback { volume, snapshot } => VolumeChange::Rollback { volume, snapshot },
            Self::Clone { volume, snapshot, name } => VolumeChange::Clone { volume, snapshot, name },
            Self::Rename { volume, name } => VolumeChange::Rename { volume, name },
            Self::RenameSnapshot { volume, snapshot, name } => VolumeChange::RenameSnapshot { volume, snapshot, name },
        }
    }
}

#[derive(Debug, Clone)]
pub enum Request {
    Read {
        image: String,
    },
    Write {
        volume: String,
        edits: Vec<Edit>,
        kind: WriteKind,
        durable: bool,
    },
    Flush {
        volume: String,
    },
    Shutdown,
    /// Nothing may be submitted to a volume that is being resized, renamed, rolled back or deleted. After a change that
    /// failed, nothing may be submitted to its volume until the next listing.
    Change(VolumeChange),
    List(Listing),
    /// What the listing before it says of each snapshot.
    Identities(Vec<(String, Identity)>),
    /// How two snapshots were said to differ. `None` if they were said to share no history.
    Diff {
        base: String,
        target: String,
        ranges: Option<Vec<Difference>>,
    },
}

#[derive(Debug, Clone)]
pub enum Outcome {
    Done,
    /// What a read found at each offset.
    Found(Vec<(u64, Bytes)>),
    /// It had no effect.
    Refused,
    /// It took effect whole, or not at all.
    Failed,
    /// As `Failed`, because a crash came first.
    Unanswered,
}
