//! What a disk that is only away may still hold is given up only by the operator.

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
        let blocks: Vec<u64> = medium.written().into_iter().filter(|&it| medium.block(it) == [1; 4096]).collect();
        medium.overwrite(blocks[blocks.len() / 2] * 4096, &[0xee; 64]);
    };
    rack.with_medium("a", spoil).unwrap();
    let away = rack.remove("c").unwrap();
    let cluster = try_start(rack, with_spare()).await.unwrap();
    tokio::time::sleep(Duration::from_secs(20)).await;
    assert!(cluster.stats().await.unwrap().rebuilt_bytes > 0);
    (cluster, away)
}

async fn give_up(cluster: &Cluster) {
    cluster.change(Change::GiveUp { most_bytes: u64::MAX }).await.unwrap();
    cluster.settle().await.unwrap();
}

#[test]
fn a_row_beyond_repair_is_whole_again_when_its_disk_comes_back_after_a_week() {
    simulate(async |rack| {
        let (cluster, away) = rebuild_past_a_bad_block(&rack).await;
        tokio::time::sleep(Duration::from_secs(7 * 86_400)).await;
        rack.insert("c", away);
        tokio::time::sleep(Duration::from_secs(35)).await;
        assert_in_order(&cluster).await;
        assert!(holds(&attach(&cluster, "v").await, 1).await && cluster.status().await.unwrap().lost.is_empty());
    });
}

#[test]
fn the_rebuild_finishes_all_else_and_the_disk_leaves_once_that_row_is_given_up() {
    simulate(async |rack| {
        let (cluster, _) = rebuild_past_a_bad_block(&rack).await;
        let unfinished = cluster.settle().await.unwrap_err();
        assert!(unfinished.to_string().contains("pool give-up"), "{unfinished}");
        let waiting = cluster.status().await.unwrap().waiting;
        assert!(waiting.iter().any(|it| it.disk == "c" && it.bytes <= 8192), "{waiting:?}");
        give_up(&cluster).await;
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

/// Its whole map stays in the journal, which survives two disks. A leaf may not, and writes under a lost one fail.
fn unequal_mirror_without_leaves() -> Options {
    let mut options = unequal_mirror();
    options.tuning.journal_entries = Some(1 << 16);
    options
}

/// Fills such a mirror, and opens it without `c` and `d`, which hold both copies of some data. Yields `c` too.
async fn accept_the_loss_of_two(rack: &Rack, options: fn() -> Options) -> (Cluster, Medium) {
    let cluster = try_start(rack, options()).await.unwrap();
    fill(&create(&cluster, "v", 48 * MIB).await, 1).await.unwrap();
    cluster.shutdown().await.unwrap();
    let [away, _] = ["c", "d"].map(|disk| rack.remove(disk).unwrap());
    (try_start(rack, Options { accept_loss: true, ..options() }).await.unwrap(), away)
}

async fn assert_writable(cluster: &Cluster) {
    let volume = create(cluster, "w", MIB).await;
    fill(&volume, 2).await.unwrap();
    assert!(holds(&volume, 2).await);
}

#[test]
fn a_pool_opened_without_too_many_disks_can_give_up_their_data_and_go_on() {
    simulate(async |rack| {
        let (cluster, _) = accept_the_loss_of_two(&rack, unequal_mirror).await;
        let (volume, began) = (attach(&cluster, "v").await, tokio::time::Instant::now());
        assert_eq!(volume.read(0, 32 << 20).await, Err(Error::Lost));
        give_up(&cluster).await;
        volume.zero(0, volume.size(), true).await.unwrap();
        cluster.settle().await.unwrap();
        assert_eq!(cluster.status().await.unwrap().lost, []);
        assert!(began.elapsed() < Duration::from_secs(30) && holds(&create(&cluster, "w", MIB).await, 0).await);
    });
}

#[test]
fn opening_without_too_many_disks_gives_nothing_up() {
    simulate(async |rack| {
        let (cluster, away) = accept_the_loss_of_two(&rack, unequal_mirror_without_leaves).await;
        let volume = attach(&cluster, "v").await;
        assert_eq!(volume.read(0, 32 << 20).await, Err(Error::Lost));
        assert_writable(&cluster).await;
        tokio::time::sleep(Duration::from_secs(3600)).await;
        rack.insert("c", away);
        tokio::time::sleep(Duration::from_secs(35)).await;
        for offset in [0, 24 * MIB] {
            assert!(volume.read(offset, 24 << 20).await.unwrap().concat().iter().all(|&byte| byte == 1));
        }
    });
}

#[test]
fn such_disks_are_replaced_without_a_wait() {
    simulate(async |rack| {
        let (cluster, _) = accept_the_loss_of_two(&rack, unequal_mirror).await;
        let began = tokio::time::Instant::now();
        for name in ["c", "d"] {
            let disk = DiskSpec { size: Some(64 * MIB), ..disk(name, &format!("new {name}")) };
            cluster.change(Change::ReplaceDisk { disk, overwrite: false }).await.unwrap();
            assert!(matches!(cluster.settle().await, Err(Error::Unavailable(_))));
        }
        give_up(&cluster).await;
        assert!(began.elapsed() < Duration::from_secs(30), "{:?}", began.elapsed());
        assert!(cluster.status().await.unwrap().disks.iter().all(|disk| disk.state == DiskState::Online));
    });
}

#[test]
fn such_a_disk_that_reads_but_fails_writes_does_not_keep_the_pool_shut() {
    simulate(async |rack| {
        let (cluster, away) = accept_the_loss_of_two(&rack, unequal_mirror_without_leaves).await;
        cluster.shutdown().await.unwrap();
        rack.insert("c", away);
        let faults = Faults::new(1);
        faults.inject("c", Fault::new(FaultKind::WriteError));
        let provider = FaultyProvider::new(Rc::new(rack.clone()), faults);
        assert_writable(&Cluster::start(unequal_mirror_without_leaves(), Rc::new(provider)).await.unwrap()).await;
    });
}

#[test]
fn such_a_disk_that_returns_for_a_moment_does_not_undo_the_acceptance() {
    simulate(async |rack| {
        let (cluster, away) = accept_the_loss_of_two(&rack, unequal_mirror_without_leaves).await;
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

        // The newest first leaf is the last one written. Its disk is late, and its row has a bad block on another.
        let is_first = |it: &[u8]| it[..4] == holdfast_cluster::MAP_PAGE_MAGIC && it[4] == 0 && it[10..12] == [0; 2];
        let newest = |medium: &mut Medium| medium.written().into_iter().rfind(|&it| is_first(medium.block(it)));
        let leaves = disks.map(|disk| (rack.with_medium(disk, newest).unwrap(), disk));
        let (Some(block), late) = leaves.into_iter().max().unwrap() else { panic!("the map has no leaf") };
        let other = disks.into_iter().find(|&disk| disk != late).unwrap();
        rack.with_medium(other, |medium| medium.overwrite(block * 4096, &[0xee; 64])).unwrap();
        let away = rack.remove(late).unwrap();

        let cluster = try_start(&rack, with_tree()).await.unwrap();
        let volume = attach(&cluster, "v").await;
        volume.write(0, vec![1; 4096].into(), false).await.unwrap();
        tokio::time::sleep(Duration::from_secs(90)).await;
        assert!(volume.read(4096, 4096).await.is_err());
        rack.insert(late, away);
        tokio::time::sleep(Duration::from_secs(5)).await;
        assert!(holds(&volume, 1).await && holds(&attach(&cluster, "v@s").await, 1).await);
    });
}
