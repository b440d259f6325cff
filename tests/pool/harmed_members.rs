//! Members that are wiped, taken away or given to something else. Health says so, and no stranger's data is written over.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::member_server::MemberServer;
use crate::support::{MIB, Pool, Topology, eventually, text};

const DISK_MIB: u64 = 48;

fn filled() -> Pool {
    let pool = Pool::started(&Topology::new("raid5").files(&[DISK_MIB; 3]).volume("vol", 24 * MIB));
    pool.connect("vol").fill(1);
    pool
}

fn overwrite(path: &Path, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

/// An MBR with one partition, which leaves the label's own bytes as they are.
fn partition(path: &Path) {
    overwrite(path, 446, &[0, 0, 0, 0, 0x83, 0, 0, 0, 0, 8, 0, 0, 0, 8, 0, 0]);
    overwrite(path, 510, &[0x55, 0xaa]);
}

/// Reads everything without disk 0, which takes all of the other disks' redundancy.
fn verify_without_a_disk(pool: &mut Pool) {
    pool.stop();
    fs::remove_file(pool.disk(0)).unwrap();
    pool.up();
    pool.connect("vol").verify(1);
}

#[test]
fn a_partitioned_member_gets_no_write_until_it_is_replaced_with_force() {
    let mut pool = filled();
    pool.stop();
    partition(&pool.disk(1));
    let before = fs::read(pool.disk(1)).unwrap();
    pool.up();
    pool.connect("vol").fill(1);
    let disk = pool.disk_status("d1");
    assert!(disk["state"] == "missing" && disk["detail"].as_str().unwrap().contains("another use"), "{disk}");
    assert!(text(&pool.try_run(&["disk", "replace", "d1", "d1.img"])).contains("--force"));
    assert!(fs::read(pool.disk(1)).unwrap() == before);
    pool.run(&["disk", "replace", "d1", "d1.img", "--force", "--wait"]);
    pool.wait_for_health("healthy");
    verify_without_a_disk(&mut pool);
}

#[test]
fn a_member_that_is_partitioned_while_in_use_gets_no_further_write() {
    let pool = filled();
    partition(&pool.disk(1));
    let volume = pool.connect("vol");
    assert!(eventually(
        || volume.write(0, 256, 1).and(volume.flush()).is_ok() && pool.disk_status("d1")["state"] == "missing"
    ));
    let before = fs::read(pool.disk(1)).unwrap();
    volume.fill(2);
    assert!(fs::read(pool.disk(1)).unwrap() == before);
}

#[test]
fn members_that_the_pool_cannot_open_without_are_taken_back_by_name() {
    let mut pool = filled();
    pool.stop();
    partition(&pool.disk(1));
    overwrite(&pool.disk(2), 65_600, b"_BHRfS_M");
    let refusal = text(&pool.try_up(&[]).expect_err("it opened"));
    assert!(refusal.contains("btrfs") && refusal.contains("`up --take-back d1 --take-back d2`"), "{refusal}");
    pool.up_with(&["--take-back", "d1", "--take-back", "d2"]);
    pool.wait_for_health("healthy");
    verify_without_a_disk(&mut pool);
}

#[test]
fn a_wiped_member_is_suspect_until_a_scrub_that_nobody_asked_for() {
    let mut pool = filled();
    pool.stop();
    overwrite(&pool.disk(1), 0, &vec![0; 8 * MIB as usize]);
    let check = pool.try_run(&["status", "--check"]);
    assert!(check.status.code() == Some(1) && text(&check).contains("suspect"), "{}", text(&check));
    pool.up();
    pool.wait_for_health("healthy");
    assert!(pool.log().contains("`d1` has been damaged"), "{}", pool.log());
    verify_without_a_disk(&mut pool);
}

#[test]
fn a_member_that_is_wiped_while_in_use_is_scrubbed_too() {
    let mut pool = filled();
    overwrite(&pool.disk(1), 0, &vec![0; 8 * MIB as usize]);
    let volume = pool.connect("vol");
    assert!(eventually(
        || volume.write(0, 1, 1).and(volume.flush()).is_ok() && pool.log().contains("no longer suspect")
    ));
    pool.wait_for_health("healthy");
    drop(volume);
    verify_without_a_disk(&mut pool);
}

#[test]
fn a_member_that_is_taken_back_is_scrubbed_although_its_labels_and_roots_are_whole() {
    let mut pool = filled();
    pool.stop();
    overwrite(&pool.disk(1), 4096, &0xa92b_4efc_u32.to_le_bytes());
    overwrite(&pool.disk(1), 5 * MIB, &vec![7; 8 * MIB as usize]);
    pool.up_with(&["--take-back", "d1"]);
    pool.wait_for_health("healthy");
    verify_without_a_disk(&mut pool);
}

#[test]
fn a_run_of_wrong_blocks_has_the_rest_of_the_member_scrubbed() {
    let mut pool = filled();
    pool.stop();
    overwrite(&pool.disk(1), MIB, &vec![7; 20 * MIB as usize]);
    pool.up();
    pool.connect("vol").read(0, 512).unwrap();
    assert!(eventually(|| pool.log().contains("no longer suspect")), "{}", pool.log());
    verify_without_a_disk(&mut pool);
}

#[test]
fn an_idle_pool_notices_a_file_that_is_deleted_or_moved_and_one_that_has_grown() {
    let pool = Pool::started(&Topology::new("raid6").files(&[32; 4]));
    fs::remove_file(pool.disk(1)).and(fs::rename(pool.disk(2), pool.path("away"))).unwrap();
    File::options().write(true).open(pool.disk(3)).unwrap().set_len(64 * MIB).unwrap();
    let has_noticed = || {
        let status = pool.status();
        let has_grown = status["notes"].to_string().contains("`d3` has grown by 32 MiB");
        has_grown && [1, 2].iter().all(|index| status["disks"][index]["state"] == "missing")
    };
    assert!(eventually(has_noticed), "{:#}", pool.status());
    fs::rename(pool.path("away"), pool.disk(2)).unwrap();
    assert!(eventually(|| pool.disk_status("d2")["state"] == "online"));
}

#[test]
fn an_idle_pool_notices_an_export_that_has_gone() {
    let servers = [(); 2].map(|()| MemberServer::start(1, 24 * MIB));
    let pool = Pool::started(&Topology::new("mirror").members(servers.iter().flat_map(|server| server.uris(0))));
    let [_kept, gone] = servers;
    drop(gone);
    pool.wait_for_health("degraded");
    assert!(eventually(|| pool.disk_status("d1")["detail"].as_str().unwrap().contains("NBD server")));
}

#[test]
fn a_path_that_leads_to_a_disk_of_another_running_pool_is_only_missing() {
    let (mut pool, other) = (filled(), filled());
    pool.stop();
    fs::remove_file(pool.disk(1)).and(std::os::unix::fs::symlink(other.disk(1), pool.disk(1))).unwrap();
    pool.up();
    pool.connect("vol").verify(1);
    assert_eq!(pool.disk_status("d1")["state"], "missing");
}
