//! Fast disks take the log and the pool's own records, and can come and go.

use holdfast_cluster::{Error, Health, MAP_PAGE_MAGIC};
use holdfast_device::sim::Medium;

use super::*;

const DISKS: [&str; 3] = ["a", "b", "c"];

fn fast(name: &str, size: u64) -> DiskSpec {
    DiskSpec { fast: true, size: Some(size), ..disk(name, name) }
}

async fn start_with(rack: &Rack, fast_disks: &[DiskSpec]) -> Cluster {
    let mut options = options(Layout::Raid5, &DISKS);
    options.disks.extend_from_slice(fast_disks);
    (options.tuning.min_disk_bytes, options.tuning.journal_entries) = (Some(2 * MIB), Some(64));
    try_start(rack, options).await.unwrap()
}

fn has(rack: &Rack, disk: &str, start: &[u8]) -> bool {
    let find = |medium: &mut Medium| medium.written().into_iter().any(|block| medium.block(block).starts_with(start));
    rack.with_medium(disk, find).unwrap()
}

/// What the note on the fast disks says that they hold, and all that there is.
async fn held_kib(cluster: &Cluster) -> (u64, u64) {
    let note = cluster.status().await.unwrap().notes.into_iter().find(|note| note.contains("fast disks")).unwrap();
    let mut numbers = note.split(' ').filter_map(|word| word.parse().ok());
    (numbers.next().unwrap(), numbers.next().unwrap())
}

#[test]
fn they_take_the_log_and_the_map_and_no_data_and_add_no_capacity() {
    simulate(async |rack| {
        let cluster = start_with(&rack, &[fast("x", 32 * MIB), fast("y", 32 * MIB)]).await;
        let volume = create(&cluster, "v", 8 * MIB).await;
        fill(&volume, 1).await.unwrap();
        volume.write(0, vec![2; 4096].into(), true).await.unwrap();
        for disk in ["x", "y"] {
            assert!(has(&rack, disk, b"HFlg") && has(&rack, disk, &MAP_PAGE_MAGIC) && !has(&rack, disk, &[1; 4096]));
        }
        assert!(DISKS.iter().all(|disk| !has(&rack, disk, b"HFlg")));
        let (held, all) = held_kib(&cluster).await;
        assert!(held > 0 && held == all);
        let without = start_with(&Rack::new(2), &[]).await;
        assert_eq!(cluster.status().await.unwrap().capacity_bytes, without.status().await.unwrap().capacity_bytes);
    });
}

#[test]
fn the_records_move_in_when_there_are_enough_and_out_when_one_is_lost() {
    simulate(async |rack| {
        let cluster = start_with(&rack, &[]).await;
        fill(&create(&cluster, "v", 8 * MIB).await, 1).await.unwrap();
        for (name, is_enough) in [("x", false), ("y", true)] {
            cluster.change(Change::AddDisk { disk: fast(name, 16 * MIB), overwrite: false }).await.unwrap();
            assert_in_order(&cluster).await;
            let (held, all) = held_kib(&cluster).await;
            assert_eq!(held, if is_enough { all } else { 0 });
        }
        rack.remove("x");
        tokio::time::sleep(std::time::Duration::from_secs(700)).await;
        assert_eq!(held_kib(&cluster).await.0, 0);
        cluster.change(Change::RemoveDisk { name: "x".to_owned() }).await.unwrap();
        assert_in_order(&cluster).await;
        assert_eq!(cluster.status().await.unwrap().health, Health::Healthy);
        cluster.shutdown().await.unwrap();
        rack.remove("y");
        assert!(holds(&attach(&start_with(&rack, &[]).await, "v").await, 1).await);
    });
}

#[test]
fn small_ones_are_cleaned_and_go_on_holding_the_map() {
    simulate(async |rack| {
        let cluster = start_with(&rack, &[fast("x", 2 * MIB), fast("y", 2 * MIB)]).await;
        let volume = create(&cluster, "v", 32 * MIB).await;
        fill(&volume, 1).await.unwrap();
        for round in 0..200 {
            for block in (0..40).map(|index| (round * 97 + index * 7) % 8192) {
                volume.write(block * 4096, vec![1; 4096].into(), false).await.unwrap();
            }
            cluster.settle().await.unwrap();
        }
        let (held, all) = held_kib(&cluster).await;
        assert_eq!(held, all);
        assert_in_order(&cluster).await;
    });
}

#[test]
fn a_fast_spare_is_refused() {
    simulate(async |rack| {
        let disk = DiskSpec { spare: true, ..fast("x", 16 * MIB) };
        let refusal = start_with(&rack, &[]).await.change(Change::AddDisk { disk, overwrite: false }).await;
        assert!(matches!(refusal, Err(Error::Invalid(why)) if why.contains("both fast and a spare")));
    });
}
