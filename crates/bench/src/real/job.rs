//! Load over NBD, from the project's own client.
//!
//! What is written at an offset depends on that offset alone, so any read of a filled volume can be checked.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use holdfast_nbd::Client;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::error::{Error, Result};
use crate::{MIB, PAGE};

pub(super) const LARGEST_REQUEST: u64 = holdfast_cluster::MAX_REQUEST_BYTES as u64;
/// A prime number of pages, so that the contents repeat out of step with any stripe.
const PERIOD: u64 = 1021 * PAGE;
/// Comparing more of each read would slow the client, which shares the processor with the server.
const CHECKED_BYTES: usize = 64;

static CONTENTS: LazyLock<Bytes> = LazyLock::new(|| {
    let mut period = vec![0; PERIOD as usize];
    ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut period);
    period.repeat(LARGEST_REQUEST.div_ceil(PERIOD) as usize + 1).into()
});

#[derive(Debug, Clone, Copy)]
pub(super) struct Job {
    pub write: bool,
    pub random: bool,
    pub request_bytes: u64,
    pub outstanding: usize,
    /// Nine in ten random requests go to a tenth of the places, which are spread over the volume.
    pub is_skewed: bool,
    /// Chooses the places of a random job.
    pub seed: u64,
    /// A job in order starts so many requests into the volume.
    pub start: u64,
}

pub(super) const WRITE_1M: Job =
    Job { write: true, random: false, request_bytes: MIB, outstanding: 8, is_skewed: false, seed: 0, start: 0 };
pub(super) const READ_1M: Job = Job { write: false, ..WRITE_1M };
pub(super) const RANDOM_WRITE: Job = Job { random: true, request_bytes: PAGE, outstanding: 32, seed: 1, ..WRITE_1M };
pub(super) const RANDOM_READ: Job = Job { write: false, seed: 2, ..RANDOM_WRITE };

pub(super) struct Outcome {
    /// With the closing flush of a job that writes.
    pub elapsed: Duration,
    pub bytes: u64,
    /// Of every request, shortest first.
    latencies_us: Vec<u32>,
}

impl Job {
    /// Moves this many bytes.
    pub async fn transfer(self, client: &Client, bytes: u64) -> Result<Outcome> {
        self.run_while(client, |issued| issued * self.request_bytes < bytes).await
    }

    pub async fn run_for(self, client: &Client, time: Duration) -> Result<Outcome> {
        LazyLock::force(&CONTENTS);
        let began = Instant::now();
        self.run_while(client, |_| began.elapsed() < time).await
    }

    /// Issues requests while `more` says so, given how many there have been. Writes end with a flush.
    pub async fn run_while(self, client: &Client, more: impl Fn(u64) -> bool) -> Result<Outcome> {
        LazyLock::force(&CONTENTS);
        let (places, mut rng) = (client.size() / self.request_bytes, ChaCha8Rng::seed_from_u64(self.seed));
        let place = |index: u64| match self.random {
            true if self.is_skewed && rng.random_ratio(9, 10) => rng.random_range(0..places.div_ceil(10)) * 10,
            true => rng.random_range(0..places),
            false => (self.start + index) % places,
        };
        let requests = (0..).take_while(|&issued| more(issued)).map(place).map(|place| self.request(client, place));
        let (mut answers, mut latencies_us) = (stream::iter(requests).buffer_unordered(self.outstanding), Vec::new());
        let began = Instant::now();
        while let Some(latency) = answers.next().await {
            latencies_us.push(u32::try_from(latency?.as_micros()).unwrap_or(u32::MAX));
        }
        if self.write {
            client.flush().await?;
        }
        let elapsed = began.elapsed();
        latencies_us.sort_unstable();
        Ok(Outcome { elapsed, bytes: latencies_us.len() as u64 * self.request_bytes, latencies_us })
    }

    async fn request(self, client: &Client, place: u64) -> Result<Duration> {
        let (offset, length, began) = (place * self.request_bytes, self.request_bytes as usize, Instant::now());
        let start = (offset % PERIOD) as usize;
        if self.write {
            client.write(offset, CONTENTS.slice(start..start + length), false).await?;
        } else if !client.read(offset, length).await?.starts_with(&CONTENTS[start..start + CHECKED_BYTES]) {
            return Err(Error::failed("trust the figures", format!("a read at offset {offset} gave the wrong bytes")));
        }
        Ok(began.elapsed())
    }
}

/// Writes a whole volume in order, and flushes.
pub(super) async fn fill(client: &Client) -> Result<Outcome> {
    WRITE_1M.transfer(client, client.size()).await
}

impl Outcome {
    pub fn requests(&self) -> usize {
        self.latencies_us.len()
    }

    pub fn per_second(&self) -> f64 {
        self.requests() as f64 / self.elapsed.as_secs_f64()
    }

    pub fn latency_ms(&self, quantile: f64) -> f64 {
        let rank = (self.requests() as f64 * quantile).ceil() as usize;
        self.latencies_us.get(rank.saturating_sub(1)).map_or(f64::NAN, |&us| f64::from(us) / 1e3)
    }
}
