//! Whether a rebuild's time follows the data and not the disk, and what it leaves for clients.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::try_join;
use holdfast_cluster::Layout;
use holdfast_text::format_size;

use super::job::{Job, RANDOM_READ, RANDOM_WRITE, READ_1M, WRITE_1M, fill};
use super::pool::{DISKS, Pool};
use super::{Measure, Scratch, mib};
use crate::error::{Attempt, Error, Result};
use crate::figures::{Section, Table};
use crate::{MIB, progress};

/// A rebuild slower than this is starved, and the benchmark says so instead of running for ever.
const SLOWEST_BYTES_PER_SECOND: u64 = 4 * MIB;

#[derive(Debug, clap::Args)]
pub(crate) struct Rebuild {
    /// The data held, and the size of each of the four disks
    #[arg(long, default_value = "2GiB", value_parser = super::size)]
    size: u64,
    /// The pool's layout
    #[arg(long, default_value = "raid5", value_parser = super::layout)]
    layout: Layout,
    /// How long clients are measured for when no rebuild runs
    #[arg(long, default_value = "3s", value_parser = super::time)]
    time: Duration,
}

impl Measure for Rebuild {
    fn space_bytes(&self) -> u64 {
        DISKS * self.size
    }

    async fn measure(&self, scratch: &Scratch) -> Result<Section> {
        if self.layout.redundancy() == 0 {
            return Err(Error::Usage("a linear pool has nothing to rebuild from: choose another --layout".into()));
        }
        let mut alone = Table::new("With no clients");
        for (data, disk) in [(self.size / 4, self.size), (self.size, self.size), (self.size, 16 * self.size)] {
            let row = format!("{} on disks of {}", format_size(data), format_size(disk));
            progress(format_args!("Rebuilding {row}"));
            let mut pool = self.filled(scratch, data, disk).await?;
            pool.lose_disk().await?;
            pool.start_cold().await?;
            let seconds = pool.replace_disk().await?.as_secs_f64();
            alone.put(&row, "seconds", seconds);
            alone.put(&row, "MiB of data a second", mib(data) / seconds);
        }

        let mut clients = Table::new("With a client, IOPS");
        let jobs = [
            ("read 1M", READ_1M),
            ("write 1M", WRITE_1M),
            ("random read 4K", RANDOM_READ),
            ("random write 4K", RANDOM_WRITE),
        ];
        for (row, job) in jobs {
            progress(format_args!("Rebuilding under {row}"));
            self.under(job, scratch, |column, value| clients.put(row, column, value)).await?;
        }
        clients.put_ratio("rebuilding", "healthy");
        let method = format!(
            "{} on {DISKS} sparse files, of which one is deleted and replaced. With no clients the page cache is cold. \
             With a client it is warm, and the pool holds {}. A client's rate while rebuilding is over the whole rebuild.",
            self.layout,
            format_size(self.size),
        );
        Ok(Section::new("Rebuild", method, [alone, clients]))
    }
}

impl Rebuild {
    async fn filled(&self, scratch: &Scratch, data_bytes: u64, disk_bytes: u64) -> Result<Pool> {
        let mut pool = Pool::new(scratch, self.layout, disk_bytes, data_bytes / MIB * MIB, false)?;
        pool.start().await?;
        fill(&pool.connect().await?).await?;
        Ok(pool)
    }

    /// Measures a job in each state of the pool. Each state gets a fresh pool, since writing ages one, and writing
    /// to a degraded one leaves it less to rebuild.
    async fn under(&self, job: Job, scratch: &Scratch, mut put: impl FnMut(&str, f64)) -> Result<()> {
        for state in ["healthy", "degraded", "rebuilding"] {
            let mut pool = self.filled(scratch, self.size, self.size).await?;
            if state != "healthy" {
                pool.lose_disk().await?;
            }
            pool.start_cold().await?;
            let client = pool.connect().await?;
            READ_1M.transfer(&client, self.size).await?;
            if state != "rebuilding" {
                put(state, job.run_for(&client, self.time).await?.per_second());
                continue;
            }
            let rebuilding = Cell::new(true);
            let rebuild = async { pool.replace_disk().await.inspect(|_| rebuilding.set(false)) };
            let both = try_join(rebuild, job.run_while(&client, |_| rebuilding.get()));
            let patience = Duration::from_secs(60 + self.size / SLOWEST_BYTES_PER_SECOND);
            let (took, outcome) = tokio::time::timeout(patience, both).await.to("finish a rebuild under load")??;
            put(state, outcome.per_second());
            put("rebuild, s", took.as_secs_f64());
        }
        Ok(())
    }
}
