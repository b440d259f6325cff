//! Serves a file system to the kernel.

mod adapter;
mod answer;
mod caller;
mod convert;
mod dispatch;
mod error;
mod kernel_cache;
mod linger;
mod mappable;
mod mount;
mod point;
mod postponed;
mod served;
mod snapshots;
mod table;
mod trees;

pub use self::error::MountError;
pub use self::mount::{Mount, MountOptions};
pub use self::point::{clear_stale_mount, resolve_mount_point};
pub use self::snapshots::SnapshotSource;
