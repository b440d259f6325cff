//! The report as a person reads it.

use std::fmt;

use holdfast_text::format_size;

use crate::report::{Disk, Flow, Latency, Report, Requests};
use crate::sample::word;
use crate::table::table;

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (health, length) = (word(self.health), period(self.interval_seconds));
        if self.interval_seconds < self.uptime_seconds {
            writeln!(f, "{} is {health}. In the last {length}:\n", self.pool)?;
        } else {
            writeln!(f, "{} is {health}. Since it started {length} ago:\n", self.pool)?;
        }

        let kinds = [("read", &self.reads), ("write", &self.writes), ("trim", &self.trims), ("flush", &self.flushes)];
        let mut rows = vec![headings("REQUEST|COUNT|PER SECOND|THROUGHPUT|MEAN|P50|P99|P99.9|MAX|ERRORS")];
        rows.extend(kinds.map(|(kind, requests)| request_row(kind, requests)));
        writeln!(f, "{}", table(1, &rows))?;

        let cache = &self.cache;
        let hits = cache.hit_rate.map_or("no reads".to_owned(), |rate| format!("{:.1}% hits", rate * 100.0));
        let (clean, dirty) = (format_size(cache.clean_bytes), format_size(cache.dirty_bytes));
        writeln!(f, "Cache: {hits}, {clean} clean, {dirty} dirty")?;
        match self.write_amplification {
            Some(factor) => writeln!(f, "Write amplification: {factor:.2} disk bytes for each byte written")?,
            None => writeln!(f, "Write amplification: no writes")?,
        }
        let rebuilt = format_size(self.rebuilt_bytes);
        writeln!(f, "Checkpoints: {}, log records: {}", self.checkpoints, self.log_records)?;
        writeln!(
            f,
            "Blocks cleaned: {}, reconstructed: {}; {rebuilt} rebuilt",
            self.cleaned_blocks, self.reconstructed_blocks
        )?;
        if self.actor_deaths > 0 {
            writeln!(f, "Actor deaths: {}", self.actor_deaths)?;
        }

        let mut rows = vec![headings("DISK|STATE|READS|READING|WRITES|WRITING|FLUSHES|QUEUE|P99 WAIT|ERRORS|REPAIRS")];
        rows.extend(self.disks.iter().map(disk_row));
        write!(f, "\n{}", table(2, &rows))
    }
}

fn headings(text: &str) -> Vec<String> {
    text.split('|').map(str::to_owned).collect()
}

fn request_row(kind: &str, Requests { flow, errors, latency }: &Requests) -> Vec<String> {
    let times = latency.map(|time| [time.mean_us, time.p50_us, time.p99_us, time.p999_us, time.max_us].map(micros));
    let rate = format!("{:.*}", usize::from(flow.operations_per_second < 100.0), flow.operations_per_second);
    let mut row = vec![kind.to_owned(), flow.operations.to_string(), rate, throughput(flow)];
    row.extend(times.unwrap_or_else(|| ["-"; 5].map(str::to_owned)));
    row.push(errors.to_string());
    row
}

fn disk_row(disk: &Disk) -> Vec<String> {
    vec![
        disk.name.clone(),
        word(disk.state),
        disk.reads.operations.to_string(),
        throughput(&disk.reads),
        disk.writes.operations.to_string(),
        throughput(&disk.writes),
        disk.flushes.to_string(),
        disk.queue_depth.to_string(),
        disk.wait.map_or("-".to_owned(), |Latency { p99_us, .. }| micros(p99_us)),
        (disk.read_errors + disk.write_errors + disk.checksum_errors).to_string(),
        disk.repairs.to_string(),
    ]
}

fn throughput(flow: &Flow) -> String {
    if flow.bytes == 0 { "-".to_owned() } else { format!("{}/s", format_size(flow.bytes_per_second as u64)) }
}

fn micros(us: u64) -> String {
    match us {
        0..1000 => format!("{us} µs"),
        1000..1_000_000 => format!("{:.1} ms", us as f64 / 1e3),
        _ => format!("{:.1} s", us as f64 / 1e6),
    }
}

fn period(seconds: f64) -> String {
    match seconds as u64 {
        0..60 => format!("{seconds:.1} s"),
        whole @ 60..3600 => format!("{} min {} s", whole / 60, whole % 60),
        whole @ 3600..86_400 => format!("{} h {} min", whole / 3600, whole / 60 % 60),
        whole => format!("{} d {} h", whole / 86_400, whole / 3600 % 24),
    }
}
