//! A pool written by each released format opens whole. These pools are never made again.
//!
//! `format-1` is a raid5 of three 16 MiB disks, as zlib streams. It was left by `kill -9`, so it has log records to
//! replay. It holds:
//!
//! - `vm`, 4 MiB: block `n` is [`stamped`] with version 1 in `vm@first`, and with version 2 in `vm`, except that
//!   blocks 8 to 15 are trimmed and block 0 has version 3, which is only in the log.
//! - `copy`, a clone of `vm@first` with version 4 in block 5.
//! - `files`, a file system. `files@then` has `notes/hello`; since then it has gained the link `latest`.

use std::rc::Rc;

use holdfast_cluster::{Access, Cluster, DiskSpec, Layout, Options};
use holdfast_device::host::HostProvider;
use holdfast_fs::{FileSystem, Ino, Time};

use crate::support::{Pool, Topology, stamped};

const DISKS: [&[u8]; 3] =
    [include_bytes!("format-1/d0.img.z"), include_bytes!("format-1/d1.img.z"), include_bytes!("format-1/d2.img.z")];

fn unpack(without: Option<usize>) -> Pool {
    let pool = Pool::new(&Topology::new("raid5").files(&[16; 3]));
    for (index, packed) in DISKS.into_iter().enumerate().filter(|&(index, _)| Some(index) != without) {
        std::fs::write(pool.disk(index), miniz_oxide::inflate::decompress_to_vec_zlib(packed).unwrap()).unwrap();
    }
    pool
}

#[test]
fn format_1_opens_with_its_volumes_whichever_disk_is_missing() {
    for without in [None, Some(0), Some(1), Some(2)] {
        let mut pool = unpack(without);
        pool.up();
        pool.connect("vm@first").verify(1);
        pool.connect("copy").verify_each(|block| if block == 5 { 4 } else { 1 });
        let expected = [stamped(0, 1, 3), stamped(1, 7, 2), vec![0; 8 * 4096].into(), stamped(16, 1008, 2)].concat();
        assert!(pool.connect("vm").read(0, 1024).unwrap() == expected);
        pool.run(&["fs", "check", "files"]);
        pool.run(&["scrub", "--wait"]);
        assert_eq!(pool.status()["health"], if without.is_none() { "healthy" } else { "degraded" });
    }
}

#[test]
fn format_1_opens_with_its_files() {
    let pool = unpack(None);
    let disk = |index| DiskSpec::new(format!("d{index}"), format!("d{index}.img"));
    let options = Options::new("test", Layout::Raid5, (0..3).map(disk).collect());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let cluster = Cluster::start(options, Rc::new(HostProvider::new(pool.folder()))).await.unwrap();
        for (name, link) in [("files@then", None), ("files", Some(b"notes/hello".to_vec()))] {
            let volume = cluster.attach(name, Access::Read, "test").await.unwrap();
            let mut files = FileSystem::open(volume, Time::now).await.unwrap();
            let notes = files.lookup(Ino::ROOT, b"notes").await.unwrap().ino;
            let hello = files.lookup(notes, b"hello").await.unwrap().ino;
            assert!(files.read(hello, 0, 1 << 20).await.unwrap() == b"hello, holdfast\n".repeat(5000));
            assert_eq!(files.attribute(hello, b"user.colour").await.unwrap(), b"green");
            match files.lookup(Ino::ROOT, b"latest").await {
                Ok(latest) => assert_eq!(files.read_link(latest.ino).await.ok(), link),
                Err(_) => assert_eq!(link, None),
            }
        }
        cluster.shutdown().await.unwrap();
    });
}

#[test]
fn format_1_shows_its_migration_and_its_snapshots_keep_their_ids_through_it() {
    let mut pool = unpack(None);
    let json = |pool: &Pool, words: &[&str]| serde_json::from_str::<serde_json::Value>(&pool.run(words)).unwrap();
    assert!(pool.run(&["status"]).contains("Paused: migrate 0%"));
    let before = json(&pool, &["snapshot", "list", "vm", "--json"])[0].clone();
    assert!(before["id"].is_string() && before["created"].is_null(), "{before}");

    pool.up();
    pool.run(&["snapshot", "create", "copy@now"]);
    let ranges = json(&pool, &["snapshot", "diff", "vm@first", "copy@now", "--json"]);
    assert_eq!(ranges, serde_json::json!([{ "offset": 5 * 4096, "length": 4096, "zero": false }]));
    pool.run(&["scrub", "--wait"]);
    pool.stop();
    assert_eq!(pool.status()["work"], serde_json::json!([]));
    assert_eq!(json(&pool, &["snapshot", "list", "vm", "--json"])[0]["id"], before["id"]);
}

#[test]
fn format_1_replicates_from_a_read_only_opening_and_after_its_migration() {
    let (mut pool, backup) = (unpack(None), Pool::started(&Topology::new("mirror").files(&[32; 2])));
    let launcher = backup.launcher();
    let replicate = |pool: &Pool| crate::support::succeed(pool.command(&["replicate", "vm", "--"]).args(&launcher));
    pool.up_with(&["--read-only"]);
    replicate(&pool);
    backup.connect("vm@first").verify(1);
    pool.stop();
    pool.up();
    pool.run(&["snapshot", "create", "vm@second"]);
    assert!(replicate(&pool).starts_with("Sent 1 snapshot,"));
    assert!(backup.connect("vm").read(0, 1024).unwrap() == pool.connect("vm").read(0, 1024).unwrap());
}

#[test]
fn format_1_is_not_changed_by_commands_that_only_read() {
    let mut pool = unpack(None);
    let contents = |pool: &Pool| [0, 1, 2].map(|index| std::fs::read(pool.disk(index)).unwrap());
    let before = contents(&pool);
    pool.status();
    pool.run(&["volume", "list"]);
    pool.run(&["snapshot", "list"]);
    pool.up_with(&["--read-only"]);
    pool.connect("vm@first").verify(1);
    assert!(pool.connect("vm").read(0, 1).unwrap() == stamped(0, 1, 3));
    pool.stop();
    assert!(contents(&pool) == before);
}
