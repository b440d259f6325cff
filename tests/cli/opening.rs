//! When `up` creates a pool, opens one, or refuses.

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};

use rustix::process::Signal;

use crate::support::{MIB, Pool, Topology};
use crate::{Commands, assert_exit, files, pattern, small, stopped};

#[track_caller]
fn assert_refused(pool: &mut Pool, code: i32, mentions: &[&str]) {
    let before = files(pool.folder());
    assert_exit(&pool.try_up(&[]).expect_err("it came up"), code, mentions);
    assert_eq!(files(pool.folder()), before, "a refusal changed something");
}

fn holding(topology: &Topology, data: &[u8]) -> Pool {
    let pool = stopped(topology);
    pool.write("vm", data);
    pool
}

fn remove_note(pool: &Pool) {
    fs::remove_file(pool.path(".holdfast-cluster.toml.seen")).unwrap();
}

#[test]
fn a_new_pool_is_private_and_says_how_to_connect() {
    let mut pool = Pool::started(&small("raid5", 3));
    assert!(crate::support::eventually(|| pool.log().contains("Serving.")));
    assert!(pool.log().contains(&pool.uri("vm")), "{}", pool.log());
    for path in files(pool.folder()).keys().filter(|path| !path.ends_with("cluster.toml")) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{}", path.display());
    }
    pool.ok("status --check");
    pool.stop();
    assert!(!pool.path("nbd.sock").exists() && !pool.path(".holdfast-cluster.toml.sock").exists());
}

#[test]
fn a_signal_flushes_and_exits_zero() {
    let mut pool = stopped(&small("mirror", 2));
    for (version, signal) in [(1, Signal::INT), (2, Signal::TERM)] {
        pool.up();
        let client = pool.connect("vm");
        client.write(0, 100, version).unwrap();
        pool.server().signal(signal);
        pool.server().succeed();
        pool.kill();
        assert!(pool.read("vm --length 400K") == crate::support::stamped(0, 100, version));
    }
}

#[test]
fn a_member_that_holds_something_else_is_refused_until_forced() {
    let mut pool = Pool::new(&small("raid5", 3));
    let disk = fs::File::create(pool.disk(1)).unwrap();
    disk.set_len(32 * MIB).unwrap();
    disk.write_all_at(&[0x55, 0xAA], 510).unwrap();
    assert_refused(&mut pool, 1, &["d1", "--force"]);
    pool.up_with(&["--force"]);
    pool.ok("status --check");
}

#[test]
fn a_member_of_another_pool_is_refused() {
    let other = stopped(&small("raid5", 3));
    let mut pool = Pool::new(&small("raid5", 3));
    fs::copy(other.disk(2), pool.disk(0)).unwrap();
    assert_refused(&mut pool, 1, &["d0"]);
}

#[test]
fn a_topology_that_cannot_be_created_leaves_nothing_behind() {
    assert_refused(&mut Pool::new(&small("raid6", 3)), 2, &["at least 4 disks"]);
    assert_refused(&mut Pool::new(&small("linear", 1).members(["typo.img".to_owned()])), 2, &["typo.img", "`size`"]);
    assert_refused(&mut Pool::new(&small("mirror", 2).volume("big", 100 * MIB)), 1, &["`big` does not fit", "missing"]);

    let mut pool = Pool::new(&small("mirror", 2));
    fs::write(pool.path("nbd.sock"), "precious").unwrap();
    assert_refused(&mut pool, 1, &["nbd.sock", "not a socket"]);

    let busy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = busy.local_addr().unwrap().to_string();
    pool.edit_topology("unix:nbd.sock", &address);
    assert_refused(&mut pool, 1, &[&address, "in use"]);
}

#[test]
fn only_up_creates_a_pool() {
    let pool = Pool::new(&small("mirror", 2));
    let before = files(pool.folder());
    for line in ["status", "volume create x 1M", "scrub"] {
        pool.fails(line, 1, &["holdfast up"]);
    }
    assert_eq!(files(pool.folder()), before);
}

#[test]
fn members_are_known_by_their_labels_and_are_enough_on_their_own() {
    let data = pattern(1, 4 * MIB);
    let pool = holding(&small("raid5", 3), &data);
    let mut elsewhere = Pool::new(&Topology::new("raid5").members(["x", "y", "z"].map(String::from)));
    for (index, name) in ["z", "x", "y"].into_iter().enumerate() {
        fs::rename(pool.disk(index), elsewhere.path(name)).unwrap();
    }
    elsewhere.up();
    assert_eq!(elsewhere.disk_status("d0")["path"], "z");
    assert!(elsewhere.read("vm") == data);
    elsewhere.ok("status --check");
}

#[test]
fn an_absent_or_blank_member_is_reported_and_never_created_again() {
    let data = pattern(1, 4 * MIB);
    let mut pool = holding(&small("raid6", 4), &data);
    fs::remove_file(pool.disk(0)).unwrap();
    fs::File::create(pool.disk(1)).unwrap().set_len(32 * MIB).unwrap();
    let before = files(pool.folder());
    pool.fails("status --check", 1, &["degraded", "not running"]);
    assert_eq!(files(pool.folder()), before, "looking at a stopped pool wrote to it");

    pool.up();
    assert_eq!(pool.status()["health"], "degraded");
    assert_eq!(pool.disk_status("d0")["state"], "missing");
    assert!(pool.disk_status("d1")["detail"].as_str().unwrap().contains("blank"));
    assert!(pool.read("vm") == data);
    pool.stop();
    assert!(!pool.disk(0).exists());
    assert_eq!(files(pool.folder())[&pool.disk(1)], before[&pool.disk(1)]);
}

#[test]
fn too_few_members_are_refused_and_can_be_looked_at() {
    let mut pool = holding(&small("raid5", 4), &pattern(1, MIB));
    (0..2).for_each(|index| fs::remove_file(pool.disk(index)).unwrap());
    assert_refused(&mut pool, 1, &["d0", "d1", "--read-only"]);
    assert_eq!(pool.status()["health"], "failed");
    pool.fails("volume create x 1M", 1, &["d0", "d1"]);
}

#[test]
fn a_pool_whose_disks_are_all_absent_is_not_created_again() {
    let mut pool = stopped(&small("mirror", 2));
    (0..2).for_each(|index| fs::remove_file(pool.disk(index)).unwrap());
    assert_refused(&mut pool, 1, &["d0", "d1", "--force"]);
    pool.fails("status --json", 1, &[r#""health":"failed""#]);
    pool.up_with(&["--force"]);
    pool.ok("status --check");
}

#[test]
fn a_stale_member_alone_is_refused() {
    let (old, new) = (pattern(1, MIB), pattern(2, MIB));
    let mut pool = holding(&small("mirror", 2), &old);
    fs::rename(pool.disk(0), pool.path("aside")).unwrap();
    pool.write("vm", &new);
    fs::remove_file(pool.disk(1)).unwrap();
    fs::rename(pool.path("aside"), pool.disk(0)).unwrap();
    assert_refused(&mut pool, 1, &["d1", "--read-only"]);
    pool.fails("volume read vm", 1, &["d1"]);
    pool.fails("status --check", 1, &["older"]);
    fs::copy(pool.path("cluster.toml"), pool.path("copy.toml")).unwrap();
    pool.fails("up copy.toml", 1, &["d1", "--read-only"]);

    let before = files(pool.folder());
    pool.up_with(&["--read-only"]);
    assert!(pool.read("vm --length 1M") == old);
    assert_exit(&pool.feed("volume write vm", b"x"), 1, &["read-only"]);
    pool.fails("snapshot create vm@x", 1, &["read-only"]);
    pool.stop();
    assert_eq!(files(pool.folder()), before);

    pool.up_with(&["--accept-loss"]);
    pool.write("vm", b"x");
}

#[test]
fn diverged_halves_are_refused_until_one_is_preferred() {
    let mut pool = stopped(&small("mirror", 2));
    for kept in 0..2 {
        fs::rename(pool.disk(1 - kept), pool.path("aside")).unwrap();
        remove_note(&pool);
        pool.write("vm", &pattern(kept as u64, MIB));
        fs::rename(pool.path("aside"), pool.disk(1 - kept)).unwrap();
    }
    assert_refused(&mut pool, 1, &["d0", "d1", "--prefer"]);
    pool.fails("status --check", 1, &["diverged"]);
    for kept in 0..2 {
        pool.up_with(&["--read-only", "--prefer", &format!("d{kept}")]);
        assert!(pool.read("vm --length 1M") == pattern(kept, MIB));
        pool.stop();
    }
    pool.fails("up --prefer d2", 2, &["unknown disk"]);
    pool.up_with(&["--prefer", "d0"]);
    pool.wait_for_health("healthy");
    pool.stop();
    fs::remove_file(pool.disk(0)).unwrap();
    assert!(pool.read("vm --length 1M") == pattern(0, MIB));
}

#[test]
fn a_pool_that_is_open_elsewhere_is_refused() {
    let pool = Pool::started(&small("mirror", 2));
    let mut other =
        Pool::new(&Topology::new("mirror").members((0..2).map(|index| pool.disk(index).display().to_string())));
    for line in ["up", "up --read-only"] {
        pool.fails(line, 1, &["open elsewhere"]);
        other.fails(line, 1, &["elsewhere"]);
    }
    assert_exit(&other.try_up(&["--force"]).unwrap_err(), 1, &["elsewhere"]);
    pool.connect("vm").fill(1);
    pool.ok("status --check");
}

#[test]
fn what_a_killed_cluster_leaves_is_no_obstacle() {
    let mut pool = Pool::started(&small("mirror", 2));
    pool.write("vm", b"kept");
    pool.kill();
    assert!(pool.path("nbd.sock").exists());
    fs::write(pool.path(".holdfast-cluster.toml.seen"), "garbage").unwrap();
    assert_eq!(pool.status()["running"], false);
    pool.up();
    assert_eq!(pool.status()["running"], true);
    assert_eq!(pool.read("vm --length 4"), b"kept");
}
