//! Disks of any size are used in full, however small the pool began.

use super::*;

const GIB: u64 = 1 << 30;
const TIB: u64 = 1 << 40;
const NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// Each disk lies at a path that says its size.
fn four_of(size: u64) -> Options {
    let disks = NAMES.map(|name| DiskSpec { size: Some(size), ..disk(name, &format!("{name}-{size}")) });
    Options { disks: disks.into(), ..options(Layout::Raid5, &[]) }
}

async fn replace_all(cluster: &Cluster, size: u64) {
    for disk in four_of(size).disks {
        cluster.change(Change::ReplaceDisk { disk, overwrite: false }).await.unwrap();
        cluster.settle().await.unwrap();
    }
}

async fn capacity(cluster: &Cluster) -> u64 {
    cluster.status().await.unwrap().capacity_bytes
}

async fn assert_holds(cluster: &Cluster, volumes: &[(&str, u8)]) {
    for &(name, byte) in volumes {
        assert!(holds(&attach(cluster, name).await, byte).await, "{name}");
    }
    assert_in_order(cluster).await;
}

fn assert_used_in_full(capacity: u64, disk_bytes: u64) {
    assert!((3 * disk_bytes / 1000 * 888..3 * disk_bytes).contains(&capacity), "{capacity} on {disk_bytes}");
}

fn grows_and_shrinks_again(small: u64, huge: u64) {
    simulate(async |rack| {
        let cluster = try_start(&rack, four_of(small)).await.unwrap();
        let first_capacity = capacity(&cluster).await;
        fill(&create(&cluster, "old", 4 * MIB).await, 1).await.unwrap();
        replace_all(&cluster, huge).await;
        assert_used_in_full(capacity(&cluster).await, huge);
        fill(&create(&cluster, "new", 16 * MIB).await, 2).await.unwrap();
        cluster.shutdown().await.unwrap();
        let on_host = rack.with_medium(&format!("a-{huge}"), |medium| medium.allocated_bytes(0..huge)).unwrap();
        assert!(on_host < 64 * MIB, "{on_host}");

        let cluster = try_start(&rack, four_of(huge)).await.unwrap();
        assert_used_in_full(capacity(&cluster).await, huge);
        assert_holds(&cluster, &[("old", 1), ("new", 2)]).await;
        fill(&attach(&cluster, "old").await, 3).await.unwrap();
        replace_all(&cluster, small).await;
        assert_eq!(capacity(&cluster).await, first_capacity);
        for byte in 4..8 {
            fill(&attach(&cluster, "new").await, byte).await.unwrap();
        }
        cluster.shutdown().await.unwrap();
        assert_holds(&try_start(&rack, four_of(small)).await.unwrap(), &[("old", 3), ("new", 7)]).await;
    });
}

#[test]
fn the_disks_of_init_are_replaced_by_4_tib() {
    grows_and_shrinks_again(GIB / 2, 4 * TIB);
}

#[test]
fn the_disks_of_init_are_replaced_by_256_tib() {
    grows_and_shrinks_again(GIB / 2, 256 * TIB);
}

#[test]
fn the_smallest_disks_are_replaced_by_256_tib() {
    grows_and_shrinks_again(16 * MIB, 256 * TIB);
}

#[test]
fn disks_that_grow_in_place_are_used_in_full() {
    simulate(async |rack| {
        let cluster = start(&rack, Layout::Raid5, &NAMES).await;
        fill(&create(&cluster, "old", 4 * MIB).await, 1).await.unwrap();
        cluster.shutdown().await.unwrap();
        for name in NAMES {
            rack.with_medium(name, |medium| medium.resize(20 * TIB));
        }
        let cluster = start(&rack, Layout::Raid5, &NAMES).await;
        assert_used_in_full(capacity(&cluster).await, 20 * TIB);
        fill(&create(&cluster, "new", 4 * MIB).await, 2).await.unwrap();
        assert_holds(&cluster, &[("old", 1), ("new", 2)]).await;
    });
}
