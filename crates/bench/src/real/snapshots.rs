//! Whether snapshots cost the same whatever they hold, slow reads down, or multiply the cleaner's work.

use std::time::Duration;

use futures_util::future::try_join_all;
use holdfast_cluster::Layout;
use holdfast_nbd::Client;
use holdfast_text::format_size;

use super::job::{Job, RANDOM_READ, RANDOM_WRITE, READ_1M, fill};
use super::pool::{DISKS, Pool, VOLUME};
use super::{Measure, Scratch, mib};
use crate::error::Result;
use crate::figures::{Section, Table};
use crate::{KIB, MIB, PAGE, progress};

const ROUNDS: u64 = 9;
/// Written at random before each snapshot, so that no two are alike.
const CHANGE_BYTES: u64 = 64 * PAGE;
const CLEANER_DISK_BYTES: u64 = 128 * MIB;
const HOLE_BYTES: u64 = 64 * KIB;

#[derive(Debug, clap::Args)]
pub(crate) struct Snapshots {
    /// The amounts of data to compare. Reads are measured on the first
    #[arg(long, value_delimiter = ',', default_value = "1GiB,10GiB", value_parser = super::size)]
    sizes: Vec<u64>,
    /// How many snapshots the reads and the cleaner face
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..=50_000))]
    count: u64,
    /// How long each run of reads lasts
    #[arg(long, default_value = "3s", value_parser = super::time)]
    time: Duration,
}

impl Measure for Snapshots {
    fn space_bytes(&self) -> u64 {
        self.sizes.iter().map(|&size| DISKS * self.disk_bytes(size)).fold(DISKS * CLEANER_DISK_BYTES, u64::max)
    }

    async fn measure(&self, scratch: &Scratch) -> Result<Section> {
        let tables = [self.commands(scratch).await?, self.reads(scratch).await?, self.cleaner(scratch).await?];
        let method = format!(
            "raid5 on four disks. {} is written at random and flushed before each snapshot. A command's time is the \
             median of {ROUNDS} and includes starting its process, which `status` shows alone. Reads are 4 KiB at \
             random, 32 outstanding, after a restart and one pass over the volume. For the cleaner, half of a volume is \
             trimmed in pieces of {}, snapshots share the rest, and a second volume is then written in order until the \
             pool is 90% full.",
            format_size(CHANGE_BYTES),
            format_size(HOLE_BYTES),
        );
        Ok(Section::new("Snapshots", method, tables))
    }
}

impl Snapshots {
    fn disk_bytes(&self, data_bytes: u64) -> u64 {
        ((data_bytes + self.count * CHANGE_BYTES) / 2).next_multiple_of(MIB) + 64 * MIB
    }

    async fn filled(&self, scratch: &Scratch, size: u64) -> Result<Pool> {
        // Thin, so that a snapshot need not reserve the volume's size again.
        let mut pool = Pool::new(scratch, Layout::Raid5, self.disk_bytes(size), size, true)?;
        pool.start().await?;
        fill(&pool.connect().await?).await?;
        // A restart ends the fill's background work, which is no part of what follows.
        pool.stop().await?;
        pool.start().await?;
        Ok(pool)
    }

    async fn commands(&self, scratch: &Scratch) -> Result<Table> {
        let mut table = Table::new("Command, ms");
        for &size in &self.sizes {
            progress(format_args!("Timing commands on {}", format_size(size)));
            let pool = self.filled(scratch, size).await?;
            for round in 0..ROUNDS {
                let (snapshot, clone) = (format!("{VOLUME}@s{round}"), format!("clone{round}"));
                for (name, words) in [
                    ("snapshot", &["snapshot", "create", &snapshot][..]),
                    ("rollback", &["snapshot", "rollback", &snapshot, "--yes", "--force"]),
                    ("clone", &["snapshot", "clone", &snapshot, &clone]),
                    ("status", &["status"]),
                ] {
                    let client = pool.connect().await?;
                    change(&client, round).await?;
                    client.disconnect().await;
                    table.put(name, &format_size(size), pool.time(words).await?.as_secs_f64() * 1e3);
                }
            }
        }
        if let [smallest, .., largest] = self.sizes[..] {
            table.put_ratio(&format_size(largest), &format_size(smallest));
        }
        Ok(table)
    }

    async fn reads(&self, scratch: &Scratch) -> Result<Table> {
        progress(format_args!("Reading with and without {} snapshots", self.count));
        let mut table = Table::new("Snapshots");
        let mut pool = self.filled(scratch, self.sizes[0]).await?;
        for (column, count) in [("none", 0), (&self.count.to_string(), self.count)] {
            let client = pool.connect().await?;
            for index in 0..count {
                change(&client, index).await?;
                pool.run(&["snapshot", "create", &format!("{VOLUME}@s{index}")]).await?;
            }
            pool.start_cold().await?;
            let client = pool.connect().await?;
            READ_1M.transfer(&client, client.size()).await?;
            table.put("random read 4K, IOPS", column, RANDOM_READ.run_for(&client, self.time).await?.per_second());
        }
        table.put_ratio(&self.count.to_string(), "none");
        Ok(table)
    }

    async fn cleaner(&self, scratch: &Scratch) -> Result<Table> {
        progress("Making the cleaner move shared blocks");
        let mut table = Table::new("Cleaner, by snapshots");
        for (column, count) in [("none", 0), (&self.count.to_string(), self.count)] {
            let mut pool = Pool::new(scratch, Layout::Raid5, CLEANER_DISK_BYTES, MIB, true)?;
            pool.start().await?;
            let size = pool.grow_volume(90).await?;
            let client = pool.connect().await?;
            fill(&client).await?;
            let holes = (0..size).step_by(2 * HOLE_BYTES as usize);
            try_join_all(holes.map(|offset| client.trim(offset, HOLE_BYTES as u32))).await?;
            client.flush().await?;
            for index in 0..count {
                pool.run(&["snapshot", "create", &format!("{VOLUME}@s{index}")]).await?;
            }
            pool.run(&["volume", "create", "second", &(size / 2 / MIB * MIB).to_string(), "--thin"]).await?;
            fill(&Client::connect(&pool.uri("second")).await?).await?;
            table.put("blocks left in the first volume", column, (size / 2 / PAGE) as f64);
            table.put("blocks moved", column, pool.number("stats", "/cleaned_blocks").await? as f64);
            pool.start_cold().await?;
            table.put("space used afterwards, MiB", column, mib(pool.number("status", "/used_bytes").await?));
        }
        Ok(table)
    }
}

async fn change(client: &Client, seed: u64) -> Result<()> {
    Job { seed, ..RANDOM_WRITE }.transfer(client, CHANGE_BYTES).await.map(drop)
}
