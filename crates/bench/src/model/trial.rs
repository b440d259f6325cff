//! One run of the real actors on simulated hard disks, under a clock that moves only while they all wait.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use holdfast_cluster::{
    Access, Change, Cluster, DiskSpec, DiskStats, Histogram, Layout, Options, QueueOrder, Stats, Volume,
};
use holdfast_device::sim::Rack;
use tokio::time::Instant;

use super::hard_disk::{HardDisk, Odometer};
use super::workload::{Action, Request};
use crate::error::{Attempt, Result};
use crate::{MIB, PAGE};

pub(super) const DISKS: usize = 4;
pub(super) const OUTSTANDING: usize = 32;
pub(super) const CACHE_BYTES: u64 = 8 * MIB;
const MIN_DISK_BYTES: u64 = 64 * MIB;
const VOLUME: &str = "volume";

#[derive(Debug, Clone, Copy)]
pub(super) struct Trial {
    pub layout: Layout,
    /// Absent from the start of the measurement.
    pub lost_disks: usize,
    pub order: QueueOrder,
    pub cache_bytes: u64,
    pub write_through: bool,
    pub outstanding: usize,
}

/// What happened between the first request and the end of the closing flush.
#[derive(Debug, PartialEq)]
pub(super) struct Outcome {
    pub seconds: f64,
    pub requests: f64,
    pub hit_percent: f64,
    pub mean_write_ms: f64,
    pub cylinders: f64,
    pub mean_wait_ms: f64,
    pub worst_wait_ms: f64,
    /// Reads and writes. This also counts the checkpoint that follows, so that no work is left unpaid.
    pub disk_operations: f64,
}

impl Default for Trial {
    fn default() -> Self {
        Self {
            layout: Layout::Raid5,
            lost_disks: 0,
            order: QueueOrder::Elevator,
            cache_bytes: CACHE_BYTES,
            write_through: false,
            outstanding: OUTSTANDING,
        }
    }
}

impl Trial {
    /// Fills a volume of `pages`, restarts the pool so that its caches are cold, and measures `requests`.
    pub fn run(&self, pages: u64, warm_up: &[Request], requests: &[Request]) -> Result<Outcome> {
        simulate(async |rack, travel| {
            let mut options = self.options(&[MIN_DISK_BYTES.max((pages * PAGE).next_multiple_of(MIB)); DISKS]);
            fill(&rack, options.clone(), pages).await?;
            // Among equals the first disk holds raid4's parity, whose loss would cost reads nothing.
            options.disks.iter().skip(1).take(self.lost_disks).for_each(|disk| drop(rack.remove(&disk.location)));
            options.seed = Some(2);
            let cluster = Cluster::start(options, Rc::new(rack)).await?;
            let volume = cluster.attach(VOLUME, Access::Write, "bench").await?;
            replay(&volume, warm_up, self.outstanding).await?;

            let (before, began) = (cluster.stats().await?, Instant::now());
            travel.set(0);
            replay(&volume, requests, self.outstanding).await?;
            let (seconds, cylinders) = (began.elapsed().as_secs_f64(), travel.get() as f64);
            let after = cluster.stats().await?;
            cluster.settle().await?;
            let settled = cluster.stats().await?;
            cluster.shutdown().await?;

            let grown = |counter: fn(&Stats) -> u64| (counter(&after) - counter(&before)) as f64;
            let on_disks = |end: &Stats, counter: fn(&DiskStats) -> u64| {
                (end.disks.iter().map(counter).sum::<u64>() - before.disks.iter().map(counter).sum::<u64>()) as f64
            };
            let waits = before.disks.iter().zip(&after.disks).map(|(old, new)| worst_us(&old.wait, &new.wait));
            Ok(Outcome {
                seconds,
                requests: requests.len() as f64,
                hit_percent: 100.0 * grown(|s| s.cache_hits) / grown(|s| s.cache_hits + s.cache_misses),
                mean_write_ms: grown(|s| s.writes.latency.sum_us) / grown(|s| s.writes.latency.count()) / 1e3,
                cylinders,
                mean_wait_ms: on_disks(&after, |d| d.wait.sum_us) / on_disks(&after, |d| d.wait.count()) / 1e3,
                worst_wait_ms: waits.max().unwrap_or(0) as f64 / 1e3,
                disk_operations: on_disks(&settled, |disk| disk.reads + disk.writes),
            })
        })
    }

    /// How much user data fits on disks of these sizes.
    pub fn capacity_bytes(&self, disk_bytes: &[u64]) -> Result<u64> {
        simulate(async |rack, _| {
            let cluster = Cluster::start(self.options(disk_bytes), Rc::new(rack)).await?;
            let capacity = cluster.status().await?.capacity_bytes;
            cluster.shutdown().await?;
            Ok(capacity)
        })
    }

    fn options(&self, disk_bytes: &[u64]) -> Options {
        let disk = |(index, &size): (usize, &u64)| {
            let name = format!("d{index}");
            DiskSpec { size: Some(size), ..DiskSpec::new(&name, &name) }
        };
        let mut options = Options::new("model", self.layout, disk_bytes.iter().enumerate().map(disk).collect());
        (options.cache_bytes, options.write_through) = (self.cache_bytes, self.write_through);
        options.tuning.queue_order = self.order;
        // A degraded trial must stay degraded, however much simulated time it takes.
        options.heal_after = Duration::from_hours(24 * 30);
        options.seed = Some(1);
        options
    }
}

impl Outcome {
    pub fn requests_per_second(&self) -> f64 {
        self.requests / self.seconds
    }
}

fn simulate<T>(run: impl AsyncFnOnce(Rack, Odometer) -> Result<T>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    tokio::task::LocalSet::new().block_on(&runtime.to("start the simulator")?, async {
        let travel = Odometer::default();
        let shared = travel.clone();
        run(Rack::with_timing(0, move |_, size| Box::new(HardDisk::new(size, shared.clone()))), travel).await
    })
}

async fn fill(rack: &Rack, options: Options, pages: u64) -> Result<()> {
    let cluster = Cluster::start(Options { write_through: false, ..options }, Rc::new(rack.clone())).await?;
    cluster.change(Change::CreateVolume { name: VOLUME.into(), size: pages * PAGE, thin: false }).await?;
    let step = MIB / PAGE;
    let write = |first_page| Request { action: Action::Write, first_page, pages: step.min(pages - first_page) };
    let writes: Vec<Request> = (0..pages).step_by(step as usize).map(write).collect();
    replay(&cluster.attach(VOLUME, Access::Write, "bench").await?, &writes, 1).await?;
    Ok(cluster.shutdown().await?)
}

/// Submits the requests in order, so many at a time, and then flushes.
async fn replay(volume: &Volume, requests: &[Request], outstanding: usize) -> Result<()> {
    let serve = async |request: &Request| {
        let (offset, length) = (request.first_page * PAGE, request.pages * PAGE);
        match request.action {
            Action::Read => volume.read(offset, length as usize).await.map(drop),
            Action::Write => volume.write(offset, Bytes::from(vec![0xa5; length as usize]), false).await,
            Action::Trim => volume.zero(offset, length, false).await,
        }
    };
    stream::iter(requests).map(serve).buffer_unordered(outstanding).try_collect::<()>().await?;
    Ok(volume.flush().await?)
}

/// The longest duration recorded between two readings of a histogram: exact if it is the longest ever.
fn worst_us(before: &Histogram, after: &Histogram) -> u64 {
    let grew = |&bucket: &usize| after.buckets[bucket] > before.buckets.get(bucket).copied().unwrap_or(0);
    (0..after.buckets.len()).rfind(grew).map_or(0, Histogram::upper_bound_us).min(after.max_us)
}
