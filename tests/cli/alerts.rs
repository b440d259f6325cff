//! `[alerts]` and `alert test`.

use serde_json::Value;

use crate::support::{MIB, Pool, Topology, eventually};
use crate::{Commands, lines, pattern, script, small};

pub const ALERTS: &str = "[alerts]\ncommand = ['sh', 'tell']";

pub fn listening(topology: Topology) -> Pool {
    let pool = Pool::new(&topology);
    script(&pool, "tell", "cat >> heard");
    pool
}

fn heard(pool: &Pool) -> Vec<Value> {
    lines(pool, "heard").iter().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Waits until there has been such an alert.
#[track_caller]
pub fn expect(pool: &Pool, kind: &str, state: &str) -> Value {
    let find = || heard(pool).into_iter().find(|alert| alert["kind"] == kind && alert["state"] == state);
    assert!(eventually(|| find().is_some()), "no {kind} alert was {state}: {:?}", heard(pool));
    find().unwrap()
}

#[test]
fn a_lost_disk_is_told_recalled_and_resolved_and_told_again_after_a_restart() {
    let mut pool = listening(small("mirror", 2).table(&format!("{ALERTS}\nremind = '2s'")));
    pool.up();
    pool.stop();
    std::fs::rename(pool.disk(1), pool.path("away")).unwrap();
    for _ in 0..2 {
        pool.up();
        let alert = expect(&pool, "health", "raised");
        assert!(alert["pool"] == "test" && alert["health"] == "degraded", "{alert}");
        assert!(alert["text"].as_str().unwrap().contains("`d1`"), "{alert}");
        expect(&pool, "health", "reminder");
        pool.stop();
        std::fs::remove_file(pool.path("heard")).unwrap();
    }
    std::fs::rename(pool.path("away"), pool.disk(1)).unwrap();
    pool.up();
    assert_eq!(expect(&pool, "health", "resolved")["health"], "healthy");
}

#[test]
fn errors_lost_data_and_a_full_pool_are_told() {
    let topology = Topology::new("linear").files(&[32]).table("[cache]\nsize = 0");
    let mut pool = listening(topology.table(&format!("{ALERTS}\nfull_percent = 20")));
    pool.up();
    pool.ok("volume create vm 1G --thin");
    pool.write("vm", &pattern(1, 8 * MIB));
    expect(&pool, "pool-full", "raised");
    pool.stop();
    let mut disk = std::fs::read(pool.disk(0)).unwrap();
    let start = disk.chunks(4096).position(|block| block == pattern(1, 4096)).unwrap() * 4096;
    disk[start] ^= 1;
    std::fs::write(pool.disk(0), disk).unwrap();
    pool.up();
    pool.fails("scrub --wait", 1, &["data is lost"]);
    assert_eq!(expect(&pool, "disk-errors", "raised")["subject"], "d0");
    expect(&pool, "data-lost", "raised");

    pool.ok("snapshot create vm@a");
    pool.fails("send vm@a", 1, &["`vm@a` cannot be sent", "offset 0"]);
    pool.ok("volume delete vm --yes");
    expect(&pool, "pool-full", "resolved");
    expect(&pool, "data-lost", "resolved");
}

#[test]
fn a_command_that_hangs_or_fails_is_tried_again_and_the_pool_serves_meanwhile() {
    let mut pool = listening(small("mirror", 2).table(&format!("{ALERTS}\ntimeout = '1s'")));
    script(&pool, "tell", "sleep 1000 & echo $! >> hung; wait");
    pool.up();
    pool.stop();
    std::fs::remove_file(pool.disk(1)).unwrap();
    pool.up();
    assert!(eventually(|| lines(&pool, "hung").len() >= 2));
    pool.write("vm", b"served");
    let state = || std::fs::read_to_string(format!("/proc/{}/stat", lines(&pool, "hung")[0]));
    assert!(eventually(|| state().map_or(true, |state| state.contains(") Z "))), "what it started is killed too");
    assert!(pool.ok("status").contains("did not end within 1s"));
    script(&pool, "tell", "cat >> heard");
    expect(&pool, "health", "raised");
}

#[test]
fn a_pool_that_cannot_be_opened_is_told_once() {
    let mut pool = listening(small("raid5", 3).table(ALERTS));
    pool.up();
    pool.stop();
    (0..2).for_each(|index| std::fs::remove_file(pool.disk(index)).unwrap());
    (0..3).for_each(|_| drop(pool.try_up(&[]).unwrap_err()));
    assert_eq!(heard(&pool).len(), 1);
    assert_eq!(expect(&pool, "health", "raised")["health"], "failed");
}

#[test]
fn alert_test_runs_the_command_and_fails_with_it() {
    Pool::new(&small("mirror", 2)).fails("alert test", 2, &["no [alerts] table"]);
    let mut pool = listening(small("mirror", 2).table(ALERTS));
    pool.up();
    pool.ok("alert test");
    assert_eq!(expect(&pool, "test", "raised")["health"], "healthy");
    script(&pool, "tell", "echo no route >&2; exit 3");
    pool.fails("alert test", 1, &["exit status: 3", "no route"]);
}
