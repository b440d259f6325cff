//! The tables of a scenario file, other than its steps.

use std::collections::BTreeMap;
use std::time::Duration;

use holdfast_cluster::{DiskSpec, Health, Layout};
use holdfast_text::{Size, TimeSpan, parse_layout};
use serde::{Deserialize, Serialize};

use super::{Amount, Counter};

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CacheMode {
    #[default]
    WriteBack,
    WriteThrough,
}

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pool {
    pub layout: String,
    pub copies: Option<u64>,
    pub disks: Vec<Size>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub spares: Vec<Size>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub fast: Vec<Size>,
    pub cache: Option<Size>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub mode: CacheMode,
    pub io_timeout: Option<TimeSpan>,
    pub heal_after: Option<TimeSpan>,
    pub epoch_blocks: Option<u64>,
    pub journal_entries: Option<usize>,
    pub map_cache_pages: Option<usize>,
    /// The most entries in a page of the map. A few give a small volume a map of several levels.
    pub map_page_entries: Option<usize>,
    /// The columns that a full pool is kept under. A few give a small pool segments of several sizes.
    pub most_columns: Option<u64>,
    /// The disks have a simulated page cache above their faults.
    pub host_cache: Option<bool>,
    /// Some blocks can be read without waiting, and clients try the engine's shortcut first.
    pub shortcuts: Option<bool>,
    /// The memory that there is for the replay ring.
    pub ring: Option<Size>,
    pub discard: Option<bool>,
    pub defragment: Option<bool>,
    /// The disks say that they are hard disks.
    pub rotates: Option<bool>,
}

impl Pool {
    pub const MIN_DISK_BYTES: u64 = 2 << 20;

    pub fn layout(&self) -> Result<Layout, String> {
        parse_layout(&self.layout, self.copies)
    }

    /// The disks that it starts with.
    pub fn topology(&self) -> Vec<DiskSpec> {
        let kinds = [(&self.disks, false, false), (&self.spares, true, false), (&self.fast, false, true)];
        let disks =
            kinds.into_iter().flat_map(|(sizes, spare, fast)| sizes.iter().map(move |size| (size.0, spare, fast)));
        let spec = |(index, (size, spare, fast))| DiskSpec {
            size: Some(size),
            spare,
            fast,
            ..DiskSpec::new(disk_name(index), disk_name(index))
        };
        disks.enumerate().map(spec).collect()
    }

    /// The most that the map takes for this much data, beyond what the pool's capacity allows for.
    pub fn extra_map_bytes(&self, data_bytes: u64) -> u64 {
        // Pages are split in halves, and each level has a page for each half-full page's worth of the level below.
        self.map_page_entries.map_or(0, |entries| data_bytes / (entries as u64 / 2 - 1))
    }

    /// By default, room for two of the pool's checkpoints.
    pub fn ring_bytes(&self) -> u64 {
        let all: u64 = self.disks.iter().map(|size| size.0).sum();
        self.ring.map_or((all / 20).max(600 << 10), |size| size.0)
    }

    pub fn io_timeout(&self) -> Duration {
        self.io_timeout.map_or(Duration::from_secs(5), |span| span.0)
    }
}

/// Disks, then spares and then fast disks are called a to z, then aa, ab and so on.
pub fn disk_name(index: usize) -> String {
    let letter = char::from(b'a' + (index % 26) as u8);
    if index < 26 { letter.to_string() } else { format!("{}{letter}", disk_name(index / 26 - 1)) }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VolumeSpec {
    pub name: String,
    pub size: Amount,
    #[serde(default, skip_serializing_if = "is_default")]
    pub thin: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub encrypted: bool,
    /// It holds a file system, and gets file operations in place of block requests.
    #[serde(default, skip_serializing_if = "is_default")]
    pub files: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Workload {
    pub clients: usize,
    /// The clients run at least this long, and until the last step is done.
    pub duration: TimeSpan,
    /// The mean time between a client's requests.
    pub pause: TimeSpan,
    pub max_request: Size,
    /// Write each volume in full before the timeline starts.
    pub fill: bool,
    /// After this many requests the clients wait for the next step.
    pub requests_per_step: Option<u64>,
    pub mix: Option<Mix>,
}

impl Default for Workload {
    fn default() -> Self {
        Self {
            clients: 3,
            duration: TimeSpan(Duration::from_secs(1)),
            pause: TimeSpan(Duration::from_millis(5)),
            max_request: Size(32 << 10),
            fill: true,
            requests_per_step: None,
            mix: None,
        }
    }
}

/// The weight of each kind of request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Mix {
    pub read: u16,
    pub write: u16,
    pub fua: u16,
    pub flush: u16,
    pub trim: u16,
    pub batch: u16,
    pub extents: u16,
    /// Writes whose data is wholly or partly zero blocks.
    pub zeros: u16,
    /// Trims of a whole volume, or most of one.
    pub long_trim: u16,
}

impl Mix {
    pub const USUAL: Self =
        Self { read: 8, write: 8, fua: 1, flush: 1, trim: 1, batch: 1, extents: 1, zeros: 0, long_trim: 0 };

    pub fn weights(&self) -> [u16; 9] {
        [self.read, self.write, self.fua, self.flush, self.trim, self.batch, self.extents, self.zeros, self.long_trim]
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Expect {
    /// Every fault must strike, every change must be accepted, and any loss must be stated.
    pub strict: bool,
    /// What the pool comes to by itself after the last step.
    pub health: Option<Health>,
    pub recover_within: Option<TimeSpan>,
    #[serde(skip_serializing_if = "is_default")]
    pub loss: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub at_least: BTreeMap<Counter, u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub at_most: BTreeMap<Counter, u64>,
}

impl Default for Expect {
    fn default() -> Self {
        Self { strict: true, health: None, recover_within: None, loss: false, at_least: [].into(), at_most: [].into() }
    }
}
