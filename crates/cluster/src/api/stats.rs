//! Counters since the cluster started. They outlive the actors.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    pub uptime_ms: u64,
    pub reads: Traffic,
    pub writes: Traffic,
    pub trims: Traffic,
    pub flushes: Traffic,
    /// In 4 KiB blocks.
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub cache_clean_bytes: u64,
    pub cache_dirty_bytes: u64,
    pub checkpoints: u64,
    pub log_records: u64,
    /// What the block map's pages and journal took at the last checkpoint, with their second copies but no parity.
    pub map_bytes: u64,
    /// User blocks moved by the cleaner.
    pub cleaned_blocks: u64,
    /// Blocks that were read through parity or a replica.
    pub reconstructed_blocks: u64,
    /// Blocks that were read in that way because their own disk was late or slow.
    pub hedged_blocks: u64,
    /// User blocks moved so that they read faster. They count as cleaned too.
    pub defragmented_blocks: u64,
    pub rebuilt_bytes: u64,
    /// Reads that found a block which fails authentication.
    #[serde(default)]
    pub authentication_failures: u64,
    /// Actors killed or panicked.
    pub actor_deaths: u64,
    /// Times the managers were started again from the disks.
    pub recoveries: u64,
    pub disks: Vec<DiskStats>,
}

/// Client requests of one kind.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub operations: u64,
    pub bytes: u64,
    pub errors: u64,
    pub latency: Histogram,
}

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiskStats {
    pub name: String,
    pub path: String,
    /// Operations as sent to the device, after merging.
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Requests queued or in flight now.
    pub queue_depth: u64,
    /// From a request's arrival in the queue to its completion.
    pub wait: Histogram,
}

/// Durations, in buckets that are at most a quarter wider than the one before.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Histogram {
    /// See [`Histogram::upper_bound_us`]. Trailing empty buckets are left off.
    pub buckets: Vec<u64>,
    pub sum_us: u64,
    pub max_us: u64,
}

impl Histogram {
    pub fn record(&mut self, duration: Duration) {
        let us = u64::try_from(duration.as_micros()).unwrap_or(u64::MAX).min(1 << 40);
        let shift = (us | 4).ilog2() - 2;
        let bucket = (u64::from(shift) * 4 + (us >> shift)) as usize;
        if self.buckets.len() <= bucket {
            self.buckets.resize(bucket + 1, 0);
        }
        self.buckets[bucket] += 1;
        self.sum_us += us;
        self.max_us = self.max_us.max(us);
    }

    /// The bucket counts durations below this, and not below the bound of the one before.
    pub fn upper_bound_us(bucket: usize) -> u64 {
        let bucket = bucket as u64;
        if bucket < 4 { bucket + 1 } else { (bucket % 4 + 5) << (bucket / 4 - 1) }
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// An upper bound on the given quantile (0 to 1), or zero when empty.
    pub fn quantile_us(&self, quantile: f64) -> u64 {
        let rank = (self.count() as f64 * quantile).ceil().max(1.0) as u64;
        let mut seen = 0;
        let bucket = self.buckets.iter().position(|count| {
            seen += count;
            seen >= rank
        });
        bucket.map_or(0, Self::upper_bound_us)
    }
}

impl Traffic {
    /// Counts a request, which has moved so many bytes or has failed.
    pub(crate) fn record(&mut self, bytes: Option<u64>, latency: std::time::Duration) {
        self.operations += 1;
        self.bytes = self.bytes.saturating_add(bytes.unwrap_or(0));
        self.errors += u64::from(bytes.is_none());
        self.latency.record(latency);
    }
}
