//! The steps that are measured on each pool, in order.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use holdfast_cluster::Change;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::disks::Disks;
use super::engine::{Engine, read};
use super::meter::Meter;
use crate::error::{Error, Result};
use crate::{GIB, MIB, PAGE, progress};

const VOLUME: &str = "big";
const OTHER_VOLUME: &str = "other";
const OTHER_BYTES: u64 = 16 * MIB;
const OTHER_PAUSE: Duration = Duration::from_millis(50);
const LOGGED_WRITES: u64 = 64;
const CHANGED_MIB: u64 = 64;
const REPEATS: usize = 9;
/// Twice the blocks that the journal holds, so that merging it into the map is paid for.
const RANDOM_BYTES: u64 = 2 * GIB;

struct Steps<'a> {
    engine: Engine,
    disks: Rc<Disks>,
    size: u64,
    meter: &'a mut Meter,
    rng: ChaCha8Rng,
}

/// Makes a pool on blank disks, fills it with `size` bytes, and measures it.
pub(super) async fn run(disks: Rc<Disks>, size: u64, meter: &mut Meter) -> Result<()> {
    let engine = Engine::create(disks.clone()).await?;
    let mut steps = Steps { engine, disks, size, meter, rng: ChaCha8Rng::seed_from_u64(1) };
    progress(format_args!("Writing {}", steps.meter.column));
    steps.fill().await?;
    progress("Measuring");
    steps.open_after_kill().await?;
    steps.snapshots().await?;
    steps.single_blocks().await?;
    steps.random_writes().await?;
    steps.trim().await?;
    Ok(steps.engine.cluster.shutdown().await?)
}

fn random_offset(rng: &mut ChaCha8Rng, size: u64) -> u64 {
    rng.random_range(0..size / PAGE) * PAGE
}

fn expect(action: &str, found_bytes: u64, expected_bytes: u64) -> Result<()> {
    if found_bytes != expected_bytes {
        return Err(Error::failed(action, format!("{found_bytes} bytes are reported instead of {expected_bytes}")));
    }
    Ok(())
}

/// Yields how many bytes differ between the two snapshots.
async fn compare(engine: &Engine) -> Result<u64> {
    let mut diff = engine.cluster.diff(&format!("{VOLUME}@a"), &format!("{VOLUME}@b"), "bench").await?;
    let mut bytes = 0;
    loop {
        let page = diff.next_page().await?;
        bytes += page.ranges.iter().map(|range| range.length).sum::<u64>();
        if page.is_last() {
            return Ok(bytes);
        }
    }
}

impl Steps<'_> {
    async fn fill(&mut self) -> Result<()> {
        for (name, size) in [(VOLUME, self.size), (OTHER_VOLUME, OTHER_BYTES)] {
            self.engine.change(Change::CreateVolume { name: name.to_owned(), size, thin: false }).await?;
        }
        let (volume, offsets) = (self.engine.attach(VOLUME).await?, (0..self.size).step_by(MIB as usize));
        self.meter.measure("filling in order", &self.disks, self.engine.write(&volume, offsets, MIB)).await?;
        self.engine.cluster.settle().await?;
        let map_bytes = self.engine.cluster.stats().await?.map_bytes;
        self.meter.note("map and journal for each TiB written, GiB", map_bytes as f64 / self.size as f64 * 1024.0);
        Ok(())
    }

    async fn open_after_kill(&mut self) -> Result<()> {
        let volume = self.engine.attach(VOLUME).await?;
        for block in 0..LOGGED_WRITES {
            self.engine.write(&volume, [block * PAGE], PAGE).await?;
        }
        self.engine.cluster.abort().await?;
        let open = async {
            self.engine.open().await?;
            read(&self.engine.attach(VOLUME).await?, self.size / 2).await
        };
        self.meter.measure("opening after a kill", &self.disks, open).await
    }

    async fn snapshots(&mut self) -> Result<()> {
        let take = |name: &str| Change::CreateSnapshot { volume: VOLUME.to_owned(), snapshot: name.to_owned() };
        let delete =
            |name: &str| Change::DeleteSnapshot { volume: VOLUME.to_owned(), snapshot: name.to_owned(), force: true };
        self.engine.restart().await?;
        self.meter.measure("a snapshot", &self.disks, self.engine.change(take("a"))).await?;
        let offsets = (0..CHANGED_MIB).map(|index| index * (self.size / MIB / CHANGED_MIB) * MIB);
        self.engine.write(&self.engine.attach(VOLUME).await?, offsets, MIB).await?;
        self.engine.change(take("b")).await?;

        self.engine.restart().await?;
        let lists = self.meter.measure("the lists", &self.disks, self.engine.cluster.usage()).await?;
        let freed_bytes = lists.iter().filter(|it| it.snapshot.is_some()).map(|it| it.frees_bytes).sum();
        expect("list the snapshots", freed_bytes, CHANGED_MIB * MIB)?;

        self.engine.restart().await?;
        let differing_bytes = self.meter.measure("comparing snapshots", &self.disks, compare(&self.engine)).await?;
        expect("compare the snapshots", differing_bytes, CHANGED_MIB * MIB)?;

        self.engine.restart().await?;
        self.meter.measure("deleting a snapshot", &self.disks, self.engine.change(delete("a"))).await?;
        expect("delete a snapshot", self.engine.cluster.status().await?.used_bytes, self.size)?;
        self.engine.change(delete("b")).await
    }

    async fn single_blocks(&mut self) -> Result<()> {
        for _ in 0..REPEATS {
            self.engine.restart().await?;
            let (volume, offset) = (self.engine.attach(VOLUME).await?, random_offset(&mut self.rng, self.size));
            let checkpoint = async {
                self.engine.write(&volume, [offset], PAGE).await?;
                Result::Ok(self.engine.cluster.settle().await?)
            };
            self.meter.measure("a checkpoint of one block", &self.disks, checkpoint).await?;

            self.engine.restart().await?;
            let (volume, offset) = (self.engine.attach(VOLUME).await?, random_offset(&mut self.rng, self.size));
            self.meter.measure("a cold random read", &self.disks, read(&volume, offset)).await?;
        }
        Ok(())
    }

    async fn random_writes(&mut self) -> Result<()> {
        self.engine.restart().await?;
        let (volume, count) = (self.engine.attach(VOLUME).await?, RANDOM_BYTES.min(self.size / 2) / PAGE);
        let offsets = (0..count).map(|_| random_offset(&mut self.rng, self.size));
        let writes = async {
            self.engine.write(&volume, offsets, PAGE).await?;
            Result::Ok(self.engine.cluster.settle().await?)
        };
        self.meter.measure("random writes", &self.disks, writes).await
    }

    async fn trim(&mut self) -> Result<()> {
        self.engine.restart().await?;
        let (volume, other) = (self.engine.attach(VOLUME).await?, self.engine.attach(OTHER_VOLUME).await?);
        let (is_done, mut longest_wait) = (Cell::new(false), Duration::ZERO);
        let trim = async {
            let trim_and_flush = async {
                volume.zero(0, self.size, false).await?;
                volume.flush().await
            };
            self.meter.measure("trimming everything, and a flush", &self.disks, trim_and_flush).await?;
            self.meter.measure("its background work", &self.disks, self.engine.cluster.settle()).await?;
            is_done.set(true);
            Result::Ok(())
        };
        let other_client = async {
            // A wait counts from when the write is due, since a busy engine also keeps this task from running.
            let mut due = Instant::now();
            for offset in (0..OTHER_BYTES).step_by(PAGE as usize).cycle().take_while(|_| !is_done.get()) {
                tokio::time::sleep_until(due.into()).await;
                self.engine.write(&other, [offset], PAGE).await?;
                longest_wait = longest_wait.max(due.elapsed());
                due = Instant::now() + OTHER_PAUSE;
            }
            Ok(())
        };
        tokio::try_join!(biased; other_client, trim)?;
        self.meter.note("longest wait of the other client, ms", longest_wait.as_secs_f64() * 1e3);
        self.engine.change(Change::DeleteVolume { name: OTHER_VOLUME.to_owned(), force: true }).await?;
        expect("trim the volume", self.engine.cluster.status().await?.used_bytes, 0)
    }
}
