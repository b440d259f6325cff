//! Administrative changes, and faults for actors.

use holdfast_format::{BLOCK_BYTES, KeyId, KeySlot, Keys, Layout, SlotId};
use serde::{Deserialize, Serialize};

use super::{DiskSpec, Error, MAX_VOLUME_BYTES, Replicate, Result, ScheduleMark, SnapshotId};

/// A change to the pool: durable when it returns, and whole or absent after a crash.
///
/// `force` first detaches the clients that would otherwise make the change fail with [`Error::InUse`], and
/// overrides holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    CreateVolume {
        name: String,
        size: u64,
        thin: bool,
    },
    /// It is locked until [`crate::Cluster::unlock`].
    CreateEncryptedVolume {
        name: String,
        size: u64,
        thin: bool,
        keys: Keys,
    },
    /// The slot holds the key with this id. Slots belong to the volume's whole family.
    AddKeySlot {
        volume: String,
        key: KeyId,
        slot: KeySlot,
    },
    /// `kept` is another slot, whose secret the caller is known to have. It must still be there.
    RemoveKeySlot {
        volume: String,
        slot: SlotId,
        kept: SlotId,
    },
    ResizeVolume {
        name: String,
        size: u64,
        force: bool,
    },
    /// Deletes its snapshots too. Clones stay.
    DeleteVolume {
        name: String,
        force: bool,
    },
    /// Its snapshots and its clients follow it.
    RenameVolume {
        name: String,
        new: String,
    },
    CreateSnapshot {
        volume: String,
        snapshot: String,
    },
    /// As [`Self::CreateSnapshot`], for one that its schedule may delete again until it is renamed.
    CreateScheduledSnapshot {
        volume: String,
        snapshot: String,
        mark: ScheduleMark,
    },
    /// Deletes a scheduled snapshot, if the name still stands for it and nothing holds or uses it.
    Expire {
        volume: String,
        snapshot: String,
        id: SnapshotId,
    },
    /// Keeps a snapshot from being deleted without `force`.
    Hold {
        volume: String,
        snapshot: String,
        tag: String,
    },
    /// Ends one hold or, with no tag, all that a snapshot has for people and for replicas elsewhere.
    Release {
        volume: String,
        snapshot: String,
        tag: Option<String>,
    },
    Replicate {
        volume: String,
        step: Replicate,
    },
    DeleteSnapshot {
        volume: String,
        snapshot: String,
        force: bool,
    },
    /// It keeps its identity and its clients.
    RenameSnapshot {
        volume: String,
        snapshot: String,
        new: String,
    },
    /// Restores the snapshot's contents and size.
    Rollback {
        volume: String,
        snapshot: String,
        force: bool,
    },
    /// The clone is thin.
    Clone {
        volume: String,
        snapshot: String,
        name: String,
    },
    /// This and the changes below start background work: see [`crate::Cluster::settle`].
    /// Here `overwrite` accepts a disk that holds something else.
    AddDisk {
        disk: DiskSpec,
        overwrite: bool,
    },
    /// `disk.name` is the member to replace. Without `disk.size`, an absent file gets the old disk's size.
    ReplaceDisk {
        disk: DiskSpec,
        overwrite: bool,
    },
    RemoveDisk {
        name: String,
    },
    /// Trusts a failed disk again and zeroes its error counts. It also calls off the disk's removal.
    ClearDisk {
        name: String,
    },
    Convert {
        layout: Layout,
    },
    Scrub,
    /// Gives up for good what [`super::Status::lost`] lists and still cannot be read, so that nothing waits for it.
    /// It is refused if those ranges have come to add up to more than `most_bytes`. A crash may leave it half done.
    GiveUp {
        most_bytes: u64,
    },
}

impl Change {
    /// The disk that it brings into the pool.
    pub(crate) fn new_disk(&self) -> Option<&DiskSpec> {
        match self {
            Self::AddDisk { disk, .. } | Self::ReplaceDisk { disk, .. } => Some(disk),
            _ => None,
        }
    }
}

/// Checks the name of a pool, disk, volume or snapshot.
pub fn check_name(kind: &str, name: &str) -> Result<()> {
    let inner = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    if name.len() <= 64 && name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.chars().all(inner) {
        return Ok(());
    }
    let shown: String = name.chars().take(80).flat_map(char::escape_debug).collect();
    Err(Error::Invalid(format!(
        "`{shown}` is not a valid {kind} name: use 1 to 64 of A-Z, a-z, 0-9, `.`, `_` and `-`, starting with a \
         letter or digit"
    )))
}

pub(crate) fn check_layout(layout: Layout) -> Result<()> {
    match layout {
        Layout::Mirror { copies: ..2 | 5.. } => Err(Error::Invalid("a mirror has 2 to 4 copies".to_owned())),
        _ => Ok(()),
    }
}

pub(crate) fn check_volume_size(size: u64) -> Result<()> {
    if size > MAX_VOLUME_BYTES {
        return Err(Error::Invalid(format!("a volume has at most 1 PiB, and {size} bytes are more")));
    }
    if size == 0 || !size.is_multiple_of(512) {
        return Err(Error::Invalid(format!("a volume's size is a positive multiple of 512 bytes, and {size} is not")));
    }
    Ok(())
}

/// Cutting a block would take the key, and a locked volume can be resized and replicated.
pub fn check_encrypted_size(size: u64) -> Result<()> {
    if !size.is_multiple_of(BLOCK_BYTES) {
        return Err(Error::Invalid(format!(
            "an encrypted volume's size is a multiple of {BLOCK_BYTES} bytes, and {size} is not; the next that is, is {}",
            size.saturating_add(BLOCK_BYTES - size % BLOCK_BYTES)
        )));
    }
    Ok(())
}

/// An actor that can be killed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Coordinator,
    Cache,
    Volumes,
    Parity,
    Disk(String),
}

/// How an actor dies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Death {
    Kill,
    Panic,
}

/// When an actor dies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Moment {
    /// In place of handling a message, after this many more. Zero is at once.
    AfterMessages(u32),
    /// Inside the next checkpoint: 0 before its data is written, 1 before its sync, 2 before its root, 3 between
    /// the root's two copies, 4 after the root but before anyone is told.
    InCommit(u8),
}
