//! What the engine tells the host about its cache: which bytes to fetch early, and which to keep out.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use futures_util::future::LocalBoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use holdfast_device::{Completion, Device, Mode, Op, OpenError, Provider};

use super::*;

const BLOCK: u64 = 4096;
const DISKS: [&str; 4] = ["a", "b", "c", "d"];
const SIZE: u64 = 24 * MIB;

/// Blocks, by disk and number, and counts of them.
#[derive(Default)]
struct Tally {
    hinted: BTreeSet<(String, u64)>,
    /// What the host's cache holds.
    cached: BTreeMap<(String, u64), Vec<u8>>,
    /// Whether that can be read without waiting.
    is_prompt: bool,
    unhinted_reads: u64,
    uncached_reads: u64,
    cached_writes: u64,
    uncached_writes: u64,
}

#[derive(Clone)]
struct Watcher {
    rack: Rack,
    tally: Rc<RefCell<Tally>>,
}

struct Watched {
    device: Rc<dyn Device>,
    name: String,
    tally: Rc<RefCell<Tally>>,
}

impl Provider for Watcher {
    fn open(&self, location: &str, mode: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        let (opening, name, tally) = (self.rack.open(location, mode), location.to_owned(), self.tally.clone());
        async move { Ok(Rc::new(Watched { device: opening.await?, name, tally }) as Rc<dyn Device>) }.boxed_local()
    }

    fn undo_create(&self, location: &str) -> LocalBoxFuture<'static, ()> {
        self.rack.undo_create(location)
    }
}

impl Watched {
    fn blocks(&self, bytes: Range<u64>) -> impl Iterator<Item = (String, u64)> {
        (bytes.start / BLOCK..bytes.end / BLOCK).map(|block| (self.name.clone(), block))
    }
}

impl Device for Watched {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn depth(&self) -> usize {
        self.device.depth()
    }

    fn is_cached(&self) -> bool {
        true
    }

    fn read_now(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> bool {
        let tally = self.tally.borrow();
        let block = tally.cached.get(&(self.name.clone(), offset / BLOCK));
        block.filter(|it| tally.is_prompt && it.len() == length).map(|it| out.extend_from_slice(it)).is_some()
    }

    fn submit(&self, op: Op) -> Completion {
        let tally = &mut *self.tally.borrow_mut();
        match op {
            Op::Read { length, uncached: true, .. } => tally.uncached_reads += length as u64 / BLOCK,
            Op::Read { offset, length, .. } => {
                let unhinted = self.blocks(offset..offset + length as u64).filter(|it| !tally.hinted.contains(it));
                tally.unhinted_reads += unhinted.count() as u64;
                let (blocks, tally): (Vec<_>, _) =
                    (self.blocks(offset..offset + length as u64).collect(), self.tally.clone());
                let through_cache = move |bytes: Bytes| {
                    let cached = &mut tally.borrow_mut().cached;
                    let block = |(key, read): (_, &[u8])| cached.entry(key).or_insert_with(|| read.to_vec()).clone();
                    blocks.into_iter().zip(bytes.chunks(BLOCK as usize)).flat_map(block).collect()
                };
                return self.device.submit(op).map_ok(through_cache).boxed_local();
            }
            Op::Write { offset, ref buffers, uncached, .. } => {
                let length: u64 = buffers.iter().map(|buffer| buffer.len() as u64).sum();
                *(if uncached { &mut tally.uncached_writes } else { &mut tally.cached_writes }) += length / BLOCK;
                self.blocks(offset..offset + length).for_each(|block| _ = tally.cached.remove(&block));
            }
            Op::Flush | Op::Discard { .. } | Op::Allocate { .. } => {}
        }
        self.device.submit(op)
    }

    fn prefetch(&self, ranges: Vec<Range<u64>>) {
        self.tally.borrow_mut().hinted.extend(ranges.into_iter().flat_map(|range| self.blocks(range)));
    }
}

/// A filled volume on raid5, opened again with these of its disks.
async fn watched(rack: Rack, disks: &[&str]) -> (Cluster, Volume, Rc<RefCell<Tally>>) {
    let cluster = start(&rack, Layout::Raid5, &DISKS).await;
    fill(&create(&cluster, "v", SIZE).await, 1).await.unwrap();
    cluster.shutdown().await.unwrap();
    let watcher = Watcher { rack, tally: Rc::default() };
    let cluster = Cluster::start(options(Layout::Raid5, disks), Rc::new(watcher.clone())).await.unwrap();
    let volume = attach(&cluster, "v").await;
    watcher.tally.take();
    (cluster, volume, watcher.tally)
}

fn scattered(count: u64) -> impl Iterator<Item = u64> {
    (0..count).map(|index| index * 1237 * BLOCK % SIZE)
}

#[test]
fn a_stream_finds_its_blocks_fetched_and_parity_only_if_it_is_needed() {
    for (disks, most_hinted) in [(&DISKS[..], SIZE / BLOCK * 11 / 10), (&DISKS[1..], SIZE / BLOCK * 12 / 10)] {
        simulate(async |rack| {
            let (_cluster, volume, tally) = watched(rack, disks).await;
            for offset in (0..SIZE).step_by(64 << 10) {
                assert!(volume.read(offset, 64 << 10).await.unwrap().concat() == [1; 64 << 10]);
            }
            let (unhinted, hinted) = (tally.borrow().unhinted_reads, tally.borrow().hinted.len() as u64);
            assert!(unhinted < SIZE / BLOCK / 20 && hinted < most_hinted, "{unhinted} and {hinted}");
        });
    }
}

#[test]
fn scattered_reads_fetch_nothing_early_and_only_repeated_ones_fill_the_cache() {
    simulate(async |rack| {
        let (cluster, volume, tally) = watched(rack, &DISKS).await;
        let mut cached = Vec::new();
        for _ in 0..2 {
            for offset in scattered(SIZE / BLOCK) {
                volume.read(offset, BLOCK as usize).await.unwrap();
            }
            cached.push(cluster.stats().await.unwrap().cache_clean_bytes / MIB);
        }
        assert!(cached[0] == 16 && cached[1] >= 22, "{cached:?}");
        assert!(tally.borrow().hinted.is_empty());
    });
}

#[test]
fn a_scrub_reads_the_media_and_not_the_cache_of_the_host() {
    simulate(async |rack| {
        let (cluster, _volume, tally) = watched(rack, &DISKS).await;
        cluster.change(Change::Scrub).await.unwrap();
        cluster.settle().await.unwrap();
        assert!(tally.borrow().uncached_reads >= SIZE / BLOCK * 4 / 3);
    });
}

#[test]
fn a_scrub_restores_from_the_cache_of_the_host_what_the_disks_have_lost() {
    simulate(async |rack| {
        let (cluster, volume, tally) = watched(rack.clone(), &DISKS).await;
        assert!(holds(&volume, 1).await);
        let cached_on = |disk: &str, block| {
            tally.borrow().cached.get(&(disk.to_owned(), block)).is_some_and(|it| it[..] == [1; 4096])
        };
        let row = (0..32 * MIB / BLOCK).find(|&block| cached_on("a", block) && cached_on("b", block)).unwrap();
        for disk in ["a", "b"] {
            rack.with_medium(disk, |medium| medium.overwrite(row * BLOCK, &[0xee; 64])).unwrap();
        }
        cluster.change(Change::Scrub).await.unwrap();
        cluster.settle().await.unwrap();
        for disk in ["a", "b"] {
            assert_eq!(rack.with_medium(disk, |medium| medium.block(row)[0]), Some(1));
        }
    });
}

#[test]
fn long_writes_stay_out_of_the_cache_of_the_host_and_scattered_ones_do_not() {
    simulate(async |rack| {
        let (_cluster, volume, tally) = watched(rack, &DISKS).await;
        fill(&volume, 2).await.unwrap();
        let streamed = tally.take();
        assert!(streamed.uncached_writes > 3 * streamed.cached_writes);
        for offset in scattered(2000) {
            volume.write(offset, vec![3; BLOCK as usize].into(), false).await.unwrap();
        }
        volume.flush().await.unwrap();
        assert!(tally.borrow().cached_writes >= 2000 * 4 / 3);
    });
}

#[test]
fn a_block_of_a_missing_disk_is_worked_out_at_once_from_the_cache_of_the_host_if_that_is_right() {
    simulate(async |rack| {
        let (cluster, volume, tally) = watched(rack, &DISKS[1..]).await;
        let reconstructed = async || cluster.stats().await.unwrap().reconstructed_blocks;
        // How many blocks of a range can be had at once, and rightly. Going backwards starts no read-ahead.
        let served = |blocks: Range<u64>| {
            let read = |block| {
                let mut out = Vec::new();
                volume.read_now(block * BLOCK, BLOCK as usize, &mut out).then_some(out)
            };
            blocks.rev().filter_map(read).inspect(|out| assert!(out[..] == [1; 4096])).count() as u64
        };
        assert!(holds(&volume, 1).await);
        cluster.settle().await.unwrap();
        tally.borrow_mut().is_prompt = true;

        let (before, half) = (reconstructed().await, SIZE / BLOCK / 2);
        assert_eq!(served(0..half), half);
        assert!(reconstructed().await - before > half / 5);

        tally.borrow_mut().cached.iter_mut().filter(|((disk, _), _)| disk == "b").for_each(|(_, bytes)| bytes[9] ^= 1);
        let (before, count) = (reconstructed().await, served(half..2 * half));
        assert!((4..6).contains(&(count * 10 / half)), "{count} from the two sound disks");
        assert_eq!(reconstructed().await, before);
    });
}

#[test]
fn a_rebuilt_column_enters_the_cache_of_the_host_only_while_there_are_clients() {
    for has_client in [false, true] {
        simulate(async |rack| {
            let (cluster, volume, tally) = watched(rack, &DISKS[1..]).await;
            cluster.change(Change::ReplaceDisk { disk: disk("a", "new"), overwrite: false }).await.unwrap();
            while has_client && cluster.stats().await.unwrap().rebuilt_bytes < SIZE / 3 {
                volume.read(0, 1 << 17).await.unwrap();
            }
            cluster.settle().await.unwrap();
            let Tally { cached_writes, uncached_writes, .. } = tally.take();
            let expected = if has_client { cached_writes } else { uncached_writes };
            assert!(expected > SIZE / BLOCK / 4, "{cached_writes} cached and {uncached_writes} not");
            assert!(expected > (cached_writes + uncached_writes) * 3 / 4, "{cached_writes} and {uncached_writes}");
        });
    }
}
