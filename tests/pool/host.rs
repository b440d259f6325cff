//! What the pool takes from its host, and what a host that does not answer can hold up.

use std::io::Write;

use crate::support::{MIB, Pool, Process, Topology, eventually};

fn filled_and_deleted(topology: Topology) -> (Pool, u64) {
    let pool = Pool::started(&topology.files(&[256; 3]).volume("vol", 96 * MIB));
    pool.connect("vol").fill(1);
    let full = pool.host_bytes(3);
    pool.run(&["volume", "delete", "vol", "--yes", "--force"]);
    assert!(eventually(|| pool.status()["used_bytes"] == 0));
    (pool, full)
}

#[test]
fn freed_space_goes_back_to_the_host() {
    let (pool, full) = filled_and_deleted(Topology::new("raid5"));
    assert!(eventually(|| pool.host_bytes(3) < full / 4), "{} of {full} bytes are left", pool.host_bytes(3));
}

#[test]
fn with_discard_off_a_member_keeps_its_space_until_it_is_turned_on() {
    let (mut pool, full) = filled_and_deleted(Topology::new("raid5").setting("discard = false"));
    pool.stop();
    assert!(pool.host_bytes(3) >= full);
    let topology = std::fs::read_to_string(pool.path("cluster.toml")).unwrap();
    std::fs::write(pool.path("cluster.toml"), topology.replace("discard = false", "")).unwrap();
    pool.up();
    assert!(eventually(|| pool.host_bytes(3) < full / 4), "{} of {full} bytes are left", pool.host_bytes(3));
}

#[test]
fn a_log_that_nobody_reads_holds_up_no_client() {
    let topology = Topology::new("mirror").files(&[32; 2]).volume("vol", MIB).table("[chaos]\nenabled = true");
    let (mut pool, (_unread, mut pipe)) = (Pool::new(&topology), std::io::pipe().unwrap());
    let server = Process::start_with_stderr(&mut pool.command(&["up"]), Some(pipe.try_clone().unwrap().into()));
    pool.try_serve(server).unwrap();
    // It blocks once the pipe is full, and ends with the test.
    std::thread::spawn(move || while pipe.write_all(&[0; 64]).is_ok() {});
    for version in 1..4 {
        pool.run(&["chaos", "inject", "panic", "parity"]);
        pool.connect("vol").fill(version);
        pool.connect("vol").verify(version);
    }
    pool.stop();
}
