//! The replay ring, where it is too small, damaged, or out of step with the disks.

use std::rc::Rc;

use bytes::Bytes;
use holdfast_cluster::{Change, Cluster, Options};
use holdfast_device::sim::{Medium, Rack, Ram};

use crate::{MIB, MIRROR, attach, create, fill, holds, options, simulate, snapshot};

const DISKS: [&str; 2] = ["a", "b"];

async fn start(rack: &Rack, ram: &Rc<Ram>, options: Options) -> Cluster {
    Cluster::start_with_ring(options, Rc::new(rack.clone()), ram.clone()).await.unwrap()
}

async fn write(cluster: &Cluster, offset: u64, byte: u8, length: usize) {
    attach(cluster, "vm").await.write(offset, Bytes::from(vec![byte; length]), false).await.unwrap();
}

async fn first_bytes(cluster: &Cluster, blocks: usize) -> Vec<u8> {
    attach(cluster, "vm").await.read(0, blocks * 4096).await.unwrap().iter().map(|block| block[0]).collect()
}

#[test]
fn a_write_that_is_longer_than_the_ring_is_safe_when_it_is_acknowledged() {
    simulate(async |rack| {
        let ram = Rc::new(Ram::new(64 << 10));
        let cluster = start(&rack, &ram, options(MIRROR, &DISKS)).await;
        create(&cluster, "vm", MIB).await;
        write(&cluster, 0, 1, MIB as usize).await;
        write(&cluster, 0, 1, 4096).await;
        cluster.abort().await.unwrap();
        assert!(holds(&attach(&start(&rack, &ram, options(MIRROR, &DISKS)).await, "vm").await, 1).await);
    });
}

#[test]
fn a_damaged_ring_gives_the_writes_before_the_damage_and_says_what_is_lost() {
    simulate(async |rack| {
        let ram = Rc::new(Ram::new(MIB as usize));
        let cluster = start(&rack, &ram, options(MIRROR, &DISKS)).await;
        create(&cluster, "vm", MIB).await;
        for block in 0..3 {
            write(&cluster, block * 4096, 0xa0 + block as u8, 4096).await;
        }
        cluster.abort().await.unwrap();
        let mut ring = ram.contents().unwrap();
        let second = ring.windows(64).position(|bytes| bytes == [0xa1; 64]).unwrap();
        ring[second + 100] ^= 1;
        ram.set_contents(ring);
        let cluster = start(&rack, &ram, options(MIRROR, &DISKS)).await;
        assert_eq!(first_bytes(&cluster, 3).await, [0xa0, 0, 0]);
        let events = cluster.status().await.unwrap().events;
        assert!(events.iter().any(|event| event.text.contains("the last 2 writes")), "{events:?}");
    });
}

#[test]
fn writes_after_a_rollback_are_not_replayed_onto_disks_from_before_it() {
    simulate(async |rack| {
        let ram = Rc::new(Ram::new(MIB as usize));
        let cluster = start(&rack, &ram, options(MIRROR, &DISKS)).await;
        let volume = create(&cluster, "vm", MIB).await;
        snapshot(&cluster, "vm").await;
        fill(&volume, 1).await.unwrap();
        cluster.settle().await.unwrap();
        let images: [Medium; 2] = DISKS.map(|disk| rack.with_medium(disk, |medium| medium.clone()).unwrap());
        cluster.change(Change::Rollback { volume: "vm".into(), snapshot: "s".into(), force: true }).await.unwrap();
        write(&cluster, 0, 2, 4096).await;
        cluster.abort().await.unwrap();
        for (disk, image) in DISKS.into_iter().zip(images) {
            rack.insert(disk, image);
        }
        assert!(holds(&attach(&start(&rack, &ram, options(MIRROR, &DISKS)).await, "vm").await, 1).await);
    });
}
