//! Whether memory, write rates and the time to open stay flat as a pool grows.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use holdfast_cluster::Layout;
use holdfast_nbd::Client;
use holdfast_text::format_size;

use super::job::{Job, RANDOM_READ, RANDOM_WRITE, READ_1M, fill};
use super::pool::{DISKS, Pool};
use super::scratch::{evict, files_in};
use super::{Measure, Scratch, mib};
use crate::error::{Attempt, Result};
use crate::figures::{Section, Table};
use crate::{GIB, MIB, PAGE, progress};

const TIB: u64 = 1024 * GIB;
const SPARSE_DISK_BYTES: u64 = 4 * TIB;
const THIN_VOLUME_BYTES: u64 = 100 * TIB;
const SCATTERED_BYTES: u64 = 64 * MIB;
const REPEATED_BYTES: u64 = 4 * MIB;
const OPENING: &str = "opening after kill -9, s";
const MEMORY: &str = "peak memory, MiB";

#[derive(Debug, clap::Args)]
pub(crate) struct Scale {
    /// The amounts of data to compare
    #[arg(long, value_delimiter = ',', default_value = "2GiB,20GiB", value_parser = super::size)]
    sizes: Vec<u64>,
}

/// Every pool is about two thirds full, so that they differ in size alone.
fn disk_bytes(data_bytes: u64) -> u64 {
    (data_bytes * 9 / 16).max(64 * MIB)
}

impl Measure for Scale {
    fn space_bytes(&self) -> u64 {
        self.sizes.iter().map(|&size| DISKS * disk_bytes(size)).fold(GIB, u64::max)
    }

    async fn measure(&self, scratch: &Scratch) -> Result<Section> {
        let mut table = Table::new("Data written");
        for &size in &self.sizes {
            let column = format_size(size);
            progress(format_args!("Writing {column}"));
            let mut pool = Pool::raid5(scratch, disk_bytes(size), size).await?;
            let client = pool.connect().await?;
            table.put("write 1M, MiB/s", &column, fill(&client).await?.mib_per_second());
            fill_cache(&client).await?;
            table.put("random write 4K, IOPS", &column, RANDOM_WRITE.transfer(&client, size / 4).await?.per_second());
            let reads = RANDOM_READ.transfer(&client, size.min(GIB / 2)).await?;
            table.put("random read 4K, IOPS", &column, reads.per_second());
            fill_cache(&client).await?;
            let (peak_bytes, opening) = crash(&mut pool, READ_1M).await?;
            table.put(MEMORY, &column, mib(peak_bytes));
            table.put(OPENING, &column, opening.as_secs_f64());
        }
        if let [smallest, .., largest] = self.sizes[..] {
            table.put_ratio(&format_size(largest), &format_size(smallest));
        }
        let method = "raid5 on four disks, about two thirds full, with the default cache of 256 MiB. The volume is filled \
                      in order, then a quarter of its size is written at random, and each write rate includes a flush. \
                      Reads fill the cache before and after the random writes. \
                      The server is killed under flushed random writes and its files are dropped from the page cache. \
                      Opening runs from the start of the process to the answer to a read.";
        Ok(Section::new("Scale", method, [table, sparse(scratch).await?]))
    }
}

/// With an empty cache the peak would say little. Blocks enter it when they are read twice.
async fn fill_cache(client: &Client) -> Result<()> {
    for turn in 0..2 * client.size().min(GIB / 2) / REPEATED_BYTES {
        Job { seed: 1000 + turn / 2, ..RANDOM_READ }.transfer(client, REPEATED_BYTES).await?;
    }
    Ok(())
}

async fn sparse(scratch: &Scratch) -> Result<Table> {
    progress("Writing to a huge sparse pool");
    let mut table = Table::new("Sparse members");
    let mut put = |row, value| table.put(row, "4 x 4 TiB, thin 100 TiB volume", value);
    let mut pool = Pool::new(scratch, Layout::Raid5, SPARSE_DISK_BYTES, THIN_VOLUME_BYTES, true)?;
    let began = Instant::now();
    pool.start().await?;
    put("creation, s", began.elapsed().as_secs_f64());
    put("random write 4K, IOPS", RANDOM_WRITE.transfer(&pool.connect().await?, SCATTERED_BYTES).await?.per_second());
    // With the seed of the writes, the read goes to a place that one of them filled.
    let (peak_bytes, opening) = crash(&mut pool, Job { write: false, ..RANDOM_WRITE }).await?;
    put(MEMORY, mib(peak_bytes));
    put(OPENING, opening.as_secs_f64());
    let blocks =
        files_in(pool.folder())?.iter().map(|file| Ok(file.metadata()?.blocks())).sum::<std::io::Result<u64>>();
    put("space taken on the host, MiB", mib(blocks.to("measure the members")? * 512));
    Ok(table)
}

/// Kills the server while it writes, with records in its log. Yields the peak memory of the old and new servers, and
/// the time until the new one answers the first request of `read`.
async fn crash(pool: &mut Pool, read: Job) -> Result<(u64, Duration)> {
    let client = pool.connect().await?;
    let writing = async {
        for seed in 100.. {
            Job { seed, ..RANDOM_WRITE }.transfer(&client, 8 * PAGE).await?;
        }
        Result::Ok(())
    };
    if let Ok(ended) = tokio::time::timeout(Duration::from_secs(1), writing).await {
        ended?;
    }
    let peak_bytes = pool.server()?.peak_memory_bytes()?;
    pool.kill();
    evict(pool.folder())?;
    let began = Instant::now();
    pool.start().await?;
    read.transfer(&pool.connect().await?, 1).await?;
    let opening = began.elapsed();
    Ok((peak_bytes.max(pool.server()?.peak_memory_bytes()?), opening))
}
