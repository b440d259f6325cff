//! With one disk more gone than the layout tolerates, the pool still opens read-only and says what it held.

use holdfast_cluster::Error;

use super::*;

const DISKS: [&str; 5] = ["a", "b", "c", "d", "e"];
const BLOCK: u64 = 4096;

/// `v` has a map of two levels and holds ones. `w` holds twos. The snapshots' names fill pages of the manifest.
async fn populate(cluster: &Cluster) {
    fill(&create(cluster, "v", 8 * MIB).await, 1).await.unwrap();
    for index in 0..50 {
        let (volume, snapshot) = ("v".to_owned(), format!("{index:060}"));
        cluster.change(Change::CreateSnapshot { volume, snapshot }).await.unwrap();
    }
    fill(&create(cluster, "w", MIB).await, 2).await.unwrap();
}

/// Yields how many of the blocks that were tried could be read.
async fn read_what_is_left(cluster: &Cluster, name: &str, byte: u8) -> usize {
    let (volume, mut read) = (cluster.attach(name, Access::Read, "test").await.unwrap(), 0);
    for offset in (0..volume.size()).step_by(13 * BLOCK as usize) {
        match volume.read(offset, BLOCK as usize).await {
            Ok(pieces) => {
                assert_eq!(pieces.concat(), [byte; BLOCK as usize], "{name} at {offset}");
                read += 1;
            }
            Err(why) => assert!(matches!(why, Error::Lost | Error::Unavailable(_)), "{why}"),
        }
    }
    read
}

async fn assert_opens_without_any(rack: &Rack, layout: Layout, disks: &[&str]) {
    let mut read = 0;
    for set in (0..1u32 << disks.len()).filter(|set| set.count_ones() as usize == layout.redundancy() + 1) {
        let gone = (0..disks.len()).filter(|index| set >> index & 1 == 1).map(|index| disks[index]);
        let gone: Vec<_> = gone.map(|name| (name, rack.remove(name).unwrap())).collect();
        let cluster = try_start(rack, Options { read_only: true, ..options(layout, disks) }).await.unwrap();
        let status = cluster.status().await.unwrap();
        let volumes: Vec<_> = status.volumes.iter().map(|it| (&*it.name, it.snapshots.len())).collect();
        assert_eq!(volumes, [("v", 50), ("w", 0)], "without {set:b}");
        let is_about_records = |it: &String| it.contains("journal") || it.contains("manifest");
        assert!(!status.problems.iter().any(is_about_records), "{:?}", status.problems);
        read += read_what_is_left(&cluster, "v", 1).await + read_what_is_left(&cluster, "w", 2).await;
        cluster.shutdown().await.unwrap();
        for (name, medium) in gone {
            rack.insert(name, medium);
        }
    }
    assert!(read > 0);
}

#[test]
fn one_dead_disk_too_many_leaves_the_records() {
    for (layout, disks) in [(Layout::Raid5, &DISKS[..4]), (Layout::Raid6, &DISKS[..]), (MIRROR, &DISKS[..4])] {
        simulate(async |rack| {
            let cluster = start(&rack, layout, disks).await;
            populate(&cluster).await;
            cluster.shutdown().await.unwrap();
            assert_opens_without_any(&rack, layout, disks).await;
        });
    }
}

#[test]
fn the_records_stay_a_fault_ahead_of_a_layout_that_is_raised() {
    simulate(async |rack| {
        let cluster = start(&rack, Layout::Linear, &DISKS).await;
        populate(&cluster).await;
        for layout in [Layout::Raid5, Layout::Raid6] {
            cluster.change(Change::Convert { layout }).await.unwrap();
            assert_in_order(&cluster).await;
        }
        cluster.shutdown().await.unwrap();
        assert_opens_without_any(&rack, Layout::Raid6, &DISKS).await;
    });
}

#[test]
fn the_records_stay_mirrored_in_a_pool_that_has_been_written_over() {
    simulate(async |rack| {
        let cluster = start(&rack, Layout::Raid5, &DISKS[..4]).await;
        populate(&cluster).await;
        let churn = create(&cluster, "churn", 48 * MIB).await;
        fill(&churn, 3).await.unwrap();
        for index in 0..2000 {
            churn.write(index * 389 % 1536 * 8 * BLOCK, vec![4; 8 * BLOCK as usize].into(), false).await.unwrap();
        }
        churn.flush().await.unwrap();
        assert!(cluster.stats().await.unwrap().cleaned_blocks > 0);
        cluster.change(Change::DeleteVolume { name: "churn".to_owned(), force: true }).await.unwrap();
        cluster.shutdown().await.unwrap();
        assert_opens_without_any(&rack, Layout::Raid5, &DISKS[..4]).await;
    });
}
