//! A client that checks its data sees nothing of repairs and reshaping.

use std::fs;

use crate::fio;
use crate::support::{MIB, Pool, Topology, eventually, succeed};

#[test]
fn fio_verifies_while_raid5_loses_a_disk_rebuilds_grows_and_becomes_raid6() {
    let topology = Topology::new("raid5").files(&[96; 4]).volume("vol", 64 * MIB).volume("still", 32 * MIB);
    let mut pool = Pool::started(&topology.table("[cache]\nsize = \"4MiB\""));
    pool.connect("still").fill(1);
    let attached =
        || pool.status()["volumes"].as_array().unwrap().iter().any(|volume| volume["clients"][0].is_string());

    let operate = || {
        assert!(eventually(attached));
        fs::remove_file(pool.disk(1)).unwrap();
        pool.wait_for_health("degraded");
        pool.run(&["disk", "replace", "d1", "new.img", "--size", "96MiB", "--wait"]);
        pool.wait_for_health("healthy");
        let before = pool.status()["capacity_bytes"].as_u64().unwrap();
        pool.run(&["disk", "add", "d4", "d4.img", "--size", "96MiB", "--wait"]);
        assert!(pool.status()["capacity_bytes"].as_u64().unwrap() > before);
        pool.run(&["pool", "convert", "raid6", "--wait"]);
        pool.wait_for_health("healthy");
    };
    // Each pass writes other data, so that an old block cannot pass for a new one.
    let seed = |pass: u32| format!("--randseed={pass}");
    let mut passes = 0;
    std::thread::scope(|scope| {
        let operator = scope.spawn(operate);
        while !operator.is_finished() {
            passes += 1;
            succeed(&mut fio(&pool, &[&seed(passes), "--fsync=128", "--verify_backlog=256"]));
        }
    });

    assert_eq!(pool.status()["layout"], "raid6");
    pool.stop();
    [0, 3].into_iter().for_each(|index| fs::remove_file(pool.disk(index)).unwrap());
    pool.up();
    succeed(&mut fio(&pool, &[&seed(passes), "--verify_only"]));
    pool.connect("still").verify(1);
}
