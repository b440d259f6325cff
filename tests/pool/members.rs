//! Member files that move, grow, fall behind, disagree or vanish.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::support::{MIB, Pool, Topology, text};

/// A stopped pool whose volume holds version 1.
fn filled(layout: &str, sizes_mib: &[u64]) -> Pool {
    let mut pool = Pool::started(&Topology::new(layout).files(sizes_mib).volume("vol", 8 * MIB));
    pool.connect("vol").fill(1);
    pool.stop();
    pool
}

fn aside(pool: &Pool, index: usize) -> PathBuf {
    pool.path(&format!("aside{index}"))
}

fn take_away(pool: &Pool, index: usize) {
    fs::rename(pool.disk(index), aside(pool, index)).unwrap();
}

fn put_back(pool: &Pool, index: usize) {
    fs::rename(aside(pool, index), pool.disk(index)).unwrap();
}

fn resize(path: &Path, bytes: u64) {
    File::options().write(true).open(path).unwrap().set_len(bytes).unwrap();
}

/// Demands that a running pool becomes healthy, and still holds this version when it then loses a disk.
fn assert_whole(pool: &mut Pool, version: u64, lose: usize) {
    pool.connect("vol").verify(version);
    pool.wait_for_health("healthy");
    pool.stop();
    fs::remove_file(pool.disk(lose)).unwrap();
    pool.up();
    pool.connect("vol").verify(version);
}

/// Demands that `up` exits 1 and changes no disk. Yields what it said.
fn refusal(pool: &mut Pool, disks: usize) -> String {
    let contents = |pool: &Pool| (0..disks).map(|index| fs::read(pool.disk(index)).ok()).collect::<Vec<_>>();
    let before = contents(pool);
    let output = pool.try_up(&[]).expect_err("the pool opened");
    assert_eq!(output.status.code(), Some(1), "{}", text(&output));
    assert!(contents(pool) == before, "a refusal changed a disk");
    text(&output)
}

#[test]
fn members_may_swap_paths() {
    let mut pool = filled("raid5", &[24, 32, 40]);
    take_away(&pool, 0);
    fs::rename(pool.disk(2), pool.disk(0)).unwrap();
    fs::rename(aside(&pool, 0), pool.disk(2)).unwrap();
    pool.up();
    assert_eq!(pool.status()["health"], "healthy");
    assert!(pool.disk_status("d0")["path"].as_str().unwrap().ends_with("d2.img"));
    pool.connect("vol").verify(1);
    pool.connect("vol").fill(2);
    assert_whole(&mut pool, 2, 1);
}

#[test]
fn members_may_grow() {
    let mut pool = filled("raid5", &[24; 3]);
    resize(&pool.disk(0), 50 * MIB + 512);
    resize(&pool.disk(1), 25 * MIB);
    pool.up();
    assert_eq!(pool.status()["health"], "healthy");
    pool.connect("vol").verify(1);
    pool.connect("vol").fill(2);
    assert_whole(&mut pool, 2, 2);
}

#[test]
fn an_older_pools_labels_further_in_are_ignored() {
    let mut pool = filled("mirror", &[40; 2]);
    // The old pool gets the higher generation, so that only its identity can rule it out.
    for _ in 0..5 {
        pool.up();
        pool.stop();
    }
    let tails = [0, 1].map(|index| fs::read(pool.disk(index)).unwrap().split_off(24 * MIB as usize));
    (0..2).for_each(|index| resize(&pool.disk(index), 0));
    (0..2).for_each(|index| resize(&pool.disk(index), 24 * MIB));
    pool.up_with(&["--force"]);
    pool.connect("vol").fill(2);
    pool.stop();
    for (index, tail) in tails.iter().enumerate() {
        File::options().append(true).open(pool.disk(index)).unwrap().write_all(tail).unwrap();
    }
    pool.up();
    assert_whole(&mut pool, 2, 0);
}

#[test]
fn a_stale_member_catches_up_and_is_never_served_alone() {
    let mut pool = filled("mirror", &[24; 2]);
    take_away(&pool, 0);
    pool.up();
    pool.connect("vol").fill(2);
    pool.stop();

    put_back(&pool, 0);
    take_away(&pool, 1);
    assert!(refusal(&mut pool, 2).contains("d1"));

    put_back(&pool, 1);
    pool.up();
    assert_whole(&mut pool, 2, 1);
}

#[test]
fn diverged_halves_are_refused_until_one_is_preferred() {
    for preferred in 0..2 {
        let mut pool = filled("mirror", &[24; 2]);
        // The second half is written from another folder, which has not seen the first half move on.
        let mut elsewhere = Pool::new(&Topology::new("mirror").files(&[24; 2]));
        fs::rename(pool.disk(1), elsewhere.disk(1)).unwrap();
        for (half, version) in [(&mut pool, 10), (&mut elsewhere, 11)] {
            half.up();
            half.connect("vol").fill(version);
            half.stop();
        }
        fs::rename(elsewhere.disk(1), pool.disk(1)).unwrap();

        let message = refusal(&mut pool, 2);
        assert!(["d0", "d1", "--prefer"].iter().all(|word| message.contains(word)), "{message}");
        pool.up_with(&["--prefer", &format!("d{preferred}")]);
        assert_whole(&mut pool, 10 + preferred as u64, preferred);
    }
}

#[test]
fn too_few_members_are_refused_and_none_is_created_again() {
    let mut pool = filled("raid5", &[24; 3]);
    (0..2).for_each(|index| take_away(&pool, index));
    let message = refusal(&mut pool, 3);
    assert!(message.contains("d0") && message.contains("d1"), "{message}");
    take_away(&pool, 2);
    refusal(&mut pool, 3);
    (0..3).for_each(|index| put_back(&pool, index));
    pool.up();
    assert_whole(&mut pool, 1, 0);
}

#[test]
fn a_pool_is_open_in_one_place() {
    let mut pool = filled("mirror", &[24; 2]);
    pool.up();
    let paths = [0, 1].map(|index| pool.disk(index).display().to_string());
    let output = Pool::new(&Topology::new("mirror").members(paths)).try_up(&[]).expect_err("it opened twice");
    assert!(output.status.code() == Some(1) && text(&output).contains("elsewhere"), "{}", text(&output));
    assert_whole(&mut pool, 1, 0);
}

#[test]
fn a_slightly_smaller_replacement_is_accepted() {
    let mut pool = filled("raid5", &[32; 3]);
    pool.up();
    pool.run(&["disk", "replace", "d1", "new.img", "--size", "29MiB", "--wait"]);
    assert_eq!(fs::metadata(pool.path("new.img")).unwrap().len(), 29 * MIB);
    fs::remove_file(pool.disk(1)).unwrap();
    assert_whole(&mut pool, 1, 0);
}

#[test]
fn when_too_many_disks_vanish_the_pool_stops_and_then_resumes_whole() {
    let mut pool = filled("raid5", &[24; 3]);
    pool.up();
    let volume = pool.connect("vol");
    let vanished = [0, 1].map(|index| File::open(pool.disk(index)).unwrap());
    (0..2).for_each(|index| fs::remove_file(pool.disk(index)).unwrap());
    // Enough to need every disk.
    assert!(volume.write(0, volume.blocks(), 2).and_then(|()| volume.flush()).is_err());
    pool.wait_for_health("failed");

    for (index, mut contents) in vanished.into_iter().enumerate() {
        std::io::copy(&mut contents, &mut File::create(aside(&pool, index)).unwrap()).unwrap();
        put_back(&pool, index);
    }
    pool.wait_for_health("healthy");
    let version = u64::from(volume.read(0, 1).unwrap()[8]);
    assert!([1, 2].contains(&version));
    volume.verify(version);
    volume.fill(3);
    assert_whole(&mut pool, 3, 2);
}
