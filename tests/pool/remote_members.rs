//! Members that are NBD exports, which can fall silent and can be reached from two places.

use rustix::process::Signal;

use crate::member_server::{Member, MemberServer};
use crate::support::{MIB, Pool, Topology, eventually, text};

fn topology(layout: &str, server: &MemberServer, address: usize) -> Topology {
    Topology::new(layout).members(server.uris(address)).volume("vol", 8 * MIB)
}

#[test]
fn exports_are_locked_against_a_second_process() {
    let server = MemberServer::start(2, 24 * MIB);
    let mut first = Pool::started(&topology("mirror", &server, 0));
    first.connect("vol").fill(1);
    let mut second = Pool::new(&topology("mirror", &server, 0));
    let output = second.try_up(&[]).expect_err("it opened twice");
    assert!(output.status.code() == Some(1) && text(&output).contains("elsewhere"), "{}", text(&output));
    first.kill();
    second.up();
    second.connect("vol").verify(1);
}

#[test]
fn a_silent_member_hangs_neither_clients_nor_status_nor_shutdown() {
    let server = MemberServer::start(3, 24 * MIB);
    let mut pool = Pool::started(&topology("raid5", &server, 0).setting("io_timeout = \"2s\""));
    let volume = pool.connect("vol");
    volume.fill(1);
    server.members[1].set_silent(true);
    volume.fill(2);
    volume.verify(2);
    assert_eq!(pool.status()["health"], "degraded");
    assert_ne!(pool.disk_status("d1")["state"], "online");
    pool.stop();

    pool.up();
    assert_eq!(pool.status()["health"], "degraded");
    pool.connect("vol").verify(2);
    server.members[1].set_silent(false);
    pool.wait_for_health("healthy");

    // This one falls silent unnoticed, just before the shutdown needs it.
    pool.connect("vol").write(0, 1, 3).unwrap();
    server.members[0].set_silent(true);
    pool.stop();
    pool.up();
    pool.connect("vol").verify_each(|block| if block == 0 { 3 } else { 2 });
}

#[test]
fn a_process_that_was_frozen_does_not_write_over_its_successor() {
    let server = MemberServer::start(3, 24 * MIB);
    let mut frozen = Pool::started(&topology("raid5", &server, 0));
    let volume = frozen.connect("vol");
    volume.fill(1);
    frozen.server().signal(Signal::STOP);

    let mut successor = Pool::started(&topology("raid5", &server, 1));
    successor.connect("vol").verify(1);
    successor.connect("vol").fill(2);
    successor.stop();
    let contents = || server.members.iter().map(Member::contents).collect::<Vec<_>>();
    let before = contents();

    frozen.server().signal(Signal::CONT);
    assert!(volume.write(0, volume.blocks(), 3).and_then(|()| volume.flush()).is_err());
    frozen.server().signal(Signal::TERM);
    frozen.server().wait();
    assert!(contents() == before, "the process wrote to the disks after it was thawed");

    successor.up();
    successor.connect("vol").verify(2);
    successor.run(&["scrub", "--wait"]);
    assert_eq!(successor.status()["health"], "healthy");
}

#[test]
fn a_member_that_falls_silent_again_and_again_is_never_taken_out() {
    let server = MemberServer::start(3, 24 * MIB);
    let pool = Pool::started(&topology("raid5", &server, 0).setting("io_timeout = \"1s\""));
    let volume = pool.connect("vol");
    for version in 1..=4 {
        server.members[1].set_silent(true);
        volume.write(0, 256, version).and(volume.flush()).unwrap();
        server.members[1].set_silent(false);
        assert!(eventually(|| pool.disk_status("d1")["state"] != "missing"));
        assert_ne!(pool.disk_status("d1")["state"], "failed");
        pool.wait_for_health("healthy");
    }
}

#[test]
fn an_absent_socket_gets_no_advice_about_files() {
    let mut pool = Pool::new(&Topology::new("linear").members(["nbd+unix:///?socket=absent.sock".to_owned()]));
    let refusal = text(&pool.try_up(&[]).expect_err("it opened"));
    assert!(refusal.contains("NBD server") && !refusal.contains("file"), "{refusal}");
}
