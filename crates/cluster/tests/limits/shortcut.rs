//! Requests that are served at once keep every rule of those that wait.

use std::time::Duration;

use holdfast_cluster::{Death, Moment, Target};

use super::*;

const BLOCK: usize = 4096;

fn block_of(byte: u8) -> Bytes {
    vec![byte; BLOCK].into()
}

/// The first byte of the first block, if that can be had at once.
fn peek(volume: &Volume) -> Option<u8> {
    let mut out = vec![99];
    let is_served = volume.read_now(0, BLOCK, &mut out);
    assert_eq!(out.len(), 1 + if is_served { BLOCK } else { 0 });
    out.get(1).copied()
}

async fn rest() {
    tokio::time::sleep(Duration::from_millis(500)).await;
}

async fn idle_volume(rack: &Rack, options: Options) -> (Cluster, Volume) {
    let cluster = try_start(rack, options).await.unwrap();
    let volume = create(&cluster, "v", MIB).await;
    rest().await;
    (cluster, volume)
}

#[test]
fn a_write_is_seen_counted_and_survives_a_death_and_after_a_flush_a_cut() {
    simulate(async |rack| {
        let (cluster, volume) = idle_volume(&rack, options(MIRROR, &["a", "b"])).await;
        assert_eq!(peek(&volume), Some(0));
        assert!(volume.write_now(0, &block_of(1)));
        assert_eq!(peek(&volume), Some(1));
        cluster.kill(Target::Cache, Death::Kill, Moment::AfterMessages(0)).await.unwrap();
        rest().await;
        assert_eq!(peek(&volume), None);
        assert_eq!(volume.read(0, BLOCK).await.unwrap().concat(), block_of(1));
        rest().await;
        assert_eq!(peek(&volume), Some(1));
        let stats = cluster.stats().await.unwrap();
        assert_eq!((stats.recoveries, stats.reads.operations, stats.writes.bytes), (0, 4, BLOCK as u64));

        assert!(volume.write_now(0, &block_of(2)));
        volume.flush().await.unwrap();
        cluster.abort().await.unwrap();
        rack.power_cut(holdfast_device::sim::Cut::Drop);
        let volume = attach(&start(&rack, MIRROR, &["a", "b"]).await, "v").await;
        assert_eq!(volume.read(0, BLOCK).await.unwrap(), [block_of(2)]);
    });
}

#[test]
fn nothing_overtakes_an_earlier_request_at_any_point_of_its_way() {
    simulate(async |rack| {
        let (cluster, volume) = idle_volume(&rack, options(MIRROR, &["a", "b"])).await;
        for turns in 0..12 {
            fill(&volume, 1).await.unwrap();
            cluster.settle().await.unwrap();
            // This one has to read the rest of its block from a disk.
            let earlier = volume.write(0, vec![2; 512].into(), false);
            let (done, outcome) = tokio::sync::oneshot::channel();
            let later = volume.clone();
            tokio::task::spawn_local(async move {
                for _ in 0..turns {
                    tokio::task::spawn_local(async {}).await.unwrap();
                }
                done.send((peek(&later), later.write_now(0, &block_of(3))))
            });
            assert_eq!(outcome.await, Ok((None, false)), "after {turns} turns");
            earlier.await.unwrap();
            assert_eq!(peek(&volume), Some(2));
        }
    });
}

#[test]
fn what_would_be_refused_or_has_to_wait_is_declined() {
    simulate(async |rack| {
        let (cluster, volume) = idle_volume(&rack, options(MIRROR, &["a", "b"])).await;
        let reader = cluster.attach("v", Access::Read, "test").await.unwrap();
        assert!(!reader.write_now(0, &block_of(1)));
        for offset in [512, MIB, u64::MAX - 4095] {
            assert!(!volume.write_now(offset, &block_of(1)) && !volume.read_now(offset, BLOCK, &mut Vec::new()));
        }
        assert!(!volume.write_now(0, &Bytes::new()) && !volume.write_now(0, &block_of(1).slice(512..)));
        let elsewhere = volume.clone();
        assert_eq!(std::thread::spawn(move || peek(&elsewhere)).join().unwrap(), None);
        volume.detach();
        assert!(!volume.write_now(0, &block_of(1)) && peek(&volume).is_none());
        assert_eq!(peek(&reader), Some(0));
        cluster.shutdown().await.unwrap();
        assert_eq!(peek(&reader), None);

        let (_cluster, volume) =
            idle_volume(&rack, Options { write_through: true, ..options(MIRROR, &["c", "d"]) }).await;
        assert!(!volume.write_now(0, &block_of(1)));
    });
}

#[test]
fn writes_stop_at_the_limit_of_dirty_memory_and_in_a_halted_pool() {
    simulate(async |rack| {
        let (cluster, volume) = idle_volume(&rack, Options { cache_bytes: 0, ..options(MIRROR, &["a", "b"]) }).await;
        let taken = (0..10_000).take_while(|_| volume.write_now(0, &block_of(1))).count();
        assert!((1..=2048).contains(&taken), "{taken}");
        cluster.settle().await.unwrap();
        assert!(volume.write_now(0, &block_of(2)));
        let _away = ["a", "b"].map(|disk| rack.remove(disk));
        assert!(volume.flush().await.is_err());
        assert!(!volume.write_now(0, &block_of(3)));
    });
}
