//! The same fio jobs over NBD against holdfast and its peers.

pub(super) mod btrfs;
pub(super) mod contender;
mod fio;

use std::time::Duration;

use holdfast_cluster::Layout;
use holdfast_text::{format_duration, format_size};

use self::btrfs::Btrfs;
use self::contender::{Contender, Plain};
use super::pool::{DISKS, Pool};
use super::process::require;
use super::{Measure, Scratch, mib};
use crate::error::Result;
use crate::figures::{Section, Table};
use crate::progress;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Peer {
    /// Kernel btrfs raid5 on four loop devices, holding one file that nbdkit serves. Needs root
    Btrfs,
    /// One file served by nbdkit, with no protection
    Nbdkit,
    /// Holdfast with the first layout and an encrypted volume
    Encrypted,
    /// One LUKS image served by nbdkit
    Luks,
    /// Holdfast alone
    None,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Race {
    /// Holdfast's layouts. Ratios are for the first
    #[arg(long, value_delimiter = ',', default_value = "raid5", value_parser = super::layout)]
    layout: Vec<Layout>,
    /// The peers
    #[arg(long, value_delimiter = ',', default_value = "btrfs,nbdkit", ignore_case = true)]
    against: Vec<Peer>,
    /// The size of the volume. Each of the four disks is twice as large
    #[arg(long, default_value = "1GiB", value_parser = super::size)]
    size: u64,
    /// How many times everyone runs. Figures are medians
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// How long each timed job lasts
    #[arg(long, default_value = "3s", value_parser = super::time)]
    time: Duration,
}

impl Measure for Race {
    fn space_bytes(&self) -> u64 {
        DISKS * self.disk_bytes()
    }

    async fn measure(&self, scratch: &Scratch) -> Result<Section> {
        let (btrfs, nbdkit) = (self.against.contains(&Peer::Btrfs), self.against.contains(&Peer::Nbdkit));
        require("fio", "fio", "")?;
        let (encrypted, luks) = (self.against.contains(&Peer::Encrypted), self.against.contains(&Peer::Luks));
        if luks {
            require("qemu-img", "qemu-utils", "")?;
        }
        if btrfs || nbdkit || luks {
            require("nbdkit", "nbdkit", ", or pass `--against none`")?;
        }
        if btrfs {
            Btrfs::check()?;
        }

        let mut table = Table::new("Job");
        // Taking turns spreads a machine's slow spells over everyone.
        for round in 1..=self.rounds {
            progress(format_args!("Round {round} of {}", self.rounds));
            for &layout in &self.layout {
                let pool = Pool::new(scratch, layout, self.disk_bytes(), self.size, false)?;
                self.lap(pool, &layout.to_string(), layout.redundancy() > 0, &mut table).await?;
            }
            if encrypted {
                let pool = Pool::new(scratch, self.layout[0], self.disk_bytes(), self.size, false)?.encrypted()?;
                self.lap(pool, "encrypted", self.layout[0].redundancy() > 0, &mut table).await?;
            }
            if luks {
                self.lap(Plain::luks(scratch, self.size).await?, "luks", false, &mut table).await?;
            }
            if btrfs {
                self.lap(Btrfs::new(scratch, self.disk_bytes(), self.size).await?, "btrfs", true, &mut table).await?;
            }
            if nbdkit {
                self.lap(Plain::new(scratch, self.size)?, "nbdkit", false, &mut table).await?;
            }
        }
        for peer in ["btrfs", "nbdkit"] {
            table.put_ratio(&self.layout[0].to_string(), peer);
        }
        table.put_ratio("encrypted", &self.layout[0].to_string());
        table.put_ratio("encrypted", "luks");
        let method = format!(
            "fio over a Unix socket to a volume of {}, on {DISKS} disks of {}; medians of {} rounds. Holdfast has its \
             default settings, and btrfs is raid5 with raid1 metadata on direct-I/O loop devices. Write rates include \
             a closing flush. Cold follows a restart of the server, with its files dropped from the page cache. Aged \
             follows random writes to a quarter of the volume. Timed jobs last {}.",
            format_size(self.size),
            format_size(self.disk_bytes()),
            self.rounds,
            format_duration(self.time),
        );
        Ok(Section::new("Race", method, [table]))
    }
}

impl Race {
    fn disk_bytes(&self) -> u64 {
        // btrfs makes no file system of use on less.
        (2 * self.size).max(256 * crate::MIB)
    }

    async fn lap(&self, mut server: impl Contender, name: &str, redundant: bool, table: &mut Table) -> Result<()> {
        progress(format_args!("  {name}"));
        let uri = server.uri();
        let fio = async |job: &str| fio::requests_per_second(&uri, self.size, job).await;
        let timed = format!("--time_based --runtime={}ms", self.time.as_millis());
        let read = "--rw=read --bs=1M --iodepth=8";
        let mut put = |row, value| table.put(row, name, value);

        server.start_cold().await?;
        put("write 1M q8, MiB/s", fio("--rw=write --bs=1M --iodepth=8").await?);
        server.start_cold().await?;
        put("read 1M q8 cold, MiB/s", fio(read).await?);
        put("random read 4K q32, IOPS", fio(&format!("--rw=randread --bs=4K --iodepth=32 {timed}")).await?);
        let aging = format!("--rw=randwrite --bs=4K --iodepth=32 --io_size={}", self.size / 4);
        put("random write 4K q32, IOPS", fio(&aging).await?);
        put("write + flush 4K q1, IOPS", fio(&format!("--rw=randwrite --bs=4K --iodepth=1 --fsync=1 {timed}")).await?);
        server.start_cold().await?;
        put("aged read 1M q8 cold, MiB/s", fio(read).await?);
        if redundant {
            server.lose_disk().await?;
            server.start_cold().await?;
            put("degraded read 1M q8 cold, MiB/s", fio(&format!("{read} --runtime=10s")).await?);
            server.start_cold().await?;
            put("rebuild, MiB of volume/s", mib(self.size) / server.replace_disk().await?.as_secs_f64());
        }
        Ok(())
    }
}
