//! Tests of the whole file system on a store in memory. They need no FUSE.

mod crashes;
mod damage;
mod files;
mod fuzz;
mod memory;
mod model;
mod names;
mod repairs;
mod space;
mod store_faults;

use std::sync::atomic::{AtomicI64, Ordering};

use self::memory::Memory;
use crate::*;

const MIB: u64 = 1 << 20;
const ROOT: Ino = Ino::ROOT;
const SEED: u64 = 0x5eed_0000_0000;
const OWNER: Owner = Owner { uid: 1000, gid: 100 };

async fn fresh(size: u64) -> (Memory, FileSystem) {
    let store = Memory::new(size);
    format(&store, OWNER, Time::default(), SEED).await.unwrap();
    let fs = open(&store).await.unwrap();
    (store, fs)
}

/// Opens with a clock that gains a second at each reading.
async fn open(store: &Memory) -> Result<FileSystem> {
    let seconds = AtomicI64::new(1);
    FileSystem::open(store.clone(), move || Time { seconds: seconds.fetch_add(1, Ordering::Relaxed), nanos: 0 }).await
}

async fn assert_clean(store: &Memory) -> Report {
    let report = check(store.snapshot(), &[], Depth::Data).await.unwrap();
    assert!(report.is_clean(), "{report}");
    report
}

async fn make(fs: &mut FileSystem, dir: Ino, name: &str, new: New<'_>) -> Ino {
    fs.create(dir, name.as_bytes(), new, 0o644, OWNER).await.unwrap().ino
}

async fn make_file(fs: &mut FileSystem, dir: Ino, name: &str, data: &[u8]) -> Ino {
    let ino = make(fs, dir, name, New::File).await;
    assert_eq!(fs.write(ino, 0, data).await, Ok(data.len()));
    ino
}

/// A file with one extent in every other block.
async fn make_scattered(fs: &mut FileSystem, name: &str, extents: u64) -> Ino {
    let (ino, filler) = (make(fs, ROOT, name, New::File).await, make(fs, ROOT, "filler", New::File).await);
    for extent in 0..extents {
        fs.write(ino, extent * 8192, &[7; 4096]).await.unwrap();
        fs.allocate(filler, extent * 4096, 4096, false).await.unwrap();
    }
    fs.unlink(ROOT, b"filler").await.unwrap();
    ino
}

async fn contents(fs: &mut FileSystem, ino: Ino) -> Vec<u8> {
    fs.read(ino, 0, usize::MAX).await.unwrap()
}

async fn truncate(fs: &mut FileSystem, ino: Ino, size: u64) -> Result<Stat> {
    fs.set_stat(ino, SetStat { size: Some(size), ..SetStat::default() }).await
}

fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8 + 1).collect()
}
