//! What a disk that is only away may still hold is not given up in haste.

use std::time::Duration;

use holdfast_cluster::{DiskState, Error};
use holdfast_device::sim::{Fault, FaultKind, Faults, FaultyProvider, Medium};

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

fn unequal_mirror() -> Options {
    let mut options = options(MIRROR, &["a", "b", "c", "d", "e"]);
    options.disks[2..].iter_mut().for_each(|disk| disk.size = Some(64 * MIB));
    options
}

/// Fills such a mirror, and opens it without `c` and `d`, which hold both copies of some data. Yields `c` too.
async fn accept_the_loss_of_two(rack: &Rack) -> (Cluster, Medium) {
    let cluster = try_start(rack, unequal_mirror()).await.unwrap();
    fill(&create(&cluster, "v", 48 * MIB).await, 1).await.unwrap();
    cluster.shutdown().await.unwrap();
    let [away, _] = ["c", "d"].map(|disk| rack.remove(disk).unwrap());
    (try_start(rack, Options { accept_loss: true, ..unequal_mirror() }).await.unwrap(), away)
}

async fn assert_writable(cluster: &Cluster) {
    let volume = create(cluster, "w", MIB).await;
    fill(&volume, 2).await.unwrap();
    assert!(holds(&volume, 2).await);
}

#[test]
fn disks_whose_loss_has_been_accepted_are_not_waited_for() {
    simulate(async |rack| {
        let (cluster, _) = accept_the_loss_of_two(&rack).await;
        let (volume, began) = (attach(&cluster, "v").await, tokio::time::Instant::now());
        assert_eq!(volume.read(0, 32 << 20).await, Err(Error::Lost));
        volume.zero(0, volume.size(), true).await.unwrap();
        cluster.settle().await.unwrap();
        let events = cluster.status().await.unwrap().events;
        assert!(events.iter().any(|event| event.text.contains("a page of the block map")), "{events:#?}");
        assert!(began.elapsed() < Duration::from_secs(30) && holds(&create(&cluster, "w", MIB).await, 0).await);
    });
}

#[test]
fn such_disks_are_replaced_without_a_wait() {
    simulate(async |rack| {
        let (cluster, _) = accept_the_loss_of_two(&rack).await;
        let began = tokio::time::Instant::now();
        for name in ["c", "d"] {
            let disk = DiskSpec { size: Some(64 * MIB), ..disk(name, &format!("new {name}")) };
            cluster.change(Change::ReplaceDisk { disk, overwrite: false }).await.unwrap();
            cluster.settle().await.unwrap();
        }
        assert!(began.elapsed() < Duration::from_secs(30), "{:?}", began.elapsed());
        assert!(cluster.status().await.unwrap().disks.iter().all(|disk| disk.state == DiskState::Online));
    });
}

#[test]
fn such_a_disk_that_reads_but_fails_writes_does_not_keep_the_pool_shut() {
    simulate(async |rack| {
        let (cluster, away) = accept_the_loss_of_two(&rack).await;
        cluster.shutdown().await.unwrap();
        rack.insert("c", away);
        let faults = Faults::new(1);
        faults.inject("c", Fault::new(FaultKind::WriteError));
        let provider = FaultyProvider::new(Rc::new(rack.clone()), faults);
        assert_writable(&Cluster::start(unequal_mirror(), Rc::new(provider)).await.unwrap()).await;
    });
}

#[test]
fn such_a_disk_that_returns_for_a_moment_does_not_undo_the_acceptance() {
    simulate(async |rack| {
        let (cluster, away) = accept_the_loss_of_two(&rack).await;
        rack.insert("c", away);
        let checkpoints = async || cluster.stats().await.unwrap().checkpoints;
        while !cluster.status().await.unwrap().events.iter().any(|event| event.text.contains("`c` is back")) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        let before = checkpoints().await;
        while checkpoints().await == before {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        rack.remove("c").unwrap();
        assert_writable(&cluster).await;
    });
}

#[test]
fn a_map_page_that_needs_a_late_disk_reads_again_when_that_arrives() {
    simulate(async |rack| {
        let disks = ["a", "b", "c"];
        let with_tree = || {
            let mut options = options(Layout::Raid5, &disks);
            options.tuning.journal_entries = Some(32);
            options
        };
        let cluster = try_start(&rack, with_tree()).await.unwrap();
        fill(&create(&cluster, "v", 4 * MIB).await, 1).await.unwrap();
        snapshot(&cluster, "v").await;
        cluster.shutdown().await.unwrap();

        // The newest top page is the last one written. Its disk is late, and its row has a bad block on another.
        let is_top = |block: &[u8]| block[..4] == holdfast_cluster::MAP_PAGE_MAGIC && block[4] == 1;
        let last_top = |medium: &mut Medium| medium.written().into_iter().rfind(|&it| is_top(medium.block(it)));
        let tops = disks.map(|disk| (rack.with_medium(disk, last_top).unwrap(), disk));
        let (Some(block), late) = tops.into_iter().max().unwrap() else { panic!("the map has no upper page") };
        let other = disks.into_iter().find(|&disk| disk != late).unwrap();
        rack.with_medium(other, |medium| medium.overwrite(block * 4096, &[0xee; 64])).unwrap();
        let away = rack.remove(late).unwrap();

        let cluster = try_start(&rack, with_tree()).await.unwrap();
        let volume = attach(&cluster, "v").await;
        volume.write(0, vec![1; 4096].into(), false).await.unwrap();
        tokio::time::sleep(Duration::from_secs(90)).await;
        assert!(volume.read(MIB, 4096).await.is_err());
        rack.insert(late, away);
        tokio::time::sleep(Duration::from_secs(5)).await;
        assert!(holds(&volume, 1).await && holds(&attach(&cluster, "v@s").await, 1).await);
    });
}
