//! A quiet pool puts scattered volumes in order, once, and no snapshot notices.

use std::time::Duration;

use tokio::time::sleep;

use super::*;

const BLOCKS: u64 = 2048;
const MINUTE: Duration = Duration::from_secs(60);

async fn open(rack: &Rack, defragment: Option<bool>) -> Cluster {
    let mut options = Options { defragment, ..options(MIRROR, &["a", "b"]) };
    options.disks.iter_mut().for_each(|disk| disk.size = Some(128 * MIB));
    try_start(rack, options).await.unwrap()
}

/// Writes every other block of a volume of ones again, with a snapshot before and after.
async fn scatter(cluster: &Cluster) {
    let take = |name: &str| Change::CreateSnapshot { volume: "v".to_owned(), snapshot: name.to_owned() };
    let volume = create(cluster, "v", BLOCKS * 4096).await;
    fill(&volume, 1).await.unwrap();
    cluster.change(take("before")).await.unwrap();
    for block in (0..BLOCKS).step_by(2) {
        volume.write(block * 4096, vec![1; 4096].into(), false).await.unwrap();
    }
    cluster.change(take("after")).await.unwrap();
}

async fn moved(cluster: &Cluster) -> u64 {
    cluster.stats().await.unwrap().defragmented_blocks
}

async fn read_in_order(cluster: &Cluster) {
    let volume = attach(cluster, "v").await;
    for offset in (0..BLOCKS * 4096).step_by(MIB as usize / 2) {
        assert!(volume.read(offset, MIB as usize / 2).await.unwrap().concat().iter().all(|&byte| byte == 1));
    }
}

#[test]
fn it_waits_for_clients_moves_each_block_once_and_changes_no_snapshot() {
    simulate(async |rack| {
        let cluster = open(&rack, Some(true)).await;
        scatter(&cluster).await;
        let (usage, volume) = (cluster.usage().await.unwrap(), attach(&cluster, "v").await);
        for _ in 0..60 {
            volume.read(0, 4096).await.unwrap();
            sleep(Duration::from_secs(1)).await;
        }
        assert_eq!(moved(&cluster).await, 0);
        drop(volume);
        sleep(MINUTE).await;
        read_in_order(&cluster).await;
        sleep(MINUTE).await;
        assert_eq!((moved(&cluster).await, cluster.usage().await.unwrap()), (BLOCKS, usage));
        let operations = rack.operations();
        sleep(60 * MINUTE).await;
        assert_eq!(rack.operations(), operations);
        let page = cluster.diff("v@before", "v@after", "test").await.unwrap().next_page().await.unwrap();
        assert!(page.ranges.iter().all(|range| range.length == 4096 && range.offset % 8192 == 0));
        assert_in_order(&cluster).await;
    });
}

#[test]
fn it_is_off_where_nothing_rotates_and_a_read_finds_what_an_earlier_opening_left() {
    simulate(async |rack| {
        let cluster = open(&rack, None).await;
        scatter(&cluster).await;
        sleep(MINUTE).await;
        assert_eq!(moved(&cluster).await, 0);
        cluster.shutdown().await.unwrap();
        let cluster = open(&rack, Some(true)).await;
        read_in_order(&cluster).await;
        sleep(MINUTE).await;
        assert_eq!(moved(&cluster).await, BLOCKS);
    });
}
