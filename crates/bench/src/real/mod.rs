//! Benchmarks of this machine. Most start servers in a scratch folder and measure them from outside.
//!
//! Whatever a benchmark makes is undone when its owner is dropped, so an error or a signal leaves nothing behind.

mod growth;
mod idle;
mod job;
mod kernels;
mod load;
mod pool;
mod process;
mod race;
mod rebuild;
mod replicate;
mod scale;
mod scratch;
mod snapshots;
mod steady;

use std::path::PathBuf;
use std::time::Duration;

use holdfast_cluster::Layout;
use tokio::signal::unix::{SignalKind, signal};

use self::scratch::Scratch;
use crate::error::{Attempt, Error, Result};
use crate::figures::{Findings, Section};
use crate::{GIB, MIB};

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Benchmark {
    /// The same fio jobs against holdfast, btrfs raid5 and plain nbdkit
    Race(InScratch<race::Race>),
    /// Random overwrites of a well-filled pool: rate, latency and write amplification
    Steady(InScratch<steady::Steady>),
    /// What each operation costs in disk I/O, time and memory, as four 8 TB disks fill
    Scale(InScratch<scale::Scale>),
    /// Long writes and reads, flushes, scrub and replace on modelled hard disks
    Spindles(InScratch<scale::Spindles>),
    /// Memory, write rates and the time to open, as a pool on real files grows
    Growth(InScratch<growth::Growth>),
    /// Many connections with the largest requests, one of which never reads its replies
    Load(InScratch<load::Load>),
    /// What a pool with no clients costs
    Idle(InScratch<idle::Idle>),
    /// Parity, reconstruction and checksums, in memory
    Kernels(kernels::Kernels),
    /// The cost of snapshots, rollback and clones
    Snapshots(InScratch<snapshots::Snapshots>),
    /// A full send and receive, perhaps beside btrfs's, and increments of small and large volumes
    Replicate(InScratch<replicate::Replicate>),
    /// The time to rebuild a disk, and what clients get meanwhile
    Rebuild(InScratch<rebuild::Rebuild>),
}

/// A benchmark that needs room on disk.
pub(crate) trait Measure: clap::Args {
    /// Its figures come from a model, and not from this machine.
    const IS_SIMULATED: bool = false;

    /// The most that its files hold at one time.
    fn space_bytes(&self) -> u64;

    async fn measure(&self, scratch: &Scratch) -> Result<Section>;
}

#[derive(Debug, clap::Args)]
pub(crate) struct InScratch<T: clap::Args> {
    #[command(flatten)]
    benchmark: T,
    /// Make the scratch folder here, on the storage to be measured [default: the system's temporary folder]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
}

impl Benchmark {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Race(race) => race.run(),
            Self::Steady(steady) => steady.run(),
            Self::Scale(scale) => scale.run(),
            Self::Spindles(spindles) => spindles.run(),
            Self::Growth(growth) => growth.run(),
            Self::Load(load) => load.run(),
            Self::Idle(idle) => idle.run(),
            Self::Kernels(kernels) => kernels.run(),
            Self::Snapshots(snapshots) => snapshots.run(),
            Self::Replicate(replicate) => replicate.run(),
            Self::Rebuild(rebuild) => rebuild.run(),
        }
    }
}

impl<T: Measure> InScratch<T> {
    fn run(self) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().to("start a runtime")?;
        let findings = runtime.block_on(async {
            let listen = |kind| signal(kind).to("listen for signals");
            let (mut interrupt, mut terminate, mut hangup) =
                (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?, listen(SignalKind::hangup())?);
            let scratch = Scratch::new(&self.dir.unwrap_or_else(std::env::temp_dir), self.benchmark.space_bytes())?;
            let section = tokio::select! {
                biased;
                _ = interrupt.recv() => Err(Error::Interrupted),
                _ = terminate.recv() => Err(Error::Interrupted),
                _ = hangup.recv() => Err(Error::Interrupted),
                section = self.benchmark.measure(&scratch) => section,
            }?;
            let setting = match T::IS_SIMULATED {
                true => "Every figure here is modelled, and none is a drive's.".to_owned(),
                false => format!("{} {}", machine(), scratch.describe()),
            };
            Result::Ok(Findings { simulated: T::IS_SIMULATED, setting, sections: vec![section] })
        })?;
        findings.print(self.json)
    }
}

fn machine() -> String {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let processors = read("/proc/cpuinfo");
    let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!(
        "Measured on {cores} cores of {} under Linux {}, with holdfast {}{}.",
        model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()),
        read("/proc/sys/kernel/osrelease").trim(),
        env!("CARGO_PKG_VERSION"),
        if cfg!(debug_assertions) { " (a debug build, which is slow)" } else { "" },
    )
}

/// Reads a size argument: whole MiB, and large enough that every benchmark's pool can be made from it.
fn size(text: &str) -> std::result::Result<u64, String> {
    let bytes = holdfast_text::parse_size(text)?;
    if (64 * MIB..=1024 * GIB).contains(&bytes) { Ok(bytes / MIB * MIB) } else { Err("use 64MiB to 1TiB".to_owned()) }
}

fn time(text: &str) -> std::result::Result<Duration, String> {
    let time = holdfast_text::parse_duration(text)?;
    if time >= Duration::from_millis(100) { Ok(time) } else { Err("use 100ms or more".to_owned()) }
}

fn layout(text: &str) -> std::result::Result<Layout, String> {
    holdfast_text::parse_layout(text, None)
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}
