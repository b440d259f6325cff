//! The engine's errors.

use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request failed. The text names the cause and, where there is one, the way out.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A malformed name, size or request. Nothing changed.
    #[error("{0}")]
    Invalid(String),
    #[error("there is no {kind} named `{name}`")]
    NotFound { kind: String, name: String },
    #[error("a {kind} named `{name}` already exists")]
    Exists { kind: String, name: String },
    #[error("`{name}` is in use by {}", clients.join(", "))]
    InUse { name: String, clients: Vec<String> },
    #[error("{length} bytes at offset {offset} lie outside the volume of {size} bytes")]
    OutOfRange { offset: u64, length: u64, size: u64 },
    #[error("the volume has been detached")]
    Detached,
    #[error("the volume is read-only")]
    ReadOnly,
    #[error("the pool has {missing_bytes} bytes too little space; delete or trim something, or add a disk")]
    NoSpace { missing_bytes: u64 },
    /// The file system under a member is full. Writes resume when it has room.
    #[error("the host has no space left under disk `{disk}`; free some there, or delete or trim something in the pool")]
    HostFull { disk: String },
    /// Damage beyond the redundancy.
    #[error("the data cannot be read or rebuilt; `status` lists what is lost")]
    Lost,
    /// The volume is encrypted, and the cluster does not have its key.
    #[error("`{volume}` is locked; `holdfast volume unlock {volume}` unlocks it")]
    Locked { volume: String },
    /// A block has the right checksum, and was not written there with the volume's key.
    #[error("the block at offset {offset} of `{name}` fails authentication, so it has been tampered with")]
    NotAuthentic { name: String, offset: u64 },
    /// Too many disks are away. The pool resumes when they return.
    #[error("{0}")]
    Unavailable(String),
    /// The pool was not opened, or a change was not made. Nothing was written.
    #[error("{message}")]
    Refused { reason: Refusal, message: String },
    #[error("the cluster has stopped")]
    Stopped,
}

impl Error {
    /// For `VOL` or `VOL@SNAP`.
    pub(crate) fn not_found(name: &str) -> Self {
        Self::NotFound {
            kind: if name.contains('@') { "snapshot" } else { "volume" }.to_owned(),
            name: name.to_owned(),
        }
    }

    /// For `VOL` or `VOL@SNAP`.
    pub(crate) fn locked(name: &str) -> Self {
        Self::Locked { volume: name.split('@').next().unwrap_or(name).to_owned() }
    }

    pub fn not_encrypted(name: &str) -> Self {
        Self::Invalid(format!("`{name}` is not encrypted"))
    }

    /// For whoever would change a replica.
    pub fn is_replica(name: &str) -> Self {
        Self::conflict(format!(
            "`{name}` is a replica, and read-only; `holdfast volume promote {name}` makes it writable"
        ))
    }

    pub(crate) fn conflict(message: String) -> Self {
        Self::refused(Refusal::Conflict, message)
    }

    pub(crate) fn refused(reason: Refusal, message: String) -> Self {
        Self::Refused { reason, message }
    }
}

/// Why a pool was not opened or changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Refusal {
    /// There is no pool, and creating one was not asked for.
    NoPool,
    /// A disk holds something else.
    Foreign,
    /// A disk cannot be opened or is too small.
    BadDisk,
    TooFewMembers,
    Diverged,
    /// All members present are older than the pool as last seen.
    Stale,
    OpenElsewhere,
    NewerFormat,
    /// The pool's own records are damaged beyond the redundancy.
    Damaged,
    /// Another change is under way, or the layout, a hold or a replica does not allow this one.
    Conflict,
}
