//! How a pool is created or opened.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use holdfast_format::Layout;
pub use holdfast_pool::model::changes::MAX_DISKS;
use serde::{Deserialize, Serialize};

use super::{Error, Result, check_name};

pub const MAX_VOLUMES: usize = 4096;
pub const MAX_SNAPSHOTS: usize = 65_536;
pub const MAX_VOLUME_BYTES: u64 = 1 << 50;
/// The longest single read or write. Zeroing has no limit.
pub const MAX_REQUEST_BYTES: usize = 32 << 20;

/// A disk as the topology lists it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskSpec {
    pub name: String,
    /// Passed to the provider as it is.
    pub location: String,
    /// Only used to create an absent file.
    pub size: Option<u64>,
    pub spare: bool,
    /// It is to hold only the log and the pool's own records.
    #[serde(default)]
    pub fast: bool,
}

impl DiskSpec {
    /// A disk for data, which exists already.
    pub fn new(name: impl Into<String>, location: impl Into<String>) -> Self {
        Self { name: name.into(), location: location.into(), size: None, spare: false, fast: false }
    }

    pub fn takes_data(&self) -> bool {
        !self.spare && !self.fast
    }

    pub fn check(&self) -> Result<()> {
        if self.spare && self.fast {
            let name = &self.name;
            return Err(Error::Invalid(format!(
                "disk `{name}` cannot be both fast and a spare, since spares take data"
            )));
        }
        check_name("disk", &self.name)
    }
}

/// The pool as last seen from one folder: a guard against opening only stale disks, or creating it again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastSeen {
    pub pool_id: u64,
    pub generation: u64,
}

pub type OnSeen = dyn Fn(LastSeen) -> BoxFuture<'static, ()> + Send + Sync;

/// The order in which a disk actor serves its queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum QueueOrder {
    #[default]
    Elevator,
    /// For comparison in experiments.
    FirstCome,
}

/// Overrides that let simulated pools of a few MiB reach every code path. `None` picks by the pool's size.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Tuning {
    /// The smallest disk accepted: 16 MiB by default, 2 MiB at least.
    pub min_disk_bytes: Option<u64>,
    /// Changed blocks that start a checkpoint.
    pub epoch_blocks: Option<u64>,
    /// Journalled map changes that start a merge into the tree.
    pub journal_entries: Option<usize>,
    /// Map pages kept in memory.
    pub map_cache_pages: Option<usize>,
    /// The most entries in a page of the map, 2 at least. A few give a small pool a map of several levels.
    pub map_page_entries: Option<usize>,
    /// The columns that a full pool is kept under: 65,536 by default. Fewer give a small pool columns of several slabs.
    pub most_columns: Option<u64>,
    pub queue_order: QueueOrder,
}

/// Everything needed to create or open a pool.
#[derive(Clone)]
pub struct Options {
    /// Used when the pool is created. An existing pool keeps its own name and layout: see its status.
    pub name: String,
    pub layout: Layout,
    pub disks: Vec<DiskSpec>,
    pub cache_bytes: u64,
    /// Every write is durable before it is acknowledged.
    pub write_through: bool,
    pub io_timeout: Duration,
    pub heal_after: Duration,
    /// Give the space of freed slabs back to the host or the drive.
    pub discard: bool,
    /// Write scattered data again in order when the pool is quiet. `None` does so if some member rotates.
    pub defragment: Option<bool>,
    /// Create the pool if every member is absent or blank.
    pub create: bool,
    /// Serve what can be read, and write nothing.
    pub read_only: bool,
    /// Create the pool over members that hold something else, or although `last_seen` names a pool.
    pub force: bool,
    /// Open for writing although members are too few or older than `last_seen`, or the log is damaged.
    pub accept_loss: bool,
    /// Of diverged histories, keep the one on this disk.
    pub prefer: Option<String>,
    /// The disks that are members again although they show signs of another use.
    pub take_back: Vec<String>,
    pub last_seen: Option<LastSeen>,
    /// Called before any write is acknowledged whenever the set of disks in use changes, and at shutdown. It must not
    /// block. What it yields is waited for, but no longer than `io_timeout`.
    pub on_seen: Option<Arc<OnSeen>>,
    /// Seeds ids and nonces for the simulator, and must differ at each start. `None` asks the system.
    pub seed: Option<u64>,
    pub tuning: Tuning,
}

impl Options {
    /// The defaults.
    pub fn new(name: &str, layout: Layout, disks: Vec<DiskSpec>) -> Self {
        Self {
            name: name.to_owned(),
            layout,
            disks,
            cache_bytes: 256 << 20,
            write_through: false,
            io_timeout: Duration::from_secs(5),
            heal_after: Duration::from_secs(600),
            discard: true,
            defragment: None,
            create: true,
            read_only: false,
            force: false,
            accept_loss: false,
            prefer: None,
            take_back: Vec::new(),
            last_seen: None,
            on_seen: None,
            seed: None,
            tuning: Tuning::default(),
        }
    }
}
