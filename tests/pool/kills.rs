//! Killing the process loses no acknowledged write, and the replay ring that sees to that is harmless.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::support::{BLOCK, MIB, Pool, Process, Topology, eventually, stamped, succeed};

/// A pool that has been killed, with version 1 flushed and version 2 only acknowledged in its first blocks.
fn killed() -> Pool {
    let mut pool = Pool::started(&Topology::new("raid5").files(&[512; 3]).volume("vol", 4 * MIB));
    let volume = pool.connect("vol");
    volume.fill(1);
    for (first, count) in [(0, 1), (1, 99), (100, 1)] {
        volume.write(first, count, 2).unwrap();
    }
    pool.kill();
    pool
}

fn acknowledged(block: u64) -> u64 {
    if block <= 100 { 2 } else { 1 }
}

fn rings(pool: &Pool) -> Vec<PathBuf> {
    fs::read_dir(pool.runtime()).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn writes_that_were_not_flushed_survive_a_kill_and_a_clean_stop_leaves_no_ring() {
    let mut pool = killed();
    assert_eq!(rings(&pool).iter().map(|ring| ring.metadata().unwrap().mode() & 0o777).collect::<Vec<_>>(), [0o600]);
    let read = pool.try_run(&["volume", "read", "vol"]).stdout;
    assert!(read[..101 * BLOCK as usize] == stamped(0, 101, 2), "a read-only opening does not see them");
    pool.up();
    pool.connect("vol").verify_each(acknowledged);
    pool.stop();
    assert_eq!(rings(&pool), Vec::<PathBuf>::new());
    pool.up();
    pool.connect("vol").verify_each(acknowledged);
}

#[test]
fn a_ring_is_not_needed_and_is_never_replayed_onto_a_pool_that_has_moved_on() {
    let mut pool = killed();
    let (ring, aside) = (rings(&pool).remove(0), pool.path("aside"));
    fs::copy(&ring, &aside).and(fs::remove_file(&ring)).unwrap();
    pool.up();
    pool.connect("vol").write(0, 1, 3).and(pool.connect("vol").flush()).unwrap();
    let before = pool.connect("vol").read(0, 1024).unwrap();
    pool.kill();
    fs::copy(&aside, &ring).unwrap();
    pool.up();
    assert!(pool.connect("vol").read(0, 1024).unwrap() == before);
}

#[test]
fn a_command_with_no_runtime_folder_finds_the_ring_of_a_service_that_had_one() {
    let pool = killed();
    let output = Process::start(pool.command(&["volume", "read", "vol"]).env_remove("HOLDFAST_RUNTIME_DIR")).wait();
    assert!(output.stdout[..101 * BLOCK as usize] == stamped(0, 101, 2));
}

#[test]
fn a_ring_outside_the_named_folder_is_warned_of() {
    let mut pool = killed();
    let server = Process::start(pool.command(&["up"]).env("HOLDFAST_RUNTIME_DIR", pool.path("other")));
    pool.try_serve(server).unwrap();
    assert!(pool.log().contains("lies outside HOLDFAST_RUNTIME_DIR"), "{}", pool.log());
}

#[test]
fn a_ring_that_is_removed_is_made_again_or_else_done_without() {
    for (is_blocked, event) in [(false, "has been made again"), (true, "cannot be made again")] {
        let mut pool = Pool::started(&Topology::new("mirror").files(&[32; 2]).volume("vol", MIB));
        fs::remove_dir_all(pool.runtime()).unwrap();
        if is_blocked {
            fs::write(pool.runtime(), "").unwrap();
        }
        pool.run(&["snapshot", "create", "vol@checkpoint"]);
        assert!(eventually(|| pool.log().contains(event)), "{}", pool.log());
        pool.connect("vol").write(0, 3, 1).unwrap();
        pool.kill();
        pool.up();
        assert!(pool.connect("vol").read(0, 3).unwrap() == stamped(0, 3, 1));
        pool.stop();
        if is_blocked {
            fs::remove_file(pool.runtime()).unwrap();
        }
    }
}

#[test]
fn opening_a_copy_of_a_killed_pool_leaves_the_ring_for_the_original() {
    let mut pool = killed();
    fs::create_dir(pool.path("copy")).unwrap();
    succeed(std::process::Command::new("sh").current_dir(pool.folder()).args(["-c", "cp *.img cluster.toml copy"]));
    pool.run(&["-c", "copy/cluster.toml", "snapshot", "create", "vol@copied"]);
    pool.up();
    pool.connect("vol").verify_each(acknowledged);
}

#[test]
fn with_no_room_for_a_ring_it_says_so_and_still_loses_nothing() {
    let mut pool = Pool::new(&Topology::new("mirror").files(&[32; 2]).volume("vol", MIB));
    let server = Process::start(pool.command(&["up"]).env("HOLDFAST_RUNTIME_DIR", pool.path("cluster.toml/run")));
    pool.try_serve(server).unwrap();
    assert!(pool.status()["notes"][0].as_str().unwrap().contains("there is no replay ring"), "{}", pool.status());
    pool.connect("vol").write(0, 256, 1).unwrap();
    pool.kill();
    pool.up();
    pool.connect("vol").verify(1);
}
