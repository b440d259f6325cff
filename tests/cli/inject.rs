//! `chaos inject` on a running pool.

use crate::support::{BLOCK, Pool, eventually, stamped};
use crate::{Commands, small};

fn chaotic() -> Pool {
    Pool::started(&small("raid5", 3).table("[chaos]\nenabled = true\n[cache]\nsize = 0"))
}

#[test]
fn faults_need_a_running_pool_that_allows_them() {
    let mut pool = Pool::started(&small("mirror", 2));
    for fault in ["kill disk:d0", "die disk:d0", "power-cut vm"] {
        pool.fails(&format!("chaos inject {fault}"), 1, &["[chaos]"]);
    }
    assert_eq!(pool.json("stats")["actor_deaths"], 0);
    pool.stop();
    pool.fails("chaos inject kill cache", 1, &["holdfast up"]);
}

#[test]
fn killed_actors_cost_a_client_nothing() {
    let pool = chaotic();
    let client = pool.connect("vm");
    pool.fails("chaos inject kill disk:nope", 1, &["no disk named `nope`"]);
    for (version, target) in (1..).zip(["disk:d0", "parity", "cache", "volumes", "coordinator"]) {
        client.write(0, 64, version).unwrap();
        pool.ok(&format!("chaos inject {} {target}", if version % 2 == 0 { "panic" } else { "kill" }));
        assert!(client.read(0, 64).unwrap() == stamped(0, 64, version));
        assert!(eventually(|| pool.json("stats")["actor_deaths"] == version), "{target}");
    }
    pool.wait_for_health("healthy");
}

#[test]
fn a_disk_fault_lasts_until_it_is_healed() {
    let pool = chaotic();
    let client = pool.connect("vm");
    pool.ok("chaos inject vanish disk:d1");
    client.fill(1);
    pool.wait_for_health("degraded");
    client.verify(1);
    pool.ok("chaos inject heal disk:d1");
    pool.wait_for_health("healthy");

    pool.ok("chaos inject flip disk:d0 --count 3 --offset 1M --length 30M");
    pool.ok("scrub --wait");
    client.verify(1);
    assert!(pool.disk_status("d0")["checksum_errors"].as_u64().unwrap() > 0);
}

/// Flushes version 1, leaves version 2 unflushed around a write with FUA, cuts the power, and yields the first blocks.
fn cut(pool: &Pool, options: &str) -> Vec<u8> {
    let client = pool.connect("vm");
    client.write(0, 64, 1).and_then(|()| client.flush()).unwrap();
    (0..48).for_each(|block| client.write(block, 1, 2).unwrap());
    client.wait(client.client.write(0, stamped(0, 1, 3), true)).unwrap();
    pool.ok(&format!("chaos inject power-cut vm {options}"));
    assert!(client.read(0, 1).is_err(), "the client is still connected");

    let found = pool.read("vm --length 256K");
    let block = |index: u64| &found[(index * BLOCK) as usize..];
    assert!(block(0).starts_with(&stamped(0, 1, 3)), "a write with FUA was lost");
    assert!(block(48) == stamped(48, 16, 1), "a flushed write was lost");
    found[BLOCK as usize..48 * BLOCK as usize].to_vec()
}

#[test]
fn a_power_cut_keeps_drops_or_tears_only_unflushed_writes() {
    let pool = chaotic();
    let (old, new) = (stamped(1, 47, 1), stamped(1, 47, 2));
    assert!(cut(&pool, "--unflushed drop") == old);
    assert!(cut(&pool, "--unflushed keep") == new);

    let mixed = cut(&pool, "--seed 7");
    assert!(cut(&pool, "--seed 7") == mixed);
    let is_new = |(found, (old, new)): (&[u8], (&[u8], &[u8]))| {
        assert!(found == old || found == new, "a sector holds neither version");
        found == new
    };
    let sectors: Vec<bool> = mixed.chunks(512).zip(old.chunks(512).zip(new.chunks(512))).map(is_new).collect();
    let kept: Vec<usize> = sectors.chunks(8).map(|block| block.iter().filter(|&&new| new).count()).collect();
    assert!(kept.contains(&0) && kept.contains(&8) && kept.iter().any(|count| (1..8).contains(count)), "{kept:?}");
}

#[test]
fn a_power_cut_reaches_a_client_that_has_gone_but_not_past_a_later_change() {
    let pool = chaotic();
    pool.connect("vm").write(0, 1, 1).unwrap();
    assert!(pool.ok("chaos inject power-cut vm --unflushed drop").contains("1 dropped"));
    assert_eq!(pool.read("vm --length 8"), [0; 8]);

    pool.connect("vm").write(0, 1, 1).unwrap();
    pool.write("vm", b"flushed!");
    assert!(pool.ok("chaos inject power-cut vm --unflushed drop").contains("0 dropped"));
    assert_eq!(pool.read("vm --length 8"), b"flushed!");
}
