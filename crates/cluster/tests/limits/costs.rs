//! What a command reads and writes follows what it changes, and not what the pool holds.

use holdfast_cluster::{Error, Tuning};

use super::*;

const DISKS: [&str; 3] = ["a", "b", "c"];
const BLOCK: u64 = 4096;
const VOLUME_BYTES: u64 = 32 * MIB;

/// With so few entries in a page, the map of the volume has 512 leaves, as that of 800 MiB would.
fn deep_options() -> Options {
    let tuning = Tuning { map_page_entries: Some(16), journal_entries: Some(256), ..Tuning::default() };
    Options { tuning, ..options(Layout::Raid5, &DISKS) }
}

async fn reopen(rack: &Rack, cluster: Cluster) -> Cluster {
    assert_in_order(&cluster).await;
    cluster.shutdown().await.unwrap();
    try_start(rack, deep_options()).await.unwrap()
}

async fn filled(rack: &Rack) -> Cluster {
    let cluster = try_start(rack, deep_options()).await.unwrap();
    cluster.change(Change::CreateVolume { name: "v".to_owned(), size: VOLUME_BYTES, thin: true }).await.unwrap();
    fill(&attach(&cluster, "v").await, 1).await.unwrap();
    cluster
}

/// The blocks that the disks read and write meanwhile.
async fn blocks_moved(cluster: &Cluster, work: impl AsyncFnOnce()) -> (u64, u64) {
    let count = async || {
        let disks = cluster.stats().await.unwrap().disks;
        disks.iter().fold((0, 0), |sum, disk| (sum.0 + disk.read_bytes / BLOCK, sum.1 + disk.written_bytes / BLOCK))
    };
    let before = count().await;
    work().await;
    let after = count().await;
    (after.0 - before.0, after.1 - before.1)
}

async fn take_snapshot(cluster: &Cluster, name: &str) {
    cluster.change(Change::CreateSnapshot { volume: "v".to_owned(), snapshot: name.to_owned() }).await.unwrap();
}

#[test]
fn lists_read_nothing_and_deleting_a_snapshot_reads_only_where_it_differs() {
    simulate(async |rack| {
        let cluster = filled(&rack).await;
        for (name, offset) in [("first", 3 * MIB), ("second", 20 * MIB)] {
            take_snapshot(&cluster, name).await;
            attach(&cluster, "v").await.write(offset, vec![2; 64 * BLOCK as usize].into(), false).await.unwrap();
        }
        let cluster = reopen(&rack, cluster).await;
        let frees = async || cluster.usage().await.unwrap().iter().map(|it| it.frees_bytes / BLOCK).collect::<Vec<_>>();
        let (read, _) = blocks_moved(&cluster, async || assert_eq!(frees().await, [8192 + 128, 64, 0])).await;
        assert!(read <= DISKS.len() as u64, "{read} blocks were read, and the owner stamps take one each");
        let delete = Change::DeleteSnapshot { volume: "v".to_owned(), snapshot: "first".to_owned(), force: false };
        let (read, _) = blocks_moved(&cluster, async || {
            cluster.change(delete).await.unwrap();
            cluster.settle().await.unwrap();
            assert_eq!(frees().await, [8192 + 64, 64]);
        })
        .await;
        assert!(read < 64, "{read} blocks were read");
        assert_in_order(&cluster).await;
    });
}

#[test]
fn a_long_trim_is_durable_at_once_and_gives_its_space_back_later() {
    simulate(async |rack| {
        let cluster = reopen(&rack, filled(&rack).await).await;
        let volume = attach(&cluster, "v").await;
        volume.zero(0, VOLUME_BYTES, false).await.unwrap();
        volume.write(9 * MIB, vec![3; BLOCK as usize].into(), false).await.unwrap();
        take_snapshot(&cluster, "after").await;
        assert!(cluster.status().await.unwrap().used_bytes > VOLUME_BYTES * 9 / 10);
        cluster.abort().await.unwrap();

        let cluster = try_start(&rack, deep_options()).await.unwrap();
        for _ in 0..2 {
            let view = cluster.attach("v@after", Access::Read, "test").await.unwrap();
            let bytes = view.read(0, VOLUME_BYTES as usize).await.unwrap().concat();
            assert_eq!(bytes.iter().map(|&byte| u64::from(byte)).sum::<u64>(), 3 * BLOCK);
            assert_in_order(&cluster).await;
        }
        assert_eq!(cluster.status().await.unwrap().used_bytes, BLOCK);
    });
}

#[test]
fn trimming_holes_moves_no_data() {
    simulate(async |rack| {
        let cluster = filled(&rack).await;
        cluster.change(Change::CreateVolume { name: "w".to_owned(), size: 1 << 46, thin: true }).await.unwrap();
        let (before, volume) = (cluster.stats().await.unwrap().cleaned_blocks, attach(&cluster, "w").await);
        volume.zero(0, volume.size(), true).await.unwrap();
        assert_in_order(&cluster).await;
        assert_eq!(cluster.stats().await.unwrap().cleaned_blocks, before);
    });
}

#[test]
fn blocks_of_zeros_take_no_space_and_fit_in_a_full_pool() {
    simulate(async |rack| {
        let cluster = start(&rack, MIRROR, &["a", "b"]).await;
        cluster.change(Change::CreateVolume { name: "v".to_owned(), size: 128 * MIB, thin: true }).await.unwrap();
        let volume = attach(&cluster, "v").await;
        assert!(matches!(fill(&volume, 1).await, Err(Error::NoSpace { .. })));
        fill(&volume, 0).await.unwrap();
        let mut data = vec![0; MIB as usize];
        data[5 * BLOCK as usize + 4095] = 9;
        volume.write(MIB, data.clone().into(), true).await.unwrap();
        assert_in_order(&cluster).await;
        assert_eq!(cluster.status().await.unwrap().used_bytes, BLOCK);
        assert_eq!(volume.read(MIB, MIB as usize).await.unwrap().concat(), data);
    });
}

#[test]
fn a_small_checkpoint_does_not_write_the_catalog() {
    simulate(async |rack| {
        let cluster = start(&rack, Layout::Raid5, &DISKS).await;
        let volume = create(&cluster, "v", MIB).await;
        for index in 0..1500 {
            take_snapshot(&cluster, &format!("{index:060}")).await;
        }
        for block in 0..40 {
            let (_, written) = blocks_moved(&cluster, async || {
                volume.write(block * BLOCK, vec![1; BLOCK as usize].into(), false).await.unwrap();
                cluster.settle().await.unwrap();
            })
            .await;
            assert!(written < 60, "{written} blocks were written, and one copy of the catalog has 40");
        }
        assert_in_order(&cluster).await;
    });
}

#[test]
fn a_write_that_waits_for_space_holds_up_no_other() {
    simulate(async |rack| {
        let cluster = filled(&rack).await;
        let other = create(&cluster, "other", MIB).await;
        cluster.change(Change::CreateVolume { name: "big".to_owned(), size: 64 * MIB, thin: true }).await.unwrap();
        let big = attach(&cluster, "big").await;
        assert!(matches!(fill(&big, 2).await, Err(Error::NoSpace { .. })));
        cluster.change(Change::DeleteVolume { name: "v".to_owned(), force: true }).await.unwrap();
        let mut waiting = std::pin::pin!(big.write(32 * MIB, vec![3; 24 * MIB as usize].into(), false));
        tokio::select! {
            biased;
            _ = &mut waiting => panic!("the write that lacks space came first"),
            done = other.write(0, vec![4; BLOCK as usize].into(), true) => done.unwrap(),
        }
        waiting.await.unwrap();
        assert_in_order(&cluster).await;
    });
}

#[test]
fn a_write_that_lacks_space_waits_only_for_the_part_of_a_trim_that_frees_some() {
    simulate(async |rack| {
        let cluster = filled(&rack).await;
        take_snapshot(&cluster, "s").await;
        let volume = attach(&cluster, "v").await;
        volume.write(VOLUME_BYTES - MIB, vec![2; MIB as usize].into(), false).await.unwrap();
        cluster.change(Change::CreateVolume { name: "big".to_owned(), size: 64 * MIB, thin: true }).await.unwrap();
        let big = attach(&cluster, "big").await;
        assert!(matches!(fill(&big, 2).await, Err(Error::NoSpace { .. })));
        cluster.settle().await.unwrap();
        volume.zero(0, VOLUME_BYTES, false).await.unwrap();
        let write = big.write(32 * MIB, vec![3; 24 * MIB as usize].into(), false).await;
        assert!(matches!(write, Err(Error::NoSpace { .. })));
        let (status, usage) = (cluster.status().await.unwrap(), cluster.usage().await.unwrap());
        let unresolved = usage.iter().find(|it| it.volume == "v" && it.snapshot.is_none()).unwrap().used_bytes;
        assert!(unresolved > VOLUME_BYTES / 2, "the write waited until only {unresolved} bytes were left to trim");
        assert_in_order(&cluster).await;
        assert_eq!(cluster.status().await.unwrap().used_bytes, status.used_bytes, "there was more to free");
    });
}
