//! Measures steps, and gathers their costs in one table for each kind of cost.

use std::time::Instant;

use super::disks::{Disks, Traffic};
use crate::KIB;
use crate::error::{Attempt, Error, Result};
use crate::figures::Table;
use crate::real::mib;

pub(super) struct Meter {
    /// Names the pool that is being measured.
    pub column: String,
    operations: Table,
    bytes: Table,
    time: Table,
    memory: Table,
    others: Table,
}

impl Meter {
    pub fn new() -> Self {
        Self {
            column: String::new(),
            operations: Table::new("Disk operations"),
            bytes: Table::new("KiB read and written"),
            time: Table::new("Time, ms"),
            memory: Table::new("Peak memory, MiB"),
            others: Table::new("Other figures"),
        }
    }

    /// A step that is measured more than once shows its medians.
    pub async fn measure<T, E>(
        &mut self,
        row: &str,
        disks: &Disks,
        step: impl Future<Output = std::result::Result<T, E>>,
    ) -> Result<T>
    where
        Error: From<E>,
    {
        std::fs::write("/proc/self/clear_refs", "5").to("reset this process's peak memory")?;
        let (before, began) = (disks.traffic(), Instant::now());
        let value = step.await?;
        let (Traffic { operations, bytes }, time) = (disks.traffic(), began.elapsed());
        self.operations.put(row, &self.column, (operations - before.operations) as f64);
        self.bytes.put(row, &self.column, (bytes - before.bytes) as f64 / KIB as f64);
        self.time.put(row, &self.column, time.as_secs_f64() * 1e3);
        self.memory.put(row, &self.column, mib(peak_memory_bytes()?));
        Ok(value)
    }

    pub fn note(&mut self, row: &str, value: f64) {
        self.others.put(row, &self.column, value);
    }

    /// With `ratio`, the tables of disk I/O also show its first column divided by its second.
    pub fn into_tables(mut self, ratio: Option<[String; 2]>) -> [Table; 5] {
        if let Some([over, under]) = ratio {
            self.operations.put_ratio(&over, &under);
            self.bytes.put_ratio(&over, &under);
        }
        [self.operations, self.bytes, self.time, self.memory, self.others]
    }
}

fn peak_memory_bytes() -> Result<u64> {
    let action = "read this process's peak memory";
    let status = std::fs::read_to_string("/proc/self/status").to(action)?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
    kib.map(|kib: u64| kib * KIB).ok_or_else(|| Error::failed(action, "Linux does not report it"))
}
