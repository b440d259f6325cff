//! The engine at its limits, on simulated disks: cases that need exact damage or exact history.

mod costs;
mod damage;
mod defragment;
mod fast;
mod growth;
mod hints;
mod history;
mod lists;
mod logged;
mod mirrors;
mod outages;
mod records;
mod ring;
mod sectors;
mod shortcut;
mod sleep;
mod slow;
mod space;
mod suspects;
mod unreadable;

use std::rc::Rc;

use bytes::Bytes;
use holdfast_cluster::{Access, Change, Cluster, DiskSpec, Layout, Options, Result, Volume};
use holdfast_device::sim::Rack;

const MIB: u64 = 1 << 20;
const MIRROR: Layout = Layout::Mirror { copies: 2 };

fn simulate(test: impl AsyncFnOnce(Rack)) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async { test(Rack::new(1)).await });
}

fn disk(name: &str, location: &str) -> DiskSpec {
    DiskSpec { size: Some(32 * MIB), ..DiskSpec::new(name, location) }
}

fn options(layout: Layout, disks: &[&str]) -> Options {
    thread_local!(static STARTS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
    let seed = Some(STARTS.replace(STARTS.get() + 1));
    Options { seed, ..Options::new("tank", layout, disks.iter().map(|name| disk(name, name)).collect()) }
}

async fn try_start(rack: &Rack, options: Options) -> Result<Cluster> {
    Cluster::start(options, Rc::new(rack.clone())).await
}

async fn start(rack: &Rack, layout: Layout, disks: &[&str]) -> Cluster {
    try_start(rack, options(layout, disks)).await.unwrap()
}

async fn attach(cluster: &Cluster, name: &str) -> Volume {
    cluster.attach(name, Access::Write, "test").await.unwrap()
}

async fn create(cluster: &Cluster, name: &str, size: u64) -> Volume {
    cluster.change(Change::CreateVolume { name: name.to_owned(), size, thin: false }).await.unwrap();
    attach(cluster, name).await
}

async fn snapshot(cluster: &Cluster, volume: &str) {
    cluster.change(Change::CreateSnapshot { volume: volume.to_owned(), snapshot: "s".to_owned() }).await.unwrap();
}

async fn fill(volume: &Volume, byte: u8) -> Result<()> {
    for offset in (0..volume.size()).step_by(MIB as usize) {
        volume.write(offset, Bytes::from(vec![byte; MIB.min(volume.size() - offset) as usize]), false).await?;
    }
    volume.flush().await
}

async fn holds(volume: &Volume, byte: u8) -> bool {
    let pieces = volume.read(0, volume.size() as usize).await.unwrap();
    pieces.iter().all(|piece| piece.iter().all(|&found| found == byte))
}

async fn assert_in_order(cluster: &Cluster) {
    cluster.settle().await.unwrap();
    assert_eq!(cluster.audit().await.unwrap(), Vec::<String>::new());
    assert_eq!(cluster.stats().await.unwrap().recoveries, 0, "{:#?}", cluster.status().await);
}
