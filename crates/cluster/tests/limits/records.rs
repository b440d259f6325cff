//! The manifest, the journal and the map's branches survive one more fault than data. Beyond that, what can be reached
//! is served read-only.

use holdfast_cluster::{Error, Health, MAP_PAGE_MAGIC};
use holdfast_device::sim::Medium;

use super::*;

const DISKS: [&str; 4] = ["a", "b", "c", "d"];
const BLOCK: usize = 4096;

fn is_vital(block: &[u8]) -> bool {
    let is_index = block[0] > 0 && block[1..5] == [0; 4] && block[BLOCK - 1] == 0;
    is_index
        || block.starts_with(b"HFmf")
        || block.starts_with(b"HFjn")
        || (block[..4] == MAP_PAGE_MAGIC && block[4] > 0)
}

/// `v` has a map of two levels and holds ones. `w` holds twos, and its entries are still in the journal.
async fn build(rack: &Rack, layout: Layout, disks: &[&str]) {
    let cluster = start(rack, layout, disks).await;
    let volume = create(&cluster, "v", 12 * MIB).await;
    fill(&volume, 1).await.unwrap();
    for index in 0..50 {
        cluster
            .change(Change::CreateSnapshot { volume: "v".to_owned(), snapshot: format!("{index:060}") })
            .await
            .unwrap();
    }
    fill(&create(&cluster, "w", MIB / 4).await, 2).await.unwrap();
    cluster.shutdown().await.unwrap();
}

fn blocks_on(rack: &Rack, disk: &str, is_chosen: impl Fn(&[u8]) -> bool) -> Vec<u64> {
    let find = |medium: &mut Medium| medium.written().into_iter().filter(|&it| is_chosen(medium.block(it))).collect();
    rack.with_medium(disk, find).unwrap()
}

/// Doing it again puts the block right.
fn flip(rack: &Rack, disk: &str, block: u64) {
    rack.with_medium(disk, |medium| medium.overwrite(block * BLOCK as u64 + 9, &[!medium.block(block)[9]]));
}

fn read_only(layout: Layout, disks: &[&str]) -> Options {
    Options { read_only: true, ..options(layout, disks) }
}

#[test]
fn a_dead_disk_and_any_one_bad_block_of_the_records_lose_nothing() {
    for (layout, disks) in [(Layout::Raid5, &DISKS[..]), (MIRROR, &DISKS[..2])] {
        simulate(async |rack| {
            build(&rack, layout, disks).await;
            rack.remove("a");
            let mut tried = 0;
            for disk in &disks[1..] {
                for block in blocks_on(&rack, disk, is_vital) {
                    flip(&rack, disk, block);
                    let cluster = try_start(&rack, read_only(layout, disks)).await.unwrap();
                    let problems = cluster.status().await.unwrap().problems;
                    assert!(problems.iter().all(|it| !it.contains("cannot be read")), "{problems:?}");
                    let last = cluster.attach("v", Access::Read, "test").await.unwrap();
                    assert_eq!(last.read(12 * MIB - 1, 1).await.unwrap().concat(), [1]);
                    assert!(holds(&cluster.attach("w", Access::Read, "test").await.unwrap(), 2).await);
                    cluster.shutdown().await.unwrap();
                    flip(&rack, disk, block);
                    tried += 1;
                }
            }
            assert!(tried > 8, "{tried}");
        });
    }
}

#[test]
fn a_copy_of_the_records_that_is_beyond_repair_is_replaced() {
    simulate(async |rack| {
        build(&rack, MIRROR, &DISKS[..2]).await;
        for disk in &DISKS[..2] {
            let mut seen = std::collections::BTreeSet::new();
            for block in blocks_on(&rack, disk, is_vital) {
                if seen.insert(rack.with_medium(disk, |medium| medium.block(block).to_vec())) {
                    flip(&rack, disk, block);
                }
            }
        }
        let cluster = start(&rack, MIRROR, &DISKS[..2]).await;
        cluster.change(Change::Scrub).await.unwrap();
        assert_in_order(&cluster).await;
        assert_eq!(cluster.status().await.unwrap().health, Health::Healthy);
        assert!(holds(&attach(&cluster, "v").await, 1).await && holds(&attach(&cluster, "w").await, 2).await);
    });
}

/// Spoils every copy of some blocks, and opens the pool read-only, which is all that is allowed then.
async fn open_without(rack: &Rack, is_chosen: impl Fn(&[u8]) -> bool) -> Cluster {
    build(rack, MIRROR, &DISKS[..2]).await;
    for disk in &DISKS[..2] {
        blocks_on(rack, disk, &is_chosen).into_iter().for_each(|block| flip(rack, disk, block));
    }
    let refusal = try_start(rack, options(MIRROR, &DISKS[..2])).await.err().unwrap().to_string();
    assert!(refusal.contains("copy out what can be read with `up --read-only`"), "{refusal}");
    try_start(rack, read_only(MIRROR, &DISKS[..2])).await.unwrap()
}

#[test]
fn a_lost_block_of_the_journal_costs_only_its_range_and_never_shows_old_data() {
    simulate(async |rack| {
        let cluster = open_without(&rack, |block| block.starts_with(b"HFjn") && block[6] == 1).await;
        let status = cluster.status().await.unwrap();
        assert!(status.problems.iter().any(|it| it.contains("the map's journal")), "{status:?}");
        assert_eq!(status.lost.iter().map(|it| (&*it.volume, it.length)).collect::<Vec<_>>(), [("w", MIB / 4)]);
        let open = async |name| cluster.attach(name, Access::Read, "test").await.unwrap();
        assert_eq!(open("w").await.read(0, BLOCK).await, Err(Error::Lost));
        assert!(holds(&open("v").await, 1).await);
    });
}
