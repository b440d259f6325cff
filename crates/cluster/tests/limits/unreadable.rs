//! Data that cannot be read is kept and tried again, until it reads or the operator gives it up.

use std::time::Duration;

use holdfast_cluster::{Error, MAP_PAGE_MAGIC, Tuning};
use holdfast_device::sim::{Cut, Fault, FaultKind, Faults, FaultyProvider, Medium};
use tokio::time::sleep;

use super::*;

const DISKS: [&str; 2] = ["a", "b"];
const BLOCK: usize = 4096;
const DAY: Duration = Duration::from_secs(86_400);

/// A mirror whose reads of some blocks fail on both disks until it is told otherwise.
struct Mirror {
    rack: Rack,
    faults: Faults,
}

impl Mirror {
    /// `v` holds ones but for its third block, which holds sevens. `w` holds zeros.
    async fn filled(rack: Rack) -> Self {
        let mirror = Self { rack, faults: Faults::new(1) };
        let cluster = mirror.start().await;
        let volume = create(&cluster, "v", 16 * MIB).await;
        fill(&volume, 1).await.unwrap();
        volume.write(2 * BLOCK as u64, vec![7; BLOCK].into(), false).await.unwrap();
        create(&cluster, "w", MIB / 4).await;
        cluster.shutdown().await.unwrap();
        mirror
    }

    async fn start(&self) -> Cluster {
        self.start_tuned(Tuning::default()).await
    }

    async fn start_tuned(&self, tuning: Tuning) -> Cluster {
        let provider = FaultyProvider::new(Rc::new(self.rack.clone()), self.faults.clone());
        Cluster::start(Options { tuning, ..options(MIRROR, &DISKS) }, Rc::new(provider)).await.unwrap()
    }

    fn hide(&self, is_chosen: impl Fn(&[u8]) -> bool) {
        for disk in DISKS {
            let find =
                |medium: &mut Medium| medium.written().into_iter().filter(|&it| is_chosen(medium.block(it))).collect();
            let blocks: Vec<u64> = self.rack.with_medium(disk, find).unwrap();
            assert!(!blocks.is_empty());
            for start in blocks.into_iter().map(|block| block * BLOCK as u64) {
                let range = Some(start..start + BLOCK as u64);
                self.faults.inject(disk, Fault { range, ..Fault::new(FaultKind::ReadError) });
            }
        }
    }

    fn hide_first_leaf(&self) {
        self.hide(|block| block[..4] == MAP_PAGE_MAGIC && block[4] == 0 && block[10..12] == [0; 2]);
    }

    fn heal(&self) {
        for disk in DISKS {
            self.faults.heal(disk);
        }
    }
}

async fn first_byte(volume: &Volume, block: u64) -> Result<u8> {
    volume.read(block * BLOCK as u64, BLOCK).await.map(|pieces| pieces[0][0])
}

async fn lost_bytes(cluster: &Cluster) -> u64 {
    cluster.status().await.unwrap().lost.iter().map(|range| range.length).sum()
}

#[test]
fn a_write_under_an_unreadable_page_outlasts_a_power_cut_and_joins_the_map_when_the_page_reads() {
    simulate(async |rack| {
        let mirror = Mirror::filled(rack).await;
        mirror.hide_first_leaf();
        let cluster = mirror.start().await;
        let (v, w) = (attach(&cluster, "v").await, attach(&cluster, "w").await);
        v.write(0, vec![2; BLOCK].into(), true).await.unwrap();
        sleep(DAY).await;

        assert_eq!(v.write(BLOCK as u64, vec![3; BLOCK].into(), false).await, Err(Error::Lost));
        v.write(15 * MIB, vec![4; BLOCK].into(), false).await.unwrap();
        fill(&w, 5).await.unwrap();
        let refused = cluster.change(Change::CreateSnapshot { volume: "v".to_owned(), snapshot: "s".to_owned() }).await;
        assert!(matches!(refused, Err(Error::Unavailable(_))), "{refused:?}");
        cluster.abort().await.unwrap();
        mirror.rack.power_cut(Cut::Drop);

        let cluster = mirror.start().await;
        let (v, w) = (attach(&cluster, "v").await, attach(&cluster, "w").await);
        assert_eq!((first_byte(&v, 0).await, first_byte(&v, 1).await), (Ok(2), Err(Error::Lost)));
        assert!(holds(&w, 5).await);
        mirror.heal();
        assert_in_order(&cluster).await;
        snapshot(&cluster, "v").await;
        let snapshot = attach(&cluster, "v@s").await;
        for (block, byte) in [(0, 2), (1, 1), (2, 7), (15 * 256, 4)] {
            assert_eq!(first_byte(&snapshot, block).await, Ok(byte));
        }
        assert_eq!(lost_bytes(&cluster).await, 0);
    });
}

#[test]
fn a_block_that_fails_for_a_day_reads_again_afterwards_unasked() {
    simulate(async |rack| {
        let mirror = Mirror::filled(rack).await;
        mirror.hide(|block| block == [7; BLOCK]);
        let cluster = mirror.start().await;
        let volume = attach(&cluster, "v").await;
        assert_eq!(first_byte(&volume, 2).await, Err(Error::Lost));
        sleep(DAY).await;
        let status = cluster.status().await.unwrap();
        assert_eq!((lost_bytes(&cluster).await, status.waiting.len()), (BLOCK as u64, 2), "{status:#?}");

        mirror.heal();
        sleep(Duration::from_secs(11 * 60)).await;
        let status = cluster.status().await.unwrap();
        assert!(status.lost.is_empty() && status.waiting.is_empty(), "{status:#?}");
        assert_eq!(first_byte(&volume, 2).await, Ok(7));
    });
}

#[test]
fn giving_up_takes_no_more_than_was_agreed_and_spares_what_reads_again() {
    simulate(async |rack| {
        let mirror = Mirror::filled(rack).await;
        mirror.hide(|block| block == [7; BLOCK]);
        let cluster = mirror.start().await;
        let volume = attach(&cluster, "v").await;
        assert_eq!(first_byte(&volume, 2).await, Err(Error::Lost));
        cluster.settle().await.unwrap();
        let refused = cluster.change(Change::GiveUp { most_bytes: BLOCK as u64 - 1 }).await.unwrap_err();
        assert!(refused.to_string().contains("nothing was given up"), "{refused}");

        mirror.heal();
        cluster.change(Change::GiveUp { most_bytes: BLOCK as u64 }).await.unwrap();
        assert_eq!(first_byte(&volume, 2).await, Ok(7));
    });
}

#[test]
fn a_block_that_was_given_up_stays_an_error_until_it_is_overwritten() {
    simulate(async |rack| {
        let mirror = Mirror::filled(rack).await;
        mirror.hide(|block| block == [7; BLOCK]);
        let cluster = mirror.start().await;
        assert_eq!(first_byte(&attach(&cluster, "v").await, 2).await, Err(Error::Lost));
        cluster.settle().await.unwrap();
        cluster.change(Change::GiveUp { most_bytes: BLOCK as u64 }).await.unwrap();
        cluster.settle().await.unwrap();
        assert_eq!(cluster.status().await.unwrap().waiting, []);
        cluster.shutdown().await.unwrap();
        mirror.heal();

        let cluster = mirror.start().await;
        let volume = attach(&cluster, "v").await;
        assert_in_order(&cluster).await;
        assert_eq!((first_byte(&volume, 2).await, first_byte(&volume, 3).await), (Err(Error::Lost), Ok(1)));
        assert_eq!(lost_bytes(&cluster).await, BLOCK as u64);
        fill(&volume, 8).await.unwrap();
        assert_in_order(&cluster).await;
        assert!(holds(&volume, 8).await && lost_bytes(&cluster).await == 0);
    });
}

#[test]
fn entries_of_a_page_that_was_given_up_do_not_return_from_the_journal() {
    let tuning = || Tuning {
        map_cache_pages: Some(1),
        map_page_entries: Some(16),
        journal_entries: Some(512),
        ..Tuning::default()
    };
    // Some of these stop while a sweep has merged a part of the journal.
    for writes in 6..12 {
        simulate(async |rack| {
            let mirror = Mirror { rack, faults: Faults::new(1) };
            let cluster = mirror.start_tuned(tuning()).await;
            let volume = create(&cluster, "v", 4 * MIB).await;
            for write in 0..writes {
                volume.write(write * 80 * BLOCK as u64, vec![1; 80 * BLOCK].into(), false).await.unwrap();
                sleep(Duration::from_secs(6)).await;
            }
            mirror.hide(|block| block[..4] == MAP_PAGE_MAGIC && block[4] == 0 || block == [1; BLOCK]);
            _ = volume.read(0, 4 << 20).await;
            cluster.change(Change::GiveUp { most_bytes: u64::MAX }).await.unwrap();
            cluster.shutdown().await.unwrap();
            mirror.heal();

            let cluster = mirror.start_tuned(tuning()).await;
            assert_in_order(&cluster).await;
            fill(&attach(&cluster, "v").await, 2).await.unwrap();
            assert_in_order(&cluster).await;
        });
    }
}

#[test]
fn a_restored_volume_is_written_as_cheaply_as_one_that_never_lost_a_page() {
    async fn disk_reads_for_a_write(cluster: &Cluster, volume: &Volume) -> u64 {
        let reads = async || cluster.stats().await.unwrap().disks.iter().map(|disk| disk.reads).sum::<u64>();
        let before = reads().await;
        volume.write(0, vec![9; MIB as usize].into(), true).await.unwrap();
        cluster.settle().await.unwrap();
        reads().await - before
    }
    simulate(async |rack| {
        let mirror = Mirror::filled(rack).await;
        mirror.hide_first_leaf();
        let cluster = mirror.start().await;
        let volume = attach(&cluster, "v").await;
        assert_eq!(first_byte(&volume, 0).await, Err(Error::Lost));
        cluster.settle().await.unwrap();
        cluster.change(Change::GiveUp { most_bytes: lost_bytes(&cluster).await }).await.unwrap();
        mirror.heal();
        assert_eq!(first_byte(&volume, 0).await, Err(Error::Lost));

        volume.write(0, vec![8; 2 * MIB as usize].into(), true).await.unwrap();
        assert_in_order(&cluster).await;
        assert_eq!(lost_bytes(&cluster).await, 0);
        // While a range is remembered as lost, a trim there must leave marks. So a trim that frees all shows it gone.
        volume.zero(0, volume.size(), true).await.unwrap();
        assert_in_order(&cluster).await;
        assert_eq!(cluster.status().await.unwrap().used_bytes, 0);
        assert_eq!(disk_reads_for_a_write(&cluster, &volume).await, 0);
    });
}

#[test]
fn a_comparison_fails_where_a_page_is_unreadable_or_given_up() {
    async fn compare(cluster: &Cluster, base: &str, target: &str) -> Result<Vec<(u64, u64)>> {
        let (mut diff, mut ranges) = (cluster.diff(base, target, "test").await?, Vec::new());
        loop {
            let page = diff.next_page().await?;
            ranges.extend(page.ranges.iter().map(|range| (range.offset, range.length)));
            if page.is_last() {
                return Ok(ranges);
            }
        }
    }
    simulate(async |rack| {
        let mirror = Mirror { rack, faults: Faults::new(1) };
        let cluster = mirror.start().await;
        let take = |name: &str| Change::CreateSnapshot { volume: "v".to_owned(), snapshot: name.to_owned() };
        let volume = create(&cluster, "v", 16 * MIB).await;
        cluster.change(take("empty")).await.unwrap();
        fill(&volume, 1).await.unwrap();
        cluster.change(take("full")).await.unwrap();
        cluster.shutdown().await.unwrap();

        mirror.hide_first_leaf();
        let cluster = mirror.start().await;
        assert_eq!(compare(&cluster, "v@empty", "v@full").await, Err(Error::Lost));
        mirror.heal();
        assert_eq!(compare(&cluster, "v@empty", "v@full").await, Ok(vec![(0, 16 * MIB)]));
        cluster.shutdown().await.unwrap();

        mirror.hide_first_leaf();
        let cluster = mirror.start().await;
        assert_eq!(first_byte(&attach(&cluster, "v").await, 0).await, Err(Error::Lost));
        cluster.change(Change::GiveUp { most_bytes: u64::MAX }).await.unwrap();
        mirror.heal();
        assert_eq!(compare(&cluster, "v@empty", "v@full").await, Err(Error::Lost));

        let volume = attach(&cluster, "v").await;
        volume.write(0, vec![2; 4 * MIB as usize].into(), false).await.unwrap();
        cluster.change(take("restored")).await.unwrap();
        volume.write(0, vec![3; BLOCK].into(), false).await.unwrap();
        cluster.change(take("later")).await.unwrap();
        assert_eq!(compare(&cluster, "v@full", "v@restored").await, Err(Error::Lost));
        for snapshot in ["empty", "full"] {
            let change = Change::DeleteSnapshot { volume: "v".to_owned(), snapshot: snapshot.to_owned(), force: false };
            cluster.change(change).await.unwrap();
        }
        cluster.settle().await.unwrap();
        assert_eq!(compare(&cluster, "v@restored", "v@later").await, Ok(vec![(0, BLOCK as u64)]));
    });
}
