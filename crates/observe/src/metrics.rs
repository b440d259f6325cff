//! The Prometheus text format, version 0.0.4.

use std::fmt::Display;

use holdfast_cluster::{DiskState, DiskStats, DiskStatus, Health, Histogram, Traffic, VolumeStatus};

use crate::sample::{Sample, word};

/// 16 µs to 17 s. Each is also a bound of the engine's finer buckets, so the counts are exact.
const BOUNDS_US: [u64; 11] =
    [1 << 4, 1 << 6, 1 << 8, 1 << 10, 1 << 12, 1 << 14, 1 << 16, 1 << 18, 1 << 20, 1 << 22, 1 << 24];

/// A metric's name and help, and how to read it from a `T`.
type Field<T> = (&'static str, &'static str, fn(&T) -> u64);

#[rustfmt::skip]
const POOL: &[Field<Sample>] = &[
    ("capacity_bytes", "User data that fits, after parity and reserves.", |s| s.status.capacity_bytes),
    ("used_bytes", "User data held by volumes and snapshots.", |s| s.status.used_bytes),
    ("available_bytes", "Capacity that is neither used nor reserved.", |s| s.status.available_bytes),
    ("lost_bytes", "Data that cannot be read or rebuilt.", |s| s.status.lost.iter().map(|range| range.length).sum()),
    ("redundancy_disks", "Disks that the layout may lose when healthy.", |s| s.status.redundancy as u64),
    ("read_only", "1 if the pool was opened read-only.", |s| s.status.read_only.into()),
    ("locked_volumes", "Encrypted volumes that are locked.", |s| s.status.volumes.iter().filter(|it| it.locked).count() as u64),
    ("cache_hits_total", "Blocks of 4 KiB read from the cache.", |s| s.stats.cache_hits),
    ("cache_misses_total", "Blocks of 4 KiB that the cache did not hold.", |s| s.stats.cache_misses),
    ("cache_clean_bytes", "Cached data that is also on disk.", |s| s.stats.cache_clean_bytes),
    ("cache_dirty_bytes", "Cached data that waits to be written.", |s| s.stats.cache_dirty_bytes),
    ("checkpoints_total", "Checkpoints committed.", |s| s.stats.checkpoints),
    ("log_records_total", "Records written to the small-flush log.", |s| s.stats.log_records),
    ("cleaned_blocks_total", "User blocks moved by the cleaner.", |s| s.stats.cleaned_blocks),
    ("reconstructed_blocks_total", "Blocks read through parity or a replica.", |s| s.stats.reconstructed_blocks),
    ("hedged_blocks_total", "Blocks read around a late or slow disk.", |s| s.stats.hedged_blocks),
    ("defragmented_blocks_total", "User blocks moved so that they read faster.", |s| s.stats.defragmented_blocks),
    ("rebuilt_bytes_total", "Bytes written by rebuilds.", |s| s.stats.rebuilt_bytes),
    ("authentication_failures_total", "Reads of blocks that were tampered with.", |s| s.stats.authentication_failures),
    ("actor_deaths_total", "Actors that were killed or panicked.", |s| s.stats.actor_deaths),
    ("recoveries_total", "Times the managers were started again from the disks.", |s| s.stats.recoveries),
];

const REQUESTS: &[Field<Traffic>] = &[
    ("requests_total", "Client requests.", |t| t.operations),
    ("request_bytes_total", "Bytes that client requests covered.", |t| t.bytes),
    ("request_errors_total", "Client requests that failed.", |t| t.errors),
];

const DISK_STATUS: &[Field<DiskStatus>] = &[
    ("disk_size_bytes", "The size of the disk.", |d| d.size_bytes),
    ("disk_allocated_bytes", "Space holding data, parity or map pages.", |d| d.allocated_bytes),
    ("disk_slow", "1 if the disk is much slower than the others, and is avoided.", |d| d.slow.into()),
    ("disk_retired_bytes", "Space given up after read errors.", |d| d.retired_bytes),
    ("disk_read_errors_total", "Reads that the disk failed.", |d| d.read_errors),
    ("disk_write_errors_total", "Writes and flushes that the disk failed.", |d| d.write_errors),
    ("disk_checksum_errors_total", "Blocks that the disk returned wrong.", |d| d.checksum_errors),
    ("disk_repairs_total", "Blocks restored in place or remapped.", |d| d.repairs),
];

const DISK_COUNTERS: &[Field<DiskStats>] = &[
    ("disk_reads_total", "Reads sent to the disk, after merging.", |d| d.reads),
    ("disk_writes_total", "Writes sent to the disk, after merging.", |d| d.writes),
    ("disk_flushes_total", "Flushes sent to the disk.", |d| d.flushes),
    ("disk_read_bytes_total", "Bytes read from the disk.", |d| d.read_bytes),
    ("disk_written_bytes_total", "Bytes written to the disk.", |d| d.written_bytes),
    ("disk_queue_depth", "Requests queued or in flight.", |d| d.queue_depth),
];

const VOLUMES: &[Field<VolumeStatus>] = &[
    ("volume_size_bytes", "The size of the volume.", |v| v.size_bytes),
    ("volume_used_bytes", "Data that the volume can read, shared or not.", |v| v.used_bytes),
    ("volume_snapshots", "Snapshots of the volume.", |v| v.snapshots.len() as u64),
    ("volume_clients", "Clients attached to the volume.", |v| v.clients.len() as u64),
];

pub(crate) fn render(sample: &Sample) -> String {
    let mut out = Exposition::default();
    pool(&mut out, sample);
    let stats = &sample.stats;
    let kinds = [("read", &stats.reads), ("write", &stats.writes), ("trim", &stats.trims), ("flush", &stats.flushes)]
        .map(|(kind, traffic)| (label("op", kind), traffic));
    out.fields(REQUESTS, &kinds);
    out.family("request_duration_seconds", "histogram", "Time from a request's submission to its answer.");
    kinds.iter().for_each(|(labels, traffic)| out.histogram(labels, &traffic.latency));
    disks(&mut out, sample);
    let volumes: Vec<_> = sample.status.volumes.iter().map(|volume| (label("volume", &volume.name), volume)).collect();
    out.fields(VOLUMES, &volumes);
    replicas(&mut out, sample);
    out.text
}

/// `target` is empty for a replica in this pool.
fn replicas(out: &mut Exposition, sample: &Sample) {
    let labelled = sample.status.replicas.iter().map(|replica| {
        let target = replica.target.as_ref().map(|target| format!("{}/{}", target.pool, target.volume));
        (format!("{},{}", label("volume", &replica.volume), label("target", &target.unwrap_or_default())), replica)
    });
    // Two pools may have one name, and a series must not repeat.
    let labelled: std::collections::BTreeMap<_, _> = labelled.collect();
    out.family("replica_age_seconds", "gauge", "Time since the newest snapshot that the replica has was taken.");
    for (labels, replica) in &labelled {
        if let Some(age) = replica.age_seconds {
            out.value("", labels, age);
        }
    }
    out.family("replica_partial", "gauge", "1 if a later snapshot is on its way to the replica, or was cut short.");
    labelled.iter().for_each(|(labels, replica)| out.value("", labels, u8::from(replica.partial.is_some())));
}

fn pool(out: &mut Exposition, sample: &Sample) {
    let status = &sample.status;
    out.family("pool_info", "gauge", "The pool's name and layout, and the program's version.");
    let about = [("pool", &*status.name), ("layout", &status.layout), ("version", env!("CARGO_PKG_VERSION"))];
    out.value("", &about.map(|(name, value)| label(name, value)).join(","), 1);
    out.family("health", "gauge", "1 for the pool's present health, 0 for the others.");
    for health in [Health::Healthy, Health::Degraded, Health::Failed] {
        out.value("", &label("state", &word(health)), u8::from(status.health == health));
    }
    out.family("uptime_seconds", "gauge", "Time since the cluster started.");
    out.value("", "", sample.stats.uptime_ms as f64 / 1000.0);
    out.family("last_scrub_timestamp_seconds", "gauge", "When the last whole scrub finished, or 0 if none has.");
    out.value("", "", status.scrub.last_finished.map_or(0, |time| time.unix_seconds()));
    out.fields(POOL, &[(String::new(), sample)]);

    // Two pieces of work may be of one kind, and a series must not repeat.
    let mut work = std::collections::BTreeMap::<String, [u64; 2]>::new();
    for piece in &status.work {
        let [done, size] = work.entry(label("kind", &piece.kind)).or_default();
        (*done, *size) = (*done + piece.done_bytes, *size + piece.total_bytes);
    }
    let progress: &[Field<[u64; 2]>] = &[
        ("work_done_bytes", "Progress of the background work under way.", |work| work[0]),
        ("work_size_bytes", "The whole of the background work under way.", |work| work[1]),
    ];
    out.fields(progress, &work.iter().map(|(labels, work)| (labels.clone(), work)).collect::<Vec<_>>());
}

fn disks(out: &mut Exposition, sample: &Sample) {
    let (mut states, mut counters) = (Vec::new(), Vec::new());
    for (disk, stats) in sample.disks() {
        let mut labels = label("disk", &disk.name);
        if disk.leaving && sample.status.disks.iter().any(|other| other.name == disk.name && !other.leaving) {
            labels += ",replaced=\"true\"";
        }
        counters.extend(stats.map(|stats| (labels.clone(), stats)));
        states.push((labels, disk));
    }
    out.family("disk_info", "gauge", "Where the disk is.");
    for (labels, disk) in &states {
        out.value("", &format!("{labels},{}", label("path", &disk.path)), 1);
    }
    out.family("disk_state", "gauge", "1 for the disk's present state, 0 for the others.");
    for (labels, disk) in &states {
        use DiskState::{Failed, Leaving, Missing, Online, Rebuilding, Spare, Suspect};
        for state in [Online, Rebuilding, Leaving, Spare, Missing, Failed, Suspect] {
            out.value("", &format!("{labels},{}", label("state", &word(state))), u8::from(disk.state == state));
        }
    }
    out.fields(DISK_STATUS, &states);
    out.fields(DISK_COUNTERS, &counters);
    out.family("disk_wait_seconds", "histogram", "Time from joining the disk's queue to completion.");
    counters.iter().for_each(|(labels, disk)| out.histogram(labels, &disk.wait));
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

#[derive(Default)]
struct Exposition {
    text: String,
    family: &'static str,
}

impl Exposition {
    fn family(&mut self, name: &'static str, kind: &str, help: &str) {
        self.family = name;
        self.text += &format!("# HELP holdfast_{name} {help}\n# TYPE holdfast_{name} {kind}\n");
    }

    fn value(&mut self, suffix: &str, labels: &str, value: impl Display) {
        let (open, close) = if labels.is_empty() { ("", "") } else { ("{", "}") };
        self.text += &format!("holdfast_{}{suffix}{open}{labels}{close} {value}\n", self.family);
    }

    fn fields<T>(&mut self, fields: &[Field<T>], subjects: &[(String, &T)]) {
        for (name, help, read) in fields {
            self.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
            subjects.iter().for_each(|(labels, subject)| self.value("", labels, read(subject)));
        }
    }

    fn histogram(&mut self, labels: &str, histogram: &Histogram) {
        for bound in BOUNDS_US {
            let below =
                histogram.buckets.iter().enumerate().take_while(|(i, _)| Histogram::upper_bound_us(*i) <= bound);
            let count: u64 = below.map(|(_, count)| count).sum();
            self.value("_bucket", &format!("{labels},le=\"{}\"", bound as f64 / 1e6), count);
        }
        self.value("_bucket", &format!("{labels},le=\"+Inf\""), histogram.count());
        self.value("_sum", labels, histogram.sum_us as f64 / 1e6);
        self.value("_count", labels, histogram.count());
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::time::Duration;

    use super::*;

    #[test]
    fn buckets_are_cumulative_and_in_seconds() {
        let mut sample = Sample::example(1);
        for us in [15, 16, 1000, 60_000_000] {
            sample.stats.reads.latency.record(Duration::from_micros(us));
        }
        let text = render(&sample);
        for (bound, count) in [("0.000016", 1), ("0.000064", 2), ("0.001024", 3), ("16.777216", 3), ("+Inf", 4)] {
            let line = format!("holdfast_request_duration_seconds_bucket{{op=\"read\",le=\"{bound}\"}} {count}\n");
            assert!(text.contains(&line), "{line}");
        }
    }

    #[test]
    fn a_path_cannot_break_out_of_its_label() {
        let mut sample = Sample::example(1);
        sample.status.disks[0].path = "a\"\n\\b".into();
        assert!(render(&sample).contains(r#"holdfast_disk_info{disk="a",path="a\"\n\\b"} 1"#));
    }

    #[test]
    fn no_series_repeats_while_a_disk_is_replaced_in_place() {
        let mut sample = Sample::example(1);
        sample.status.disks.push(sample.status.disks[0].clone());
        sample.stats.disks.push(sample.stats.disks[0].clone());
        sample.status.disks[0].leaving = true;
        let text = render(&sample);
        let mut seen = HashSet::new();
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            assert!(seen.insert(line.rsplit_once(' ').unwrap().0), "{line}");
        }
        assert!(seen.contains(r#"holdfast_disk_writes_total{disk="a",replaced="true"}"#));
    }
}
