//! Rates and percentiles over an interval, from the counters at its two ends.

use holdfast_cluster::{DiskState, DiskStats, DiskStatus, Health, Histogram, Stats, Traffic};
use serde::Serialize;

use crate::sample::{Sample, counters_of};

/// What `stats --json` prints. A ratio or percentile of nothing is `None`, never zero.
#[derive(Debug, Serialize)]
pub(crate) struct Report {
    pub pool: String,
    pub health: Health,
    pub uptime_seconds: f64,
    pub interval_seconds: f64,
    pub reads: Requests,
    pub writes: Requests,
    pub trims: Requests,
    pub flushes: Requests,
    pub cache: Cache,
    /// Bytes written to disks for each byte that clients wrote, redundancy and background work included.
    pub write_amplification: Option<f64>,
    pub checkpoints: u64,
    pub log_records: u64,
    pub cleaned_blocks: u64,
    pub reconstructed_blocks: u64,
    pub rebuilt_bytes: u64,
    pub actor_deaths: u64,
    pub disks: Vec<Disk>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Requests {
    #[serde(flatten)]
    pub flow: Flow,
    pub errors: u64,
    pub latency: Option<Latency>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Flow {
    pub operations: u64,
    pub bytes: u64,
    pub operations_per_second: f64,
    pub bytes_per_second: f64,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Latency {
    pub mean_us: u64,
    pub p50_us: u64,
    pub p99_us: u64,
    pub p999_us: u64,
    pub max_us: u64,
}

#[derive(Debug, Serialize)]
pub(crate) struct Cache {
    pub hits: u64,
    pub misses: u64,
    pub hit_rate: Option<f64>,
    pub clean_bytes: u64,
    pub dirty_bytes: u64,
}

/// Errors and repairs are totals, whatever the interval: one that scrolls past must not be missed.
#[derive(Debug, Serialize)]
pub(crate) struct Disk {
    pub name: String,
    pub state: DiskState,
    pub reads: Flow,
    pub writes: Flow,
    pub flushes: u64,
    pub queue_depth: u64,
    pub wait: Option<Latency>,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub repairs: u64,
}

impl Report {
    /// Covers the time since `earlier`. Without it, or if the cluster restarted meanwhile, the time since the start.
    pub fn new(sample: &Sample, earlier: Option<&Stats>) -> Self {
        let (now, start) = (&sample.stats, Stats::default());
        let then = earlier.filter(|then| then.uptime_ms <= now.uptime_ms).unwrap_or(&start);
        let seconds = (now.uptime_ms - then.uptime_ms) as f64 / 1000.0;
        let grown = |counter: fn(&Stats) -> u64| counter(now).saturating_sub(counter(then));
        let disks: Vec<Disk> = (sample.disks().into_iter().zip(counters_of(&sample.status.disks, then)))
            .map(|((status, now), then)| Disk::new(status, now, then, seconds))
            .collect();
        let writes = Requests::new(&now.writes, &then.writes, seconds);
        let (hits, misses) = (grown(|stats| stats.cache_hits), grown(|stats| stats.cache_misses));
        Self {
            pool: sample.status.name.clone(),
            health: sample.status.health,
            uptime_seconds: now.uptime_ms as f64 / 1000.0,
            interval_seconds: seconds,
            write_amplification: ratio(disks.iter().map(|disk| disk.writes.bytes).sum(), writes.flow.bytes),
            reads: Requests::new(&now.reads, &then.reads, seconds),
            writes,
            trims: Requests::new(&now.trims, &then.trims, seconds),
            flushes: Requests::new(&now.flushes, &then.flushes, seconds),
            cache: Cache {
                hits,
                misses,
                hit_rate: ratio(hits, hits + misses),
                clean_bytes: now.cache_clean_bytes,
                dirty_bytes: now.cache_dirty_bytes,
            },
            checkpoints: grown(|stats| stats.checkpoints),
            log_records: grown(|stats| stats.log_records),
            cleaned_blocks: grown(|stats| stats.cleaned_blocks),
            reconstructed_blocks: grown(|stats| stats.reconstructed_blocks),
            rebuilt_bytes: grown(|stats| stats.rebuilt_bytes),
            actor_deaths: grown(|stats| stats.actor_deaths),
            disks,
        }
    }
}

impl Requests {
    fn new(now: &Traffic, then: &Traffic, seconds: f64) -> Self {
        let operations = now.operations.saturating_sub(then.operations);
        Self {
            flow: Flow::new(operations, now.bytes.saturating_sub(then.bytes), seconds),
            errors: now.errors.saturating_sub(then.errors),
            latency: Latency::new(&now.latency, &then.latency),
        }
    }
}

impl Flow {
    fn new(operations: u64, bytes: u64, seconds: f64) -> Self {
        let rate = |count: u64| if seconds > 0.0 { count as f64 / seconds } else { 0.0 };
        Self { operations, bytes, operations_per_second: rate(operations), bytes_per_second: rate(bytes) }
    }
}

impl Latency {
    fn new(now: &Histogram, then: &Histogram) -> Option<Self> {
        let before = then.buckets.iter().chain(std::iter::repeat(&0));
        let between = Histogram {
            buckets: now.buckets.iter().zip(before).map(|(now, then)| now.saturating_sub(*then)).collect(),
            sum_us: now.sum_us.saturating_sub(then.sum_us),
            max_us: now.max_us,
        };
        let quantile = |quantile| between.quantile_us(quantile).min(now.max_us);
        Some(Self {
            mean_us: between.sum_us.checked_div(between.count())?,
            p50_us: quantile(0.5),
            p99_us: quantile(0.99),
            p999_us: quantile(0.999),
            max_us: quantile(1.0),
        })
    }
}

impl Disk {
    fn new(status: &DiskStatus, now: Option<&DiskStats>, then: Option<&DiskStats>, seconds: f64) -> Self {
        let unused = DiskStats::default();
        let (now, then) = (now.unwrap_or(&unused), then.unwrap_or(&unused));
        let grown = |counter: fn(&DiskStats) -> u64| counter(now).saturating_sub(counter(then));
        Self {
            name: status.name.clone(),
            state: status.state,
            reads: Flow::new(grown(|disk| disk.reads), grown(|disk| disk.read_bytes), seconds),
            writes: Flow::new(grown(|disk| disk.writes), grown(|disk| disk.written_bytes), seconds),
            flushes: grown(|disk| disk.flushes),
            queue_depth: now.queue_depth,
            wait: Latency::new(&now.wait, &then.wait),
            read_errors: status.read_errors,
            write_errors: status.write_errors,
            checksum_errors: status.checksum_errors,
            repairs: status.repairs,
        }
    }
}

fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn an_interval_leaves_out_what_came_before() {
        let (mut earlier, mut later) = (Sample::example(10), Sample::example(12));
        earlier.stats.writes.latency.record(Duration::from_secs(3));
        later.stats.writes.latency = earlier.stats.writes.latency.clone();
        later.stats.writes.latency.record(Duration::from_micros(100));
        (earlier.stats.cache_misses, later.stats.cache_misses, later.stats.cache_hits) = (50, 51, 3);

        let report = Report::new(&later, Some(&earlier.stats));
        assert_eq!(report.interval_seconds, 2.0);
        assert_eq!(report.writes.flow.bytes_per_second, 1048576.0);
        assert_eq!(report.write_amplification, Some(2.0));
        assert_eq!(report.cache.hit_rate, Some(0.75));
        let latency = report.writes.latency.unwrap();
        assert_eq!(latency.mean_us, 100);
        assert!((100..=125).contains(&latency.max_us));
    }

    #[test]
    fn a_restart_begins_the_interval_again() {
        let report = Report::new(&Sample::example(2), Some(&Sample::example(60).stats));
        assert_eq!((report.interval_seconds, report.writes.flow.operations), (2.0, 2));
    }

    #[test]
    fn a_pool_that_did_nothing_has_no_ratios() {
        let report = Report::new(&Sample::example(0), None);
        assert_eq!((report.cache.hit_rate, report.write_amplification), (None, None));
        assert!(report.reads.latency.is_none());
        assert_eq!(report.reads.flow.operations_per_second, 0.0);
    }

    #[test]
    fn disks_are_matched_by_identity_when_one_leaves() {
        let (mut earlier, mut later) = (Sample::example(10), Sample::example(11));
        earlier.stats.disks[0].writes = 0;
        later.status.disks.remove(0);
        later.stats.disks.remove(0);
        assert_eq!(Report::new(&later, Some(&earlier.stats)).disks[0].writes.operations, 1);
    }
}
