//! A time-out blames the range before the disk.

use std::time::Duration;

use holdfast_cluster::{DiskState, Health};
use holdfast_device::sim::{Fault, FaultKind, Faults, FaultyProvider, Medium};
use tokio::time::{sleep, timeout};

use super::*;

const DISKS: [&str; 3] = ["a", "b", "c"];
const HOUR: Duration = Duration::from_secs(3600);

/// A raid5 pool of ones, just opened, with nothing in memory.
async fn filled(rack: &Rack) -> (Cluster, Faults) {
    let cluster = start(rack, Layout::Raid5, &DISKS).await;
    fill(&create(&cluster, "v", 16 * MIB).await, 1).await.unwrap();
    cluster.shutdown().await.unwrap();
    let faults = Faults::new(1);
    let provider = FaultyProvider::new(Rc::new(rack.clone()), faults.clone());
    (Cluster::start(options(Layout::Raid5, &DISKS), Rc::new(provider)).await.unwrap(), faults)
}

async fn count_events(cluster: &Cluster, text: &str) -> usize {
    cluster.status().await.unwrap().events.iter().filter(|event| event.text.contains(text)).count()
}

#[test]
fn a_scrub_gets_past_a_slow_sector_and_its_disk_stays() {
    simulate(async |rack| {
        let (cluster, faults) = filled(&rack).await;
        let last = |medium: &mut Medium| medium.written().into_iter().rfind(|&it| medium.block(it) == [1; 4096]);
        let start = rack.with_medium("a", last).unwrap().unwrap() * 4096;
        let (range, delay) = (Some(start..start + 4096), Duration::from_secs(7));
        let slow = faults.inject("a", Fault { range, delay, ..Fault::new(FaultKind::Slow) });
        cluster.change(Change::Scrub).await.unwrap();
        timeout(HOUR, cluster.settle()).await.unwrap().unwrap();

        let status = cluster.status().await.unwrap();
        assert!(faults.fired(slow) > 0 && status.health == Health::Healthy, "{status:#?}");
        assert!(status.disks.iter().all(|disk| disk.state == DiskState::Online));
        assert_eq!(count_events(&cluster, "scrub finished").await, 1, "{status:#?}");
        assert!(holds(&attach(&cluster, "v").await, 1).await);
    });
}

#[test]
fn a_disk_that_stalls_as_a_whole_goes_offline_and_loses_no_slab() {
    simulate(async |rack| {
        let (cluster, faults) = filled(&rack).await;
        faults.inject("a", Fault { duration: Some(HOUR), ..Fault::new(FaultKind::Hang) });
        assert!(holds(&attach(&cluster, "v").await, 1).await);
        assert_eq!(cluster.status().await.unwrap().disks[0].state, DiskState::Missing);
        sleep(HOUR + Duration::from_secs(60)).await;

        assert_in_order(&cluster).await;
        let status = cluster.status().await.unwrap();
        assert_eq!((status.health, status.disks[0].retired_bytes), (Health::Healthy, 0), "{status:#?}");
    });
}
