//! A stream of checkpoints goes to the log, and is as durable there as in roots.

use std::time::Duration;

use holdfast_cluster::{Death, Health, Moment, Target};
use holdfast_device::sim::{Cut, Medium};

use super::*;

const DISKS: [&str; 4] = ["a", "b", "c", "d"];

/// The second copy of a disk's root.
fn far_root(rack: &Rack) -> Vec<u8> {
    rack.with_medium("a", |medium: &mut Medium| medium.block(medium.size() / 4096 - 17).to_vec()).unwrap()
}

/// Yields a pool whose volume holds ones, all in checkpoints that no root has.
async fn streamed(rack: &Rack) -> Cluster {
    let cluster = start(rack, Layout::Raid5, &DISKS).await;
    let volume = create(&cluster, "v", 4 * MIB).await;
    let (root, checkpoints) = (far_root(rack), cluster.stats().await.unwrap().checkpoints);
    assert!(root.starts_with(b"HFrt"));
    fill(&volume, 1).await.unwrap();
    assert!(cluster.stats().await.unwrap().checkpoints > checkpoints + 1);
    assert!(far_root(rack) == root, "a root was written");
    cluster
}

#[test]
fn they_survive_a_power_cut_with_the_loss_of_any_disk() {
    for lost in DISKS {
        simulate(async |rack| {
            streamed(&rack).await.abort().await.unwrap();
            rack.power_cut(Cut::Drop);
            rack.remove(lost);
            assert!(holds(&attach(&start(&rack, Layout::Raid5, &DISKS).await, "v").await, 1).await);
        });
    }
}

#[test]
fn they_survive_the_death_of_the_managers() {
    simulate(async |rack| {
        let cluster = streamed(&rack).await;
        cluster.kill(Target::Parity, Death::Kill, Moment::AfterMessages(0)).await.unwrap();
        cluster.settle().await.unwrap();
        assert_eq!(cluster.stats().await.unwrap().recoveries, 1);
        assert!(holds(&attach(&cluster, "v").await, 1).await);
    });
}

#[test]
fn roots_follow_once_the_pool_is_quiet_and_then_nothing_more() {
    simulate(async |rack| {
        let cluster = streamed(&rack).await;
        let root = far_root(&rack);
        tokio::time::sleep(Duration::from_secs(30)).await;
        assert!(far_root(&rack) != root);
        let operations = rack.operations();
        tokio::time::sleep(Duration::from_secs(3600)).await;
        assert_eq!(rack.operations(), operations);
        assert_in_order(&cluster).await;
    });
}

#[test]
fn they_survive_a_dead_disk_and_any_one_bad_block_in_a_mirror() {
    for nth_last in 0..2 {
        simulate(async |rack| {
            let cluster = start(&rack, MIRROR, &["a", "b"]).await;
            fill(&create(&cluster, "v", 4 * MIB).await, 1).await.unwrap();
            cluster.abort().await.unwrap();
            rack.remove("b");
            rack.with_medium("a", |medium| {
                let records = medium.written().into_iter().filter(|&it| medium.block(it).starts_with(b"HFck"));
                let block = records.rev().nth(nth_last).unwrap();
                medium.overwrite(block * 4096 + 24, &[0xff; 4]);
            });
            assert!(holds(&attach(&start(&rack, MIRROR, &["a", "b"]).await, "v").await, 1).await);
        });
    }
}

#[test]
fn a_disk_that_goes_back_to_before_a_stream_is_made_whole() {
    for (pause, is_running) in [(0, false), (5, false), (0, true), (5, true)] {
        simulate(async |rack| {
            let mut cluster = start(&rack, Layout::Raid5, &DISKS).await;
            let volume = create(&cluster, "v", 4 * MIB).await;
            let image = rack.with_medium("b", |medium| medium.clone()).unwrap();
            fill(&volume, 1).await.unwrap();
            tokio::time::sleep(Duration::from_secs(pause)).await;
            if !is_running {
                cluster.abort().await.unwrap();
            }
            rack.insert("b", image);
            if !is_running {
                cluster = start(&rack, Layout::Raid5, &DISKS).await;
            }
            tokio::time::sleep(Duration::from_secs(60)).await;
            assert_in_order(&cluster).await;
            assert_eq!(cluster.status().await.unwrap().health, Health::Healthy);
        });
    }
}

#[test]
fn a_disk_that_leaves_in_a_stream_and_returns_older_is_made_whole_after_a_restart_too() {
    for returns_at_opening in [false, true] {
        simulate(async |rack| {
            let cluster = start(&rack, Layout::Raid5, &DISKS).await;
            let volume = create(&cluster, "v", 4 * MIB).await;
            let image = rack.with_medium("b", |medium| medium.clone()).unwrap();
            fill(&volume, 1).await.unwrap();
            rack.remove("b");
            tokio::time::sleep(Duration::from_secs(10)).await;
            cluster.shutdown().await.unwrap();
            if returns_at_opening {
                rack.insert("b", image.clone());
            }
            let cluster = start(&rack, Layout::Raid5, &DISKS).await;
            if !returns_at_opening {
                cluster.settle().await.unwrap();
                rack.insert("b", image);
            }
            tokio::time::sleep(Duration::from_secs(60)).await;
            assert_in_order(&cluster).await;
            assert_eq!(cluster.status().await.unwrap().health, Health::Healthy);
        });
    }
}

#[test]
fn a_disk_that_went_back_is_made_whole_however_soon_the_next_opening_is_killed() {
    for (is_streamed, killed_after_ms) in (0..400).step_by(10).flat_map(|ms| [(true, ms), (false, ms)]) {
        simulate(async |rack| {
            let cluster = start(&rack, Layout::Raid5, &DISKS).await;
            let volume = create(&cluster, "v", 4 * MIB).await;
            tokio::time::sleep(Duration::from_secs(if is_streamed { 0 } else { 10 })).await;
            let image = rack.with_medium("b", |medium| medium.clone()).unwrap();
            if is_streamed {
                fill(&volume, 1).await.unwrap();
            } else {
                // This makes one root, which cannot say who has it.
                volume.write(0, vec![1; 64 << 10].into(), false).await.unwrap();
                tokio::time::sleep(Duration::from_secs(10)).await;
            }
            cluster.abort().await.unwrap();
            rack.insert("b", image);
            let open = async {
                let _cluster = start(&rack, Layout::Raid5, &DISKS).await;
                std::future::pending::<()>().await;
            };
            let _ = tokio::time::timeout(Duration::from_millis(200 + killed_after_ms), open).await;
            let media = DISKS.map(|disk| rack.with_medium(disk, |medium| medium.clone()).unwrap());
            let rack = Rack::new(1);
            DISKS.into_iter().zip(media).for_each(|(disk, medium)| rack.insert(disk, medium));
            let cluster = start(&rack, Layout::Raid5, &DISKS).await;
            tokio::time::sleep(Duration::from_secs(60)).await;
            assert_in_order(&cluster).await;
        });
    }
}
