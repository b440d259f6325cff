//! The library's errors.

use holdfast_cluster::Error as Engine;

use crate::failure::Failure;

/// The outcome of a call to the library.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Each message is for people, and names the cause and any way out.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The topology file is absent or wrong.
    #[error("{0}")]
    Topology(String),
    /// The pool was not opened: it is open elsewhere, or its disks are too few, stale or hold something else.
    #[error("{0}")]
    Refused(String),
    /// [`Pool::connect`](crate::Pool::connect) found no running cluster.
    #[error("{0}")]
    NotRunning(String),
    /// A name or size is malformed, or past a limit.
    #[error("{0}")]
    Invalid(String),
    /// There is no such volume or snapshot.
    #[error("{0}")]
    NotFound(String),
    /// The name is taken.
    #[error("{0}")]
    Exists(String),
    /// The volume is mounted, so nothing else may write it.
    #[error("{0}")]
    InUse(String),
    /// The range does not lie wholly within the volume. Nothing was read or written.
    #[error("{length} bytes at offset {offset} lie outside the volume of {size} bytes")]
    OutOfRange {
        /// Where the range starts.
        offset: u64,
        /// The range's length.
        length: u64,
        /// The volume's size.
        size: u64,
    },
    /// The volume was detached, by [`Volume::detach`](crate::Volume::detach) or by a forced command.
    #[error("the volume has been detached")]
    Detached,
    /// This is a snapshot, or the pool is open read-only.
    #[error("the volume is read-only")]
    ReadOnly,
    /// The pool, or the file system under one of its disks, is full.
    #[error("{0}")]
    NoSpace(String),
    /// The range, or the map's page for it, cannot be read or rebuilt. It works again if its disks recover.
    #[error("the data cannot be read or rebuilt")]
    Lost,
    /// The volume is encrypted, and has not been unlocked by its `key_file` or by `holdfast volume unlock`.
    #[error("{0}")]
    Locked(String),
    /// A block of an encrypted volume has been tampered with.
    #[error("{0}")]
    NotAuthentic(String),
    /// Too many disks are away. The pool resumes when they return.
    #[error("{0}")]
    Unavailable(String),
    /// The pool has been closed, or the process that ran it has ended.
    #[error("the cluster has stopped")]
    Stopped,
    /// Anything else, such as an error from the operating system.
    #[error("{0}")]
    Other(String),
}

pub(super) fn public(failure: Failure) -> Error {
    let message = failure.to_string();
    match failure {
        Failure::Topology(_) => Error::Topology(message),
        Failure::NotRunning(_) => Error::NotRunning(message),
        Failure::Usage(_) | Failure::Engine(Engine::Invalid(_)) => Error::Invalid(message),
        Failure::Engine(Engine::Refused { .. }) => Error::Refused(message),
        Failure::Engine(Engine::NotFound { .. }) => Error::NotFound(message),
        Failure::Engine(Engine::Exists { .. }) => Error::Exists(message),
        Failure::Engine(Engine::InUse { .. }) => Error::InUse(message),
        Failure::Engine(Engine::OutOfRange { offset, length, size }) => Error::OutOfRange { offset, length, size },
        Failure::Engine(Engine::Detached) => Error::Detached,
        Failure::Engine(Engine::ReadOnly) => Error::ReadOnly,
        Failure::Engine(Engine::NoSpace { .. } | Engine::HostFull { .. }) => Error::NoSpace(message),
        Failure::Engine(Engine::Lost) => Error::Lost,
        Failure::Engine(Engine::Locked { .. }) => Error::Locked(message),
        Failure::Engine(Engine::NotAuthentic { .. }) => Error::NotAuthentic(message),
        Failure::Engine(Engine::Unavailable(_)) => Error::Unavailable(message),
        Failure::Engine(Engine::Stopped) => Error::Stopped,
        Failure::Engine(_) | Failure::Transfer(_) | Failure::Other(_) => Error::Other(message),
    }
}
