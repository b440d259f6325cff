//! Whether greedy clients, and one that has stopped listening, can exhaust the server or starve the others.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use holdfast_text::format_size;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::job::{Job, LARGEST_REQUEST, Outcome, fill};
use super::pool::{DISKS, Pool, VOLUME};
use super::{Measure, Scratch, mib};
use crate::error::{Attempt, Result};
use crate::figures::{Section, Table};
use crate::progress;

/// Reads that the deaf client asks for: 8 GiB, far more than the server may hold.
const UNREAD_REPLIES: u64 = 256;

#[derive(Debug, clap::Args)]
pub(crate) struct Load {
    /// The size of the volume, and of each of the four disks
    #[arg(long, default_value = "1GiB", value_parser = super::size)]
    size: u64,
    /// How many clients connect, the deaf one included
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u64).range(2..=256))]
    connections: u64,
    /// How long each of the two runs lasts
    #[arg(long, default_value = "10s", value_parser = super::time)]
    time: Duration,
}

impl Measure for Load {
    fn space_bytes(&self) -> u64 {
        DISKS * self.size
    }

    async fn measure(&self, scratch: &Scratch) -> Result<Section> {
        let pool = Pool::raid5(scratch, self.size, self.size).await?;
        fill(&pool.connect().await?).await?;
        let mut table = Table::new("Clients");
        progress("Loading the server");
        self.crowd(&pool, self.connections, &mut table, "all listen").await?;
        progress("Loading the server, with a deaf client");
        let _deaf = deaf_client(&pool).await.to("connect the deaf client")?;
        self.crowd(&pool, self.connections - 1, &mut table, "one is deaf").await?;
        let method = format!(
            "{} connections to a volume of {} on raid5, with the default cache of 256 MiB. Half read and half write, \
             each with one request of 32 MiB outstanding. In the second run one of them asks for {UNREAD_REPLIES} such \
             reads and never takes a reply.",
            self.connections,
            format_size(self.size),
        );
        Ok(Section::new("Load", method, [table]))
    }
}

impl Load {
    async fn crowd(&self, pool: &Pool, clients: u64, table: &mut Table, column: &str) -> Result<()> {
        let client = async |seed: u64| {
            let write = seed.is_multiple_of(2);
            let job = Job {
                is_skewed: false,
                write,
                random: true,
                request_bytes: LARGEST_REQUEST,
                outstanding: 1,
                seed,
                start: 0,
            };
            job.run_for(&pool.connect().await?, self.time).await
        };
        let began = Instant::now();
        let outcomes = try_join_all((0..clients).map(client)).await?;
        let (bytes, seconds) = (outcomes.iter().map(|outcome| outcome.bytes).sum(), began.elapsed().as_secs_f64());
        let requests = || outcomes.iter().map(Outcome::requests);
        table.put("throughput, MiB/s", column, mib(bytes) / seconds);
        table.put("fewest requests served to a client", column, requests().min().unwrap_or(0) as f64);
        table.put("most requests served to a client", column, requests().max().unwrap_or(0) as f64);
        table.put("longest request, ms", column, outcomes.iter().map(|it| it.latency_ms(1.0)).fold(0.0, f64::max));
        table.put("peak memory, MiB", column, mib(pool.server()?.peak_memory_bytes()?));
        Ok(())
    }
}

/// Speaks the protocol by hand, because a real client always reads its replies.
async fn deaf_client(pool: &Pool) -> std::io::Result<UnixStream> {
    const FIXED_NEWSTYLE_NO_ZEROES: u32 = 3;
    const OPTION_EXPORT_NAME: u32 = 1;
    const REQUEST_MAGIC: u32 = 0x2560_9513;
    const NO_FLAGS_READ: u32 = 0;

    let mut stream = UnixStream::connect(pool.socket()).await?;
    let (mut greeting, mut size_and_flags) = ([0; 18], [0; 10]);
    stream.read_exact(&mut greeting).await?;
    stream.write_u32(FIXED_NEWSTYLE_NO_ZEROES).await?;
    stream.write_all(b"IHAVEOPT").await?;
    stream.write_u32(OPTION_EXPORT_NAME).await?;
    stream.write_u32(VOLUME.len() as u32).await?;
    stream.write_all(VOLUME.as_bytes()).await?;
    stream.read_exact(&mut size_and_flags).await?;

    let mut requests = Vec::new();
    for cookie in 0..UNREAD_REPLIES {
        requests.write_u32(REQUEST_MAGIC).await?;
        requests.write_u32(NO_FLAGS_READ).await?;
        requests.write_u64(cookie).await?;
        requests.write_u64(cookie % 2 * LARGEST_REQUEST).await?;
        requests.write_u32(LARGEST_REQUEST as u32).await?;
    }
    stream.write_all(&requests).await?;
    Ok(stream)
}
