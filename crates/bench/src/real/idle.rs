//! What a pool costs while nobody uses it.

use std::time::{Duration, Instant};

use holdfast_text::format_duration;

use super::job::{RANDOM_WRITE, fill};
use super::pool::{DISKS, Pool};
use super::{Measure, Scratch, mib};
use crate::error::Result;
use crate::figures::{Section, Table};
use crate::{MIB, progress};

const SIZE: u64 = 128 * MIB;

#[derive(Debug, clap::Args)]
pub(crate) struct Idle {
    /// How long to wait after the last write, for its checkpoint
    #[arg(long, default_value = "15s", value_parser = super::time)]
    settle: Duration,
    /// How long to watch
    #[arg(long, default_value = "30s", value_parser = super::time)]
    time: Duration,
}

impl Measure for Idle {
    fn space_bytes(&self) -> u64 {
        DISKS * SIZE
    }

    async fn measure(&self, scratch: &Scratch) -> Result<Section> {
        let pool = Pool::raid5(scratch, SIZE, SIZE).await?;
        let client = pool.connect().await?;
        fill(&client).await?;
        RANDOM_WRITE.transfer(&client, SIZE / 8).await?;
        progress("Waiting");
        tokio::time::sleep(self.settle).await;

        // The commands that read the counters stay outside the time whose cost is measured.
        let (server, written) = (pool.server()?, pool.written_bytes().await?);
        let (busy, sleeps, began) = (server.processor_time()?, server.sleeps()?, Instant::now());
        tokio::time::sleep(self.time).await;
        let seconds = began.elapsed().as_secs_f64();
        let mut table = Table::new("Server");
        table.put("processor, % of a core", "idle", 100.0 * (server.processor_time()? - busy).as_secs_f64() / seconds);
        table.put("wake-ups a second", "idle", server.sleeps()?.saturating_sub(sleeps) as f64 / seconds);
        table.put("bytes written to disks", "idle", (pool.written_bytes().await? - written) as f64);
        table.put("peak memory, MiB", "idle", mib(server.peak_memory_bytes()?));
        let method = format!(
            "A raid5 pool with one silent client is watched for {}, starting {} after its last write. Linux counts \
             processor time in steps of 10 ms.",
            format_duration(self.time),
            format_duration(self.settle),
        );
        Ok(Section::new("Idle", method, [table]))
    }
}
