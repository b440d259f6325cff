//! A POSIX file system on a Holdfast volume.
//!
//! The volume applies a batch of writes whole or not at all, and in order. Each operation here is one batch, so there
//! is no journal: every crash and every snapshot leaves a consistent file system.
//!
//! [`FileSystem`] has the operations, over any [`Store`]. [`Mount`] serves them to the kernel through FUSE.
//!
//! This crate is a part of `holdfast`, whose library is the supported interface.

mod check;
mod disk;
mod error;
mod format;
mod fuse;
mod layout;
mod ops;
mod repair;
mod store;
#[cfg(test)]
mod tests;
mod types;

pub use check::{Depth, LostFile, Report, check};
pub use error::{Error, Result};
pub use format::{format, holds_data};
pub use fuse::{Mount, MountError, MountOptions, SnapshotSource, clear_stale_mount, resolve_mount_point};
pub use ops::FileSystem;
pub use repair::repair;
pub use store::{Store, Submitted};
pub use types::*;
