//! Whether memory, write rates and the time to open stay flat as a pool on real files grows.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use holdfast_cluster::Layout;
use holdfast_nbd::Client;
use holdfast_text::format_size;

use super::job::{Job, RANDOM_READ, RANDOM_WRITE, READ_1M, WRITE_1M};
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
const TURN_BYTES: u64 = 256 * MIB;
const REPEATED_BYTES: u64 = 4 * MIB;
const OPENING: &str = "opening after kill -9, s";
const MEMORY: &str = "peak memory, MiB";

#[derive(Debug, clap::Args)]
pub(crate) struct Growth {
    /// The amounts of data to compare
    #[arg(long, value_delimiter = ',', default_value = "2GiB,20GiB", value_parser = super::size)]
    sizes: Vec<u64>,
}

/// Every pool is about two thirds full, so that they differ in size alone.
fn disk_bytes(data_bytes: u64) -> u64 {
    (data_bytes * 9 / 16).max(64 * MIB)
}

impl Measure for Growth {
    fn space_bytes(&self) -> u64 {
        self.sizes.iter().map(|&size| DISKS * disk_bytes(size)).sum::<u64>().max(GIB)
    }

    async fn measure(&self, scratch: &Scratch) -> Result<Section> {
        let (mut table, mut pools, mut clients) = (Table::new("Data written"), Vec::new(), Vec::new());
        for &size in &self.sizes {
            let pool = Pool::raid5(scratch, disk_bytes(size), size).await?;
            clients.push(pool.connect().await?);
            pools.push(pool);
        }
        progress("Filling the volumes");
        let in_order = write_in_turns(&clients, WRITE_1M, 1).await?;
        for client in &clients {
            fill_cache(client).await?;
        }
        progress("Writing at random");
        let at_random = write_in_turns(&clients, RANDOM_WRITE, 4).await?;
        for (index, (mut pool, client)) in pools.into_iter().zip(&clients).enumerate() {
            let column = format_size(client.size());
            progress(format_args!("Reading and killing the pool of {column}"));
            table.put("write 1M, MiB/s", &column, in_order[index]);
            table.put("random write 4K, IOPS", &column, at_random[index]);
            let reads = RANDOM_READ.transfer(client, client.size().min(GIB / 2)).await?;
            table.put("random read 4K, IOPS", &column, reads.per_second());
            fill_cache(client).await?;
            let (peak_bytes, opening) = crash(&mut pool, READ_1M).await?;
            table.put(MEMORY, &column, mib(peak_bytes));
            table.put(OPENING, &column, opening.as_secs_f64());
        }
        if let [smallest, .., largest] = self.sizes[..] {
            table.put_ratio(&format_size(largest), &format_size(smallest));
        }
        let method = "raid5 on four disks, about two thirds full, with the default cache of 256 MiB. The volume is filled \
                      in order, then a quarter of its size is written at random. The pools take turns, of 256 MiB in \
                      order or 64 MiB at random, and each turn includes a flush. Reads fill the cache before and after \
                      the random writes. The server is killed under flushed random writes and its files are dropped \
                      from the page cache. Opening runs from the start of the process to the answer to a read.";
        Ok(Section::new("Growth", method, [table, sparse(scratch).await?]))
    }
}

/// Writes each volume's size, divided by `share`, and yields the requests a second of each. They advance in step, which
/// spreads a machine's slow spells over all of them.
async fn write_in_turns(clients: &[Client], job: Job, share: u64) -> Result<Vec<f64>> {
    let totals: Vec<u64> = clients.iter().map(|client| client.size() / share / job.request_bytes).collect();
    let (mut done, mut spent) = (vec![0; clients.len()], vec![Duration::ZERO; clients.len()]);
    let turn = TURN_BYTES / share / job.request_bytes;
    // The middle of a pool's next turn, as a part of its work.
    let due = |done: u64, total: u64| (done + turn / 2) * 1_000_000 / total;
    while let Some(next) =
        (0..clients.len()).filter(|&it| done[it] < totals[it]).min_by_key(|&it| due(done[it], totals[it]))
    {
        let requests = turn.min(totals[next] - done[next]);
        spent[next] += Job { seed: done[next], start: done[next], ..job }
            .transfer(&clients[next], requests * job.request_bytes)
            .await?
            .elapsed;
        done[next] += requests;
    }
    Ok(done.into_iter().zip(spent).map(|(requests, time)| requests as f64 / time.as_secs_f64()).collect())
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
