//! What a disk that is only away may still hold is not given up in haste.

use std::time::Duration;

use holdfast_cluster::Error;
use holdfast_device::sim::Medium;

use super::*;

/// A raid5 pool of ones that has one bad block on `a`, and has begun to rebuild `c` onto a spare. Yields `c` too.
async fn rebuild_past_a_bad_block(rack: &Rack) -> (Cluster, Medium) {
    let with_spare = || {
        let mut options = options(Layout::Raid5, &["a", "b", "c", "s"]);
        options.disks[3].spare = true;
        options
    };
    let cluster = try_start(rack, with_spare()).await.unwrap();
    fill(&create(&cluster, "v", 4 * MIB).await, 1).await.unwrap();
    cluster.shutdown().await.unwrap();
    let spoil = |medium: &mut Medium| {
        let block = medium.written().into_iter().rfind(|&it| medium.block(it) == [1; 4096]).unwrap();
        medium.overwrite(block * 4096, &[0xee; 64]);
    };
    rack.with_medium("a", spoil).unwrap();
    let away = rack.remove("c").unwrap();
    let cluster = try_start(rack, with_spare()).await.unwrap();
    tokio::time::sleep(Duration::from_secs(20)).await;
    assert!(cluster.stats().await.unwrap().rebuilt_bytes > 0);
    (cluster, away)
}

#[test]
fn a_row_beyond_repair_is_whole_again_if_its_disk_comes_back_soon() {
    simulate(async |rack| {
        let (cluster, away) = rebuild_past_a_bad_block(&rack).await;
        rack.insert("c", away);
        tokio::time::sleep(Duration::from_secs(5)).await;
        assert_in_order(&cluster).await;
        assert!(holds(&attach(&cluster, "v").await, 1).await && cluster.status().await.unwrap().lost.is_empty());
    });
}

#[test]
fn the_rebuild_goes_on_without_that_row_if_the_disk_stays_away() {
    simulate(async |rack| {
        let (cluster, _) = rebuild_past_a_bad_block(&rack).await;
        cluster.settle().await.unwrap();
        let status = cluster.status().await.unwrap();
        assert!(status.disks.iter().all(|disk| disk.name != "c"), "{status:#?}");
        assert!((4096..=8192).contains(&status.lost.iter().map(|range| range.length).sum::<u64>()), "{status:#?}");
        assert_eq!(attach(&cluster, "v").await.read(status.lost[0].offset, 4096).await, Err(Error::Lost));
    });
}

#[test]
fn disks_whose_loss_has_been_accepted_are_not_waited_for() {
    simulate(async |rack| {
        let unequal = || {
            let mut options = options(MIRROR, &["a", "b", "c", "d", "e"]);
            options.disks[2..].iter_mut().for_each(|disk| disk.size = Some(64 * MIB));
            options
        };
        let cluster = try_start(&rack, unequal()).await.unwrap();
        fill(&create(&cluster, "v", 48 * MIB).await, 1).await.unwrap();
        cluster.shutdown().await.unwrap();
        let _away = ["c", "d"].map(|disk| rack.remove(disk));

        let cluster = try_start(&rack, Options { accept_loss: true, ..unequal() }).await.unwrap();
        let (volume, began) = (attach(&cluster, "v").await, tokio::time::Instant::now());
        assert_eq!(volume.read(0, 32 << 20).await, Err(Error::Lost));
        volume.zero(0, volume.size(), true).await.unwrap();
        cluster.settle().await.unwrap();
        let events = cluster.status().await.unwrap().events;
        assert!(events.iter().any(|event| event.text.contains("a page of the block map")), "{events:#?}");
        assert!(began.elapsed() < Duration::from_secs(30) && holds(&create(&cluster, "w", MIB).await, 0).await);
    });
}
