//! Simulated disks keep the device contract, and each fault does what its name says.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use holdfast_device::sim::{BLOCK, Cut, Fault, FaultKind, Faults, FaultyProvider, Medium, PageCache, Rack, SECTOR};
use holdfast_device::{Device, DeviceError, Mode, Op, OpenError, Provider};
use tokio::time::{Instant, timeout};

const SIZE: u64 = 1 << 20;

fn write(block: u64, byte: u8, durable: bool) -> Op {
    Op::Write { offset: block * BLOCK as u64, buffers: vec![vec![byte; BLOCK].into()], durable, uncached: false }
}

fn read(block: u64) -> Op {
    Op::Read { offset: block * BLOCK as u64, length: BLOCK, uncached: false }
}

fn stored(rack: &Rack, block: u64) -> BTreeSet<u8> {
    rack.with_medium("a", |medium| medium.block(block).iter().copied().collect()).unwrap()
}

async fn faulty() -> (Rack, Faults, FaultyProvider, Rc<dyn Device>) {
    let (rack, faults) = (Rack::new(1), Faults::new(1));
    let losing = rack.clone();
    let provider = FaultyProvider::new(Rc::new(rack.clone()), faults.clone())
        .on_failed_flush(move |location| losing.lose_cache(location, Cut::Drop));
    let disk = provider.open("a", Mode::Create { size: SIZE }).await.unwrap();
    (rack, faults, provider, disk)
}

#[tokio::test(start_paused = true)]
async fn a_cut_spares_only_flushed_and_durable_writes() {
    let (rack, _, provider, disk) = faulty().await;
    disk.submit(write(0, 1, false)).await.unwrap();
    let flush = disk.submit(Op::Flush);
    disk.submit(write(1, 2, false)).await.unwrap();
    flush.await.unwrap();
    disk.submit(write(2, 3, true)).await.unwrap();
    assert_eq!(disk.submit(read(1)).await.unwrap(), vec![2; BLOCK]);
    rack.power_cut(Cut::Drop);
    assert_eq!([0, 1, 2].map(|block| stored(&rack, block)), [[1].into(), [0].into(), [3].into()]);
    assert!(matches!(disk.submit(read(0)).await, Err(DeviceError::Gone(_))));
    assert!(provider.open("a", Mode::Write).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_cut_keeps_drops_and_tears_writes_in_flight_by_sector() {
    let (rack, _, _, disk) = faulty().await;
    let _in_flight: Vec<_> = (0..64).map(|block| disk.submit(write(block, 1, false))).collect();
    rack.power_cut(Cut::Mixed);
    let outcomes: BTreeSet<_> = (0..64).map(|block| stored(&rack, block)).collect();
    assert_eq!(outcomes, [[0].into(), [1].into(), [0, 1].into()].into());
    let image = rack.with_medium("a", |medium| medium.read(0, 64 * BLOCK)).unwrap();
    assert!(image.chunks(SECTOR).all(|sector| sector.iter().all(|&byte| byte == sector[0])));
}

#[tokio::test(start_paused = true)]
async fn doomed_writes_read_back_but_do_not_survive() {
    let (rack, _, _, disk) = faulty().await;
    disk.submit(write(0, 1, false)).await.unwrap();
    rack.with_medium("a", Medium::doom_cache);
    disk.submit(Op::Flush).await.unwrap();
    assert_eq!(stored(&rack, 0), [1].into());
    rack.power_cut(Cut::Drop);
    assert_eq!(stored(&rack, 0), [0].into());
}

#[tokio::test(start_paused = true)]
async fn operations_reorder_the_same_way_for_a_seed() {
    async fn order() -> Vec<u64> {
        let (_, _, _, disk) = faulty().await;
        let reads = (0..16).map(|block| {
            let reading = disk.submit(read(block));
            async move { reading.await.map(|_| block).unwrap() }
        });
        reads.collect::<FuturesUnordered<_>>().collect().await
    }
    let first = order().await;
    assert!(!first.is_sorted());
    assert_eq!(first, order().await);
}

#[tokio::test(start_paused = true)]
async fn a_writer_excludes_others_and_readers_share() {
    let (rack, _, _, disk) = faulty().await;
    assert_eq!(rack.open("a", Mode::Read).await.err(), Some(OpenError::Busy));
    drop(disk);
    let _readers = (rack.open("a", Mode::Read).await.unwrap(), rack.open("a", Mode::Read).await.unwrap());
    assert_eq!(rack.open("a", Mode::Write).await.err(), Some(OpenError::Busy));
    assert_eq!(rack.open("b", Mode::Write).await.err(), Some(OpenError::Absent));
}

#[tokio::test(start_paused = true)]
async fn errors_respect_their_range_rate_and_count() {
    let (_, faults, _, disk) = faulty().await;
    let ranged =
        faults.inject("a", Fault { range: Some(4096..4097), count: Some(2), ..Fault::new(FaultKind::ReadError) });
    for (block, succeeds) in [(0, true), (1, false), (2, true), (1, false), (1, true)] {
        assert_eq!(disk.submit(read(block)).await.is_ok(), succeeds);
    }
    assert_eq!((faults.fired(ranged), faults.in_force(ranged)), (2, false));
    let rated = faults.inject("a", Fault { rate: 0.1, ..Fault::new(FaultKind::WriteError) });
    let mut failed = 0;
    for _ in 0..1000 {
        failed += u64::from(disk.submit(write(0, 1, false)).await.is_err());
    }
    assert!((60..140).contains(&failed) && failed == faults.fired(rated));
}

#[tokio::test(start_paused = true)]
async fn a_failed_flush_loses_writes_and_a_full_host_refuses_them() {
    let (rack, faults, _, disk) = faulty().await;
    disk.submit(write(0, 1, false)).await.unwrap();
    faults.inject("a", Fault::new(FaultKind::FlushError));
    faults.inject("a", Fault::new(FaultKind::HostFull));
    assert!(disk.submit(Op::Flush).await.is_err());
    assert_eq!(disk.submit(write(0, 2, false)).await, Err(DeviceError::Full));
    assert_eq!(stored(&rack, 0), [0].into());
    assert_eq!(faults.heal("a"), 2);
    assert_eq!(disk.submit(Op::Flush).await, Ok(Bytes::new()));
}

#[tokio::test(start_paused = true)]
async fn silent_faults_acknowledge_and_do_harm() {
    let (rack, faults, _, disk) = faulty().await;
    for (block, kind) in [(1, FaultKind::LostWrite), (2, FaultKind::TornWrite), (150, FaultKind::MisdirectedWrite)] {
        faults.inject("a", Fault::new(kind));
        disk.submit(write(block, block as u8, false)).await.unwrap();
    }
    assert_eq!([1, 2, 150].map(|block| stored(&rack, block)), [[0].into(), [0, 2].into(), [0].into()]);
    assert!((0..256).any(|block| stored(&rack, block) == [150].into()));

    faults.inject("a", Fault::new(FaultKind::Flip));
    let flipped = disk.submit(read(3)).await.unwrap();
    assert_eq!(flipped.iter().filter(|&&byte| byte != 0).count(), 1);
    assert_eq!(disk.submit(read(3)).await.unwrap(), flipped);
    disk.submit(write(3, 0, false)).await.unwrap();
    assert_eq!(disk.submit(read(3)).await.unwrap(), vec![0; BLOCK]);
}

#[tokio::test(start_paused = true)]
async fn a_vanished_disk_must_be_opened_again_and_a_dead_one_cannot_be() {
    let (_, faults, provider, disk) = faulty().await;
    faults.inject("a", Fault::new(FaultKind::Vanish));
    assert_eq!(provider.open("a", Mode::Write).await.err(), Some(OpenError::Absent));
    faults.heal("a");
    assert!(matches!(disk.submit(read(0)).await, Err(DeviceError::Gone(_))));
    drop(disk);
    let disk = provider.open("a", Mode::Write).await.unwrap();
    disk.submit(read(0)).await.unwrap();
    faults.inject("a", Fault::new(FaultKind::Die));
    assert!(matches!(disk.submit(read(0)).await, Err(DeviceError::Io(_))));
    assert!(matches!(provider.open("a", Mode::Write).await, Err(OpenError::Failed(_))));
}

#[tokio::test(start_paused = true)]
async fn a_hung_write_lands_late_and_a_slow_one_waits() {
    let (rack, faults, _, disk) = faulty().await;
    let hang = faults.inject("a", Fault::new(FaultKind::Hang));
    let mut hung = disk.submit(write(0, 1, false));
    assert!(timeout(Duration::from_secs(3600), &mut hung).await.is_err());
    assert_eq!(stored(&rack, 0), [0].into());
    faults.end(hang);
    hung.await.unwrap();
    assert_eq!(stored(&rack, 0), [1].into());

    let second = Duration::from_secs(1);
    faults.inject("a", Fault { duration: Some(second), ..Fault::new(FaultKind::Hang) });
    faults.inject("a", Fault { delay: second, ..Fault::new(FaultKind::Slow) });
    let start = Instant::now();
    disk.submit(read(0)).await.unwrap();
    assert_eq!(start.elapsed().as_secs(), 2);
}

#[test]
fn fault_names_parse_and_a_wrong_one_lists_them() {
    assert!(FaultKind::ALL.into_iter().all(|kind| kind.name().parse() == Ok(kind)));
    assert_eq!("Read_Error".parse(), Ok(FaultKind::ReadError));
    assert!("melt".parse::<FaultKind>().unwrap_err().to_string().contains("lost-write, misdirected-write"));
}

async fn cached() -> (Rack, Faults, PageCache, Rc<dyn Device>) {
    let (rack, faults, provider, disk) = faulty().await;
    drop(disk);
    let cache = PageCache::new(Rc::new(provider), 1);
    let disk = cache.open("a", Mode::Write).await.unwrap();
    for block in 0..32 {
        disk.submit(write(block, 1, true)).await.unwrap();
    }
    (rack, faults, cache, disk)
}

fn blocks_in_memory(disk: &dyn Device) -> usize {
    (0..32).filter(|block| disk.read_now(block * BLOCK as u64, BLOCK, &mut Vec::new())).count()
}

#[tokio::test(start_paused = true)]
async fn the_page_cache_hides_faults_until_it_evicts_but_not_from_uncached_reads() {
    let (rack, faults, _, disk) = cached().await;
    rack.with_medium("a", |medium| medium.overwrite(0, &[2; 32 * BLOCK]));
    let uncached = disk.submit(Op::Read { offset: 0, length: BLOCK, uncached: true }).await.unwrap();
    assert!(disk.is_cached() && uncached[0] == 2);
    faults.inject("a", Fault::new(FaultKind::ReadError));
    let mut outcomes = BTreeSet::new();
    for block in 0..32 {
        outcomes.insert(disk.submit(read(block)).await.ok().map(|data| data[0]));
    }
    assert_eq!(outcomes, [None, Some(1)].into());
}

#[tokio::test(start_paused = true)]
async fn the_page_cache_forgets_after_an_uncached_write_a_failed_flush_or_a_cut() {
    for cause in ["write", "flush", "cut"] {
        let (_, faults, cache, disk) = cached().await;
        assert!(blocks_in_memory(&*disk) > 16);
        match cause {
            "write" => {
                let buffers = vec![vec![2; 32 * BLOCK].into()];
                disk.submit(Op::Write { offset: 0, buffers, durable: false, uncached: true }).await.unwrap();
            }
            "flush" => {
                faults.inject("a", Fault::new(FaultKind::FlushError));
                disk.submit(Op::Flush).await.unwrap_err();
            }
            _ => cache.forget_all(),
        }
        assert_eq!(blocks_in_memory(&*disk), 0, "{cause}");
    }
}
