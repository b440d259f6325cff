//! Disk images go in and come out the same, on every layout.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::support::{LAYOUTS, MIB, Pool, Process, Topology, eventually, succeed};
use crate::{fio, tool};

const VOLUME_BYTES: u64 = 40 * MIB;

fn start(layout: &str, disks: usize) -> Pool {
    Pool::started(&Topology::new(layout).files(&[64, 80, 96, 80, 64][..disks]).volume("vol", VOLUME_BYTES))
}

#[test]
fn an_ext4_image_survives_a_kill_and_the_loss_of_disks() {
    for (layout, disks, tolerated) in LAYOUTS {
        let mut pool = start(layout, disks);
        let (uri, sources) = (pool.uri("vol"), concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
        tool(&pool, "mkfs.ext4", &["-q", "-d", sources, "image", &format!("{}k", VOLUME_BYTES / 1024)]);
        pool.connect("vol").fill(1);
        tool(&pool, "qemu-img", &["convert", "-n", "-t", "writeback", "-f", "raw", "-O", "raw", "image", &uri]);
        pool.kill();
        (0..tolerated).for_each(|index| fs::remove_file(pool.disk(index + 1)).unwrap());
        pool.up();
        tool(&pool, "qemu-img", &["compare", "-f", "raw", "-F", "raw", "image", &uri]);
        tool(&pool, "nbdcopy", &[&uri, "copy"]);
        assert!(fs::read(pool.path("copy")).unwrap() == fs::read(pool.path("image")).unwrap(), "{layout}");
        tool(&pool, "e2fsck", &["-fn", "copy"]);
    }
}

#[test]
fn nbdcopy_keeps_holes_and_nbdinfo_maps_them() {
    for (layout, disks, _) in LAYOUTS {
        let pool = start(layout, disks);
        let uri = pool.uri("vol");
        let mut image = vec![0; VOLUME_BYTES as usize];
        image[3 * MIB as usize..8 * MIB as usize].fill(7);
        fs::write(pool.path("image"), &image).unwrap();
        pool.connect("vol").fill(1);
        tool(&pool, "nbdcopy", &["--connections=4", "--threads=4", "image", &uri]);

        let map: Vec<Value> = serde_json::from_str(&tool(&pool, "nbdinfo", &["--map", "--json", &uri])).unwrap();
        let map: Vec<_> = map.iter().map(|run| ["length", "type"].map(|key| run[key].as_u64().unwrap())).collect();
        assert_eq!(map, [[3 * MIB, 3], [5 * MIB, 0], [32 * MIB, 3]], "{layout}");

        pool.run(&["snapshot", "create", "vol@then"]);
        pool.connect("vol").fill(2);
        assert!(tool(&pool, "nbdinfo", &["--list", &pool.uri("")]).contains("vol@then"));
        tool(&pool, "nbdinfo", &["--is", "read-only", &pool.uri("vol@then")]);
        tool(&pool, "nbdcopy", &[&pool.uri("vol@then"), "copy"]);
        assert!(fs::read(pool.path("copy")).unwrap() == image, "{layout}");
    }
}

#[test]
fn fio_verifies_what_it_wrote() {
    for (layout, disks, _) in LAYOUTS {
        let mut pool = start(layout, disks);
        succeed(&mut fio(&pool, &["--fsync=64"]));
        pool.stop();
        pool.up();
        succeed(&mut fio(&pool, &["--verify_only"]));
    }
}

#[test]
fn qemu_sees_no_error_when_the_server_is_stopped_or_killed_and_started_again() {
    let mut pool = Pool::started(&Topology::new("mirror").files(&[32; 2]).volume("vol", 4 * MIB));
    let image = format!(
        "driver=nbd,server.type=unix,server.path={},export=vol,reconnect-delay=120",
        pool.path("nbd.sock").display()
    );
    let arguments =
        ["bench", "-w", "-c", "1000000000", "-d", "16", "-s", "4096", "--pattern=7", "--image-opts", &image];
    let mut qemu = Process::start(Command::new("qemu-img").args(arguments));
    for stop in [Pool::stop, Pool::kill, Pool::stop, Pool::stop] {
        pool.connect("vol").write(0, 1, 1).unwrap();
        let is_writing = || pool.connect("vol").read(0, 1).unwrap()[..] == [7; 4096];
        assert!(eventually(|| qemu.exit_status().is_some() || is_writing()));
        assert_eq!(qemu.exit_status(), None, "{}", qemu.log());
        stop(&mut pool);
        pool.up();
    }
}

#[test]
fn a_locked_volume_does_not_spoil_the_list_of_exports() {
    let mut pool = Pool::new(&Topology::new("mirror").files(&[32; 2]).encrypted_volume("a", MIB).volume("b", MIB));
    pool.key_file("a.key", b"secret");
    pool.up();
    pool.run(&["volume", "lock", "a"]);
    let listed = succeed(Command::new("nbdinfo").args(["--list", &pool.uri("")]));
    assert!(listed.contains("export=\"b\"") && !listed.contains("export=\"a\""), "{listed}");
}
