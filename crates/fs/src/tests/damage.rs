//! Lost and overwritten blocks give errors, spare the rest, and are named by the check.

use super::*;
use crate::layout::{BlockNo, seal};

/// The block of the store that holds these bytes.
fn block_with(store: &Memory, bytes: &[u8]) -> u64 {
    let holds = |block: &[u8]| block.windows(bytes.len()).any(|window| window == bytes);
    *store.state().blocks.iter().find(|(_, block)| holds(block)).unwrap().0
}

fn lose(store: &Memory, block: u64) {
    store.state().lost.insert(block);
}

fn lost(path: &str, lost_bytes: u64, metadata: bool) -> LostFile {
    LostFile { path: path.into(), lost_bytes, metadata }
}

#[tokio::test]
async fn what_is_not_a_file_system_is_refused() {
    for size in [0, 512, MIB] {
        assert_eq!(open(&Memory::new(size)).await.err(), Some(Error::NotFormatted));
        assert_eq!(check(Memory::new(size), &[], Depth::Data).await, Err(Error::NotFormatted));
    }
    let (store, _) = fresh(MIB).await;
    let mut superblock = store.state().blocks[&0].to_vec();
    superblock[8] = 2;
    seal(&mut superblock, BlockNo(0), 0);
    store.state().blocks.insert(0, superblock.into());
    assert_eq!(open(&store).await.err(), Some(Error::NewerFormat(2)));
}

#[tokio::test]
async fn the_check_names_every_path_of_a_file_with_lost_data() {
    let (store, mut fs) = fresh(4 * MIB).await;
    let dir = make(&mut fs, ROOT, "photos", New::Directory).await;
    let file = make_file(&mut fs, dir, "café\n.jpg", &[&[1; 8192][..], b"doomed", &[1; 9000]].concat()).await;
    fs.link(file, ROOT, b"alias\xff").await.unwrap();
    make_file(&mut fs, ROOT, "spared", b"fine").await;
    let block = block_with(&store, b"doomed");
    lose(&store, block);

    let expected = [lost(r"/alias\xff", 4096, false), lost(r"/photos/café\n.jpg", 4096, false)];
    let known = [block * 4096..block * 4096 + 512, block * 4096 + 100..block * 4096 + 4096];
    for (known, depth) in [(&known[..], Depth::Structure), (&known, Depth::Data), (&[], Depth::Data)] {
        let report = fs.check(known, depth).await.unwrap();
        assert_eq!((&report.lost_files[..], report.problems.len()), (&expected[..], 0));
    }
    assert_eq!(fs.read(file, 8000, 1000).await.unwrap_err().errno(), libc::EIO);
    assert_eq!(fs.write(file, 8200, b"part").await.unwrap_err().errno(), libc::EIO);
    assert_eq!(fs.read(file, 0, 8192).await.unwrap(), [1; 8192]);
    fs.write(file, 8192, &[2; 4096]).await.unwrap();
    assert_clean(&store).await;
}

#[tokio::test]
async fn the_check_names_a_directory_with_a_lost_node() {
    let (store, mut fs) = fresh(4 * MIB).await;
    let dir = make(&mut fs, ROOT, "dir", New::Directory).await;
    for number in 0..20 {
        make(&mut fs, dir, &format!("entry-{number}"), New::File).await;
    }
    lose(&store, block_with(&store, b"entry-7"));
    let report = fs.check(&[], Depth::Structure).await.unwrap();
    assert_eq!(report.lost_files, [lost("/dir", 0, true)]);
    assert!(report.to_string().contains("20 inodes are marked, but no name leads to them"), "{report}");
}

#[tokio::test]
async fn new_files_avoid_a_lost_inode_block_and_a_lost_header() {
    let (store, mut fs) = fresh(4 * MIB).await;
    for number in 0..16 {
        make(&mut fs, ROOT, &format!("{number:02}"), New::File).await;
    }
    let (header, second_table_block) = (3, 5);
    lose(&store, second_table_block);
    let report = fs.check(&[], Depth::Structure).await.unwrap();
    assert_eq!(report.lost_files, [lost("/14", 0, true), lost("/15", 0, true)]);
    let first = make_file(&mut fs, ROOT, "first", b"one").await;

    lose(&store, header);
    let mut fs = open(&store).await.unwrap();
    let second = make_file(&mut fs, ROOT, "second", b"two").await;
    assert_eq!((contents(&mut fs, first).await, contents(&mut fs, second).await), (b"one".into(), b"two".into()));
}

#[tokio::test]
async fn without_its_superblock_it_can_still_be_checked_and_read() {
    for wiped in [false, true] {
        let (store, mut fs) = fresh(4 * MIB).await;
        let file = make_file(&mut fs, ROOT, "f", &pattern(3 << 20)).await;
        if wiped {
            drop(store.state().blocks.remove(&0))
        } else {
            lose(&store, 0)
        }
        assert!(matches!(open(&store).await, Err(Error::Damaged(_))));
        let report = check(store.clone(), &[], Depth::Data).await.unwrap();
        assert_eq!((report.files, report.problems.len()), (1, 1), "{report}");
        assert!(contents(&mut open(&store.snapshot()).await.unwrap(), file).await == pattern(3 << 20));
    }
}

#[tokio::test]
async fn the_check_notices_any_metadata_block_that_is_flipped_wiped_or_out_of_date() {
    let (store, mut fs) = fresh(4 * MIB).await;
    let file = make_scattered(&mut fs, "f", 300).await;
    let old = store.copy();
    for number in 0..40 {
        make(&mut fs, ROOT, &format!("{number:0200}"), New::Directory).await;
    }
    fs.punch_hole(file, 0, 20_000).await.unwrap();

    let blocks = store.state().blocks.clone();
    for (&at, block) in blocks.iter().filter(|(_, block)| !block.ends_with(&[7; 16])) {
        let mut flipped = block.to_vec();
        flipped[at as usize * 37 % 4096] ^= 4;
        let stale = old.state().blocks.get(&at).filter(|old| *old != block).cloned();
        for wrong in [Some(flipped.into()), Some(vec![0; 4096].into()), stale].into_iter().flatten() {
            let damaged = store.copy();
            damaged.state().blocks.insert(at, wrong);
            assert!(!check(damaged, &[], Depth::Structure).await.unwrap().is_clean(), "block {at}");
        }
    }
}
