//! Sparse members that fill the file system under them.

use std::fs::File;
use std::io::Write;

use holdfast_nbd::{ClientError, Errno};

use crate::kernel::FileSystem;
use crate::support::{MIB, Pool, Topology};

/// `step` is 1 to overwrite every run of blocks, so that whole segments die with the snapshot, or 2 to leave each half live.
fn deleting_makes_room(kind: &str, step: usize) {
    let host = FileSystem::new(kind, 200);
    let mut pool = Pool::within(&host.dir, &Topology::new("raid5").files(&[1024; 4]).volume("vol", 80 * MIB));
    pool.up();
    let volume = pool.connect("vol");
    volume.fill(1);
    pool.run(&["snapshot", "create", "vol@old"]);
    let runs = || (0..volume.blocks()).step_by(16 * step);
    let refused = runs().find(|&first| volume.write(first, 16, 2).is_err()).expect("the host never filled");
    assert_eq!(volume.write(refused, 16, 2), Err(ClientError::Failed(Errno::NoSpace)));
    volume.flush().unwrap();
    let version =
        |end: u64| move |block: u64| if block < end && (block / 16).is_multiple_of(step as u64) { 2 } else { 1 };
    volume.verify_each(version(refused));

    // Another program takes whatever is left, and the pool is started again on a host without a free byte.
    drop(volume);
    pool.kill();
    let mut filler = File::create(host.dir.join("filler")).unwrap();
    while filler.write_all(&[1; 4096]).is_ok() {}
    pool.up();
    assert_eq!(pool.status()["health"], "failed");
    pool.run(&["snapshot", "delete", "vol@old", "--yes"]);
    let volume = pool.connect("vol");
    for first in (refused..volume.blocks()).step_by(16 * step) {
        volume.write(first, 16, 2).unwrap();
    }
    volume.flush().unwrap();
    volume.verify_each(version(u64::MAX));
    pool.wait_for_health("healthy");
}

#[test]
fn deleting_a_snapshot_frees_whole_segments_on_ext4() {
    deleting_makes_room("ext4", 1);
}

#[test]
fn deleting_a_snapshot_has_the_cleaner_free_the_rest_on_tmpfs() {
    deleting_makes_room("tmpfs", 2);
}
