//! Disks that spin down.

use std::rc::Rc;
use std::time::Duration;

use holdfast_cluster::{Cluster, DiskSpec, DiskState, Health, Layout, Options};
use holdfast_device::sim::{Fault, FaultKind, Faults, FaultyProvider, Rack};
use tokio::time::{Instant, sleep};

use crate::{MIB, attach, create, disk, fill, holds, options, simulate};

const DISKS: [&str; 3] = ["a", "b", "c"];

async fn start(rack: &Rack, faults: &Faults) -> Cluster {
    let mut options: Options = options(Layout::Raid5, &DISKS);
    options.disks.push(DiskSpec { spare: true, ..disk("spare", "spare") });
    Cluster::start(options, Rc::new(FaultyProvider::new(Rc::new(rack.clone()), faults.clone()))).await.unwrap()
}

fn sleeps(seconds: u64) -> Fault {
    Fault { delay: Duration::from_secs(seconds), ..Fault::new(FaultKind::Sleep) }
}

#[test]
fn a_disk_that_wakes_after_a_long_rest_is_waited_for_and_never_goes_offline() {
    simulate(async |rack| {
        let faults = Faults::new(1);
        let cluster = start(&rack, &faults).await;
        let volume = create(&cluster, "vm", MIB).await;
        sleep(Duration::from_secs(60)).await;
        let fault = faults.inject("b", sleeps(25));
        for round in 1..=5 {
            sleep(Duration::from_secs(600)).await;
            fill(&volume, round).await.unwrap();
        }
        let events = cluster.status().await.unwrap().events;
        assert!(faults.fired(fault) >= 5 && events.iter().all(|event| !event.text.contains("offline")), "{events:?}");
    });
}

#[test]
fn a_disk_that_sleeps_at_every_pause_is_neither_taken_out_nor_replaced_by_the_spare() {
    simulate(async |rack| {
        let faults = Faults::new(1);
        let cluster = start(&rack, &faults).await;
        let (volume, fault) = (create(&cluster, "vm", MIB).await, faults.inject("b", sleeps(8)));
        for round in 1..=10 {
            fill(&volume, round).await.unwrap();
            sleep(Duration::from_secs(20)).await;
        }
        faults.end(fault);
        sleep(Duration::from_secs(40)).await;
        let status = cluster.status().await.unwrap();
        assert!(faults.fired(fault) >= 5 && status.health == Health::Healthy, "{status:#?}");
        assert_eq!(status.disks[3].state, DiskState::Spare);
    });
}

#[test]
fn requests_and_openings_wait_for_disks_that_all_take_most_of_a_minute() {
    simulate(async |rack| {
        let faults = Faults::new(1);
        let cluster = start(&rack, &faults).await;
        let volume = create(&cluster, "vm", MIB).await;
        let ids = DISKS.map(|disk| faults.inject(disk, sleeps(55)));
        fill(&volume, 1).await.unwrap();
        cluster.shutdown().await.unwrap();
        sleep(Duration::from_secs(600)).await;
        assert!(holds(&attach(&start(&rack, &faults).await, "vm").await, 1).await);
        assert_eq!(ids.map(|id| faults.fired(id)), [2; 3]);
    });
}

#[test]
fn requests_fail_after_a_minute_of_silence() {
    simulate(async |rack| {
        let faults = Faults::new(1);
        let volume = create(&start(&rack, &faults).await, "vm", MIB).await;
        for disk in DISKS {
            faults.inject(disk, Fault::new(FaultKind::Hang));
        }
        let began = Instant::now();
        assert!(fill(&volume, 1).await.is_err());
        assert!((60..180).contains(&began.elapsed().as_secs()), "{:?}", began.elapsed());
    });
}

#[test]
fn an_idle_pool_sends_its_disks_nothing_and_notices_within_15_seconds_that_one_has_gone() {
    simulate(async |rack| {
        let cluster = start(&rack, &Faults::new(1)).await;
        fill(&create(&cluster, "vm", MIB).await, 1).await.unwrap();
        sleep(Duration::from_secs(30)).await;
        let operations = rack.operations();
        sleep(Duration::from_secs(3600)).await;
        assert_eq!((cluster.status().await.unwrap().health, rack.operations()), (Health::Healthy, operations));
        rack.remove("spare");
        sleep(Duration::from_secs(15)).await;
        assert_eq!(cluster.status().await.unwrap().disks[3].state, DiskState::Missing);
    });
}
