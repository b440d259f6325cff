//! A store that never overwrites in place looks its best while new. This measures it once the cleaner must keep up.

use holdfast_cluster::Layout;
use holdfast_text::format_size;

use super::job::{Job, RANDOM_WRITE, fill};
use super::pool::{DISKS, Pool};
use super::{Measure, Scratch, mib};
use crate::error::Result;
use crate::figures::{Section, Table};
use crate::{MIB, progress};

#[derive(Debug, clap::Args)]
pub(crate) struct Steady {
    /// The size of each of the four disks
    #[arg(long, default_value = "1GiB", value_parser = super::size)]
    disk_size: u64,
    /// The pool's layout
    #[arg(long, default_value = "raid5", value_parser = super::layout)]
    layout: Layout,
    /// The volume's share of the pool's capacity, in percent
    #[arg(long, default_value_t = 80, value_parser = clap::value_parser!(u64).range(10..=100))]
    fill: u64,
    /// How many times the volume is overwritten
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
    passes: u64,
    /// Send nine writes in ten to every tenth block
    #[arg(long)]
    skewed: bool,
}

impl Measure for Steady {
    fn space_bytes(&self) -> u64 {
        DISKS * self.disk_size
    }

    async fn measure(&self, scratch: &Scratch) -> Result<Section> {
        let mut pool = Pool::new(scratch, self.layout, self.disk_size, MIB, false)?;
        pool.start().await?;
        let size = pool.grow_volume(self.fill).await?;
        let client = pool.connect().await?;
        progress("Filling the volume");
        fill(&client).await?;

        let mut table = Table::new("Random 4K writes");
        for pass in 1..=self.passes {
            progress(format_args!("Pass {pass} of {}", self.passes));
            let before = pool.written_bytes().await?;
            let outcome = Job { seed: pass, is_skewed: self.skewed, ..RANDOM_WRITE }.transfer(&client, size).await?;
            let written = pool.written_bytes().await? - before;
            let mut put = |row, value| table.put(row, &format!("pass {pass}"), value);
            put("IOPS", outcome.per_second());
            put("median latency, ms", outcome.latency_ms(0.5));
            put("p99 latency, ms", outcome.latency_ms(0.99));
            put("p99.9 latency, ms", outcome.latency_ms(0.999));
            put("longest stall, ms", outcome.latency_ms(1.0));
            put("disk bytes for each user byte", written as f64 / outcome.bytes as f64);
            put("peak memory, MiB", mib(pool.server()?.peak_memory_bytes()?));
        }
        let method = format!(
            "{} on {DISKS} disks of {}, with a volume of {}: {}% of the capacity. After a sequential fill, each pass \
             writes the volume's size in 4 KiB requests at {} places, 32 outstanding, and flushes.",
            self.layout,
            format_size(self.disk_size),
            format_size(size),
            self.fill,
            if self.skewed { "random and skewed (nine in ten to every tenth block)" } else { "uniformly random" },
        );
        Ok(Section::new("Steady state", method, [table]))
    }
}
