//! A time-out blames the range before the disk, and nothing waits for a slow disk that the others can stand in for.

use std::time::Duration;

use holdfast_cluster::{DiskState, Health};
use holdfast_device::sim::{Fault, FaultKind, Faults, FaultyProvider, Medium};
use tokio::time::{Instant, sleep, timeout};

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
        sleep(Duration::from_secs(6)).await;
        assert_eq!(cluster.status().await.unwrap().disks[0].state, DiskState::Missing);
        sleep(HOUR + Duration::from_secs(60)).await;

        assert_in_order(&cluster).await;
        let status = cluster.status().await.unwrap();
        assert_eq!((status.health, status.disks[0].retired_bytes), (Health::Healthy, 0), "{status:#?}");
    });
}

#[test]
fn reads_and_flushes_go_around_a_slow_disk_until_it_recovers() {
    simulate(async |rack| {
        let (cluster, faults) = filled(&rack).await;
        let volume = attach(&cluster, "v").await;
        let delay = Duration::from_millis(400);
        let slow = faults.inject("b", Fault { delay, ..Fault::new(FaultKind::Slow) });
        let read_all_over = async |first_block: u64| {
            for offset in (0..200).map(|index| (first_block + index * 331) % 4096 * 4096) {
                let began = Instant::now();
                assert_eq!(volume.read(offset, 4096).await.unwrap().concat(), [1; 4096]);
                assert!(began.elapsed() < delay / 2, "the read at {offset} waited for the slow disk");
            }
        };
        read_all_over(0).await;
        let status = cluster.status().await.unwrap();
        assert_eq!(status.disks.iter().map(|disk| disk.slow).collect::<Vec<_>>(), [false, true, false]);
        assert!(status.health == Health::Healthy && status.notes[0].contains("disk `b`"), "{status:#?}");

        let mut waits = 0;
        for block in 0..300 {
            let began = Instant::now();
            volume.write(block * 4096, vec![1; 4096].into(), true).await.unwrap();
            waits += usize::from(began.elapsed() >= delay);
        }
        // The roots still go to every disk. A flush waits for them if the log is full, and they free half of it at least.
        let label = rack.with_medium("a", |medium| medium.block(0).to_vec()).unwrap();
        let log = holdfast_cluster::Regions::of_member(&label).unwrap().log;
        let records_in_half = (log.end - log.start) as usize / 2 / 8192;
        assert!(records_in_half >= 16 && waits <= 300 / records_in_half, "{waits} flushes waited for the slow disk");

        faults.end(slow);
        sleep(2 * delay).await;
        read_all_over(7).await;
        assert!(cluster.status().await.unwrap().disks.iter().all(|disk| !disk.slow));
        assert_in_order(&cluster).await;
    });
}

#[test]
fn a_mirror_spreads_reads_of_one_segment_over_its_copies_and_repairs_either() {
    simulate(async |rack| {
        let cluster = start(&rack, MIRROR, &["a", "b"]).await;
        fill(&create(&cluster, "v", 16 * 4096).await, 1).await.unwrap();
        cluster.shutdown().await.unwrap();
        for (disk, damaged) in [("a", 0), ("b", 1)] {
            let spoil = |medium: &mut Medium| {
                let ones: Vec<u64> = medium.written().into_iter().filter(|&it| medium.block(it) == [1; 4096]).collect();
                ones.iter().skip(damaged).step_by(2).for_each(|block| medium.overwrite(block * 4096, &[9]));
            };
            rack.with_medium(disk, spoil);
        }
        let cluster = start(&rack, MIRROR, &["a", "b"]).await;
        let volume = attach(&cluster, "v").await;
        let reads = [0, 2, 4, 6, 8, 1, 3, 5, 7, 9].map(|block| volume.read(block * 4096, 4096));
        for read in futures_util::future::join_all(reads).await {
            assert_eq!(read.unwrap().concat(), [1; 4096]);
        }
        let status = cluster.status().await.unwrap();
        assert!(status.disks.iter().all(|disk| disk.repairs > 0), "{:#?}", status.disks);
    });
}

#[test]
fn a_slow_disk_is_forgiven_although_nobody_asks_or_writes() {
    simulate(async |rack| {
        let (cluster, faults) = filled(&rack).await;
        let volume = attach(&cluster, "v").await;
        faults.inject("b", Fault { delay: Duration::from_millis(400), ..Fault::new(FaultKind::Slow) });
        for index in 0..200 {
            volume.read(index * 331 % 4096 * 4096, 4096).await.unwrap();
        }
        sleep(HOUR).await;
        let events = cluster.status().await.unwrap().events;
        let forgiven = events.iter().find(|event| event.text.contains("no longer slow")).unwrap();
        assert!(forgiven.at_ms < 120_000, "{events:#?}");
    });
}
