//! How fast a whole volume goes to another pool, and whether an increment's cost follows the volume's size.

use std::process::Command;
use std::time::{Duration, Instant};

use holdfast_cluster::Layout;
use holdfast_nbd::Client;
use holdfast_text::format_size;

use super::job::{Job, WRITE_1M, fill};
use super::pool::{DISKS, Pool, VOLUME};
use super::process::{pipe, run};
use super::race::btrfs::Btrfs;
use super::race::contender::Contender;
use super::{Measure, Scratch, mib};
use crate::error::Result;
use crate::figures::{Section, Table};
use crate::{MIB, progress};

const CHANGES: u64 = 64;

#[derive(Debug, clap::Args)]
pub(crate) struct Replicate {
    /// The volumes to compare. Full streams are measured on the first
    #[arg(long, value_delimiter = ',', default_value = "1GiB,16GiB", value_parser = super::size)]
    sizes: Vec<u64>,
    /// Each figure is the median of so many
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=99))]
    rounds: u64,
    /// Also measure `btrfs send | btrfs receive`, which needs root
    #[arg(long)]
    btrfs: bool,
}

impl Measure for Replicate {
    fn space_bytes(&self) -> u64 {
        let data_bytes: u64 = self.sizes.iter().map(|&size| size + self.rounds * CHANGES * MIB).sum();
        3 * data_bytes + 4 * self.sizes[0]
    }

    async fn measure(&self, scratch: &Scratch) -> Result<Section> {
        if self.btrfs {
            Btrfs::check()?;
        }
        let tables = [self.full(scratch).await?, self.increments(scratch).await?];
        let method = format!(
            "`send | receive` between two running raid5 pools of four files each, with data that does not compress. \
             btrfs has the same image in a subvolume, on raid5 over as many loop devices, and its time includes a sync. \
             An increment has {CHANGES} places of 1 MiB, spread evenly. Both sides are restarted with nothing cached \
             before each transfer, the contenders take turns, and each figure is the median of {}.",
            self.rounds
        );
        Ok(Section::new("Replication", method, tables))
    }
}

fn median(mut times: Vec<Duration>) -> f64 {
    times.sort_unstable();
    times[times.len() / 2].as_secs_f64()
}

async fn transfer([source, target]: &mut [Pool; 2], snapshot: u64) -> Result<Duration> {
    source.run(&["snapshot", "create", &format!("{VOLUME}@{snapshot}")]).await?;
    source.start_cold().await?;
    target.start_cold().await?;
    let (mut send, mut receive) = (source.command(), target.command());
    send.args(["send", &format!("{VOLUME}@{snapshot}")]);
    send.args(snapshot.checked_sub(1).map(|base| format!("--from={VOLUME}@{base}")));
    receive.args(["receive", VOLUME]);
    pipe(send, receive).await
}

impl Replicate {
    fn disk_bytes(&self, size: u64) -> u64 {
        (2 * (size + self.rounds * CHANGES * MIB) / DISKS).next_multiple_of(MIB) + 256 * MIB
    }

    /// The first is full, and the second empty.
    async fn pools(&self, scratch: &Scratch, size: u64) -> Result<[Pool; 2]> {
        let new = || Pool::new(scratch, Layout::Raid5, self.disk_bytes(size), size, true);
        let mut pools = [new()?, new()?];
        pools[0].start().await?;
        fill(&pools[0].connect().await?).await?;
        Ok(pools)
    }

    async fn full(&self, scratch: &Scratch) -> Result<Table> {
        let (size, mut ours, mut theirs) = (self.sizes[0], Vec::new(), Vec::new());
        for round in 1..=self.rounds {
            progress(format_args!("Sending {} in full, round {round}", format_size(size)));
            ours.push(transfer(&mut self.pools(scratch, size).await?, 0).await?);
            if self.btrfs {
                theirs.push(self.through_btrfs(scratch, size).await?);
            }
        }
        let (mut table, row) = (Table::new("Full stream"), format!("{}, MiB/s", format_size(size)));
        table.put(&row, "holdfast", mib(size) / median(ours));
        if self.btrfs {
            table.put(&row, "btrfs", mib(size) / median(theirs));
            table.put_ratio("holdfast", "btrfs");
        }
        Ok(table)
    }

    async fn through_btrfs(&self, scratch: &Scratch, size: u64) -> Result<Duration> {
        // btrfs takes its space in chunks of up to 1 GiB on each disk.
        let new = || Btrfs::new(scratch, self.disk_bytes(size) + 1024 * MIB, size);
        let (mut source, mut target) = (new().await?, new().await?);
        source.start_cold().await?;
        fill(&Client::connect(&source.uri()).await?).await?;
        let (from, to) = (source.mount_point(), target.mount_point());
        let btrfs = |words: &[&str], path: &std::path::Path| {
            let mut command = Command::new("btrfs");
            command.args(words).arg(path);
            command
        };
        run(btrfs(&["subvolume", "snapshot", "-r"], &from).arg(from.join("sent"))).await?;
        source.start_cold().await?;
        target.start_cold().await?;
        let began = Instant::now();
        pipe(btrfs(&["send"], &from.join("sent")), btrfs(&["receive"], &to)).await?;
        run(&mut btrfs(&["filesystem", "sync"], &to)).await.map(|_| began.elapsed())
    }

    async fn increments(&self, scratch: &Scratch) -> Result<Table> {
        let mut subjects = Vec::new();
        for &size in &self.sizes {
            progress(format_args!("Making a replica of {}", format_size(size)));
            let mut pools = self.pools(scratch, size).await?;
            transfer(&mut pools, 0).await?;
            subjects.push((size, pools, Vec::new()));
        }
        for round in 1..=self.rounds {
            for (size, pools, times) in &mut subjects {
                let client = pools[0].connect().await?;
                for place in 0..CHANGES {
                    Job { start: place * (*size / MIB / CHANGES) + round, ..WRITE_1M }.transfer(&client, MIB).await?;
                }
                client.disconnect().await;
                times.push(transfer(pools, round).await?);
            }
        }
        let mut table = Table::new("Increment, by volume");
        for (size, _, times) in subjects {
            table.put(&format!("{CHANGES} MiB, ms"), &format_size(size), median(times) * 1e3);
        }
        if let [smallest, .., largest] = self.sizes[..] {
            table.put_ratio(&format_size(largest), &format_size(smallest));
        }
        Ok(table)
    }
}
