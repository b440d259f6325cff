//! The engine on modelled hard disks, under a clock that moves only while they work.

use std::rc::Rc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use holdfast_cluster::{Change, DiskSpec, Volume};
use holdfast_text::format_size;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::task::LocalSet;
use tokio::time::{Instant, sleep};

use super::disks::Disks;
use super::drive::DESCRIPTION;
use super::engine::Engine;
use crate::error::{Attempt, Result};
use crate::figures::{Section, Table};
use crate::real::pool::DISKS;
use crate::real::{Measure, Scratch, mib, size};
use crate::{MIB, PAGE, progress};

const DISK_BYTES: u64 = 4_000_000_000_000;
const FAST_DISK_BYTES: u64 = 1 << 34;
const VOLUME: &str = "volume";
const FLUSHES: u64 = 1000;
/// For each GiB, the quiet in which the pool may defragment.
const REST: Duration = Duration::from_secs(60);

#[derive(Debug, clap::Args)]
pub(crate) struct Spindles {
    /// The sizes of volume to compare
    #[arg(long, value_delimiter = ',', default_value = "1GiB,4GiB", value_parser = size)]
    sizes: Vec<u64>,
    /// Add two fast disks, which answer at once
    #[arg(long)]
    fast: bool,
}

impl Measure for Spindles {
    const IS_SIMULATED: bool = true;

    fn space_bytes(&self) -> u64 {
        self.sizes.iter().map(|&size| size / 4).max().unwrap_or(0)
    }

    async fn measure(&self, scratch: &Scratch) -> Result<Section> {
        tokio::time::pause();
        let mut table = Table::new("Modelled hard disks");
        for &size in &self.sizes {
            progress(format_args!("A volume of {}", format_size(size)));
            let folder = scratch.folder()?;
            let mut disks = Disks::new(folder.path());
            for index in 0..DISKS {
                disks.add_member(DiskSpec::new(format!("d{index}"), format!("d{index}")), DISK_BYTES, true)?;
            }
            for name in ["x", "y"].into_iter().filter(|_| self.fast) {
                disks.add_member(DiskSpec { fast: true, ..DiskSpec::new(name, name) }, FAST_DISK_BYTES, false)?;
            }
            disks.add("new", DISK_BYTES, true)?;
            let put = |row: &str, value| table.put(row, &format_size(size), value);
            LocalSet::new().run_until(lap(Rc::new(disks), size, put)).await?;
        }
        let method = format!(
            "raid5 on four disks of 4 TB{}, with default settings, so 572 MiB/s is the limit. {DESCRIPTION} The processor \
             is charged nothing. Writes include their closing flush, and reads are of 1 MiB, eight at a time, with empty \
             caches. The churn is random 4 KiB writes to half of the volume, flushed after every 2,048, and the quiet \
             after it lasts a minute for each GiB.",
            if self.fast { " and two fast ones" } else { "" }
        );
        Ok(Section::new("Hard disks", method, [table]))
    }
}

async fn seconds(work: impl Future<Output = Result<()>>) -> Result<f64> {
    let began = Instant::now();
    work.await.map(|()| began.elapsed().as_secs_f64())
}

async fn read_cold(engine: &mut Engine, size: u64) -> Result<f64> {
    engine.restart().await?;
    let volume = engine.attach(VOLUME).await?;
    let reads = stream::iter((0..size).step_by(MIB as usize)).map(|offset| volume.read(offset, MIB as usize));
    Ok(mib(size) / seconds(reads.buffered(8).map_ok(drop).err_into().try_collect()).await?)
}

/// Writes so many random blocks, and flushes after every `between_flushes`.
async fn scatter(engine: &Engine, volume: &Volume, count: u64, between_flushes: usize) -> Result<()> {
    let mut rng = ChaCha8Rng::seed_from_u64(count);
    let offsets: Vec<u64> = (0..count).map(|_| rng.random_range(0..volume.size() / PAGE) * PAGE).collect();
    for offsets in offsets.chunks(between_flushes) {
        engine.write(volume, offsets.iter().copied(), PAGE).await?;
    }
    Ok(())
}

async fn lap(disks: Rc<Disks>, size: u64, mut put: impl FnMut(&str, f64)) -> Result<()> {
    let mut engine = Engine::create(disks).await?;
    engine.change(Change::CreateVolume { name: VOLUME.to_owned(), size, thin: false }).await?;
    let (volume, offsets) = (engine.attach(VOLUME).await?, (0..size).step_by(MIB as usize));
    put("write 1M, MiB/s", mib(size) / seconds(engine.write(&volume, offsets, MIB)).await?);
    put("cold read, MiB/s", read_cold(&mut engine, size).await?);

    let volume = engine.attach(VOLUME).await?;
    put("write and flush 4K, IOPS", FLUSHES as f64 / seconds(scatter(&engine, &volume, FLUSHES, 1)).await?);
    scatter(&engine, &volume, size / PAGE / 50, usize::MAX).await?;
    put("read after 2% was overwritten, MiB/s", read_cold(&mut engine, size).await?);

    engine.restart().await?;
    put("scrub, MiB of volume/s", mib(size) / seconds(engine.change(Change::Scrub)).await?);
    let replace = Change::ReplaceDisk { disk: DiskSpec::new("d0", "new"), overwrite: false };
    put("replace, MiB of volume/s", mib(size) / seconds(engine.change(replace)).await?);

    scatter(&engine, &engine.attach(VOLUME).await?, size / PAGE / 2, 2048).await?;
    sleep(REST.mul_f64(mib(size) / 1024.0)).await;
    put("read after churn and quiet, MiB/s", read_cold(&mut engine, size).await?);

    engine.cluster.shutdown().await.to("stop the pool")
}
