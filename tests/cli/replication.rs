//! `send`, `receive`, `replicate`, holds, and promoting a replica.

use std::io::Write;
use std::process::Stdio;

use serde_json::json;

use crate::support::{MIB, Pool, Topology, eventually};
use crate::{Commands, assert_exit, pattern, running_and_stopped, small, snapshots_of, stopped, words};

fn empty() -> Topology {
    Topology::new("raid5").files(&[32; 3])
}

fn send(pool: &Pool, line: &str) -> Vec<u8> {
    let output = pool.try_run(&words(&format!("send {line}")));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn replicate(volume_and_options: &str, to: &Pool) -> String {
    format!("replicate {volume_and_options} -- {}", to.launcher().join(" "))
}

fn take(pool: &Pool, name: &str, seed: u64) {
    pool.write(&format!("{} --offset {}K", name.split('@').next().unwrap(), 64 * seed), &pattern(seed, 100_000));
    pool.ok(&format!("snapshot create {name}"));
}

#[test]
fn streams_make_a_read_only_replica_that_can_be_promoted() {
    running_and_stopped(&small("mirror", 2), |source| {
        take(source, "vm@a", 1);
        source.write("vm --offset 64K", &[0; 8192]);
        take(source, "vm@b", 2);
        let (full, increment) = (send(source, "vm@a"), send(source, "vm@b --from vm@a"));
        running_and_stopped(&empty(), |target| {
            assert_exit(&target.feed("receive copy", &increment), 1, &["increment from `a`", "full stream"]);
            assert_exit(&target.feed("receive copy", &[&full[..], &increment].concat()), 0, &["copy@a", "copy@b"]);
            assert!(target.read("copy@a") == source.read("vm@a") && target.read("copy") == source.read("vm"));
            assert_eq!(target.json("snapshot list")[1]["id"], source.json("snapshot list")[1]["id"]);
            assert_exit(&target.feed("receive copy", &increment), 1, &["has this snapshot already"]);
            assert_exit(&target.feed("volume write copy", b"!"), 1, &["volume promote copy"]);
            target.fails("snapshot delete copy@b --yes", 1, &["is held"]);

            target.ok("volume promote copy");
            target.write("copy", b"!");
            assert_exit(&target.feed("receive copy", &increment), 1, &["diverged"]);
            target.fails("volume demote copy", 1, &["has changed since its last snapshot"]);
            assert_eq!(target.read("copy --length 1"), b"!");
        });
    });
}

#[test]
fn a_stream_can_be_piped_into_its_own_pool() {
    running_and_stopped(&small("mirror", 2), |pool| {
        pool.write("vm", &pattern(1, 4 * MIB));
        pool.ok("snapshot create vm@a");
        let mut sender = pool.command(&["send", "vm@a"]).stdout(Stdio::piped()).spawn().unwrap();
        assert_exit(&pool.command(&["receive", "copy"]).stdin(sender.stdout.take().unwrap()).output().unwrap(), 0, &[]);
        assert!(sender.wait().unwrap().success() && pool.read("copy") == pool.read("vm"));
    });
}

#[test]
fn a_partial_receive_is_shown_and_can_be_dropped_and_a_killed_one_lets_go() {
    let (source, target) = (Pool::started(&small("mirror", 2)), Pool::started(&empty()));
    source.write("vm", &pattern(1, 4 * MIB));
    source.ok("snapshot create vm@a");
    let stream = send(&source, "vm@a");
    assert_exit(&target.feed("receive vm", b"not a stream at all"), 1, &["does not begin a Holdfast stream"]);
    assert_exit(&target.feed("receive vm", &stream[..3 << 20]), 1, &["cut short", "receive vm --abort"]);
    assert_eq!(target.status()["replicas"][0]["partial"], "a");
    assert_eq!(snapshots_of(&target, "vm"), [""; 0]);

    let mut receiver = target.command(&["receive", "vm"]).stdin(Stdio::piped()).spawn().unwrap();
    let mut input = receiver.stdin.take().unwrap();
    input.write_all(&stream[..3 << 20]).unwrap();
    target.fails("receive vm --abort", 1, &["--force"]);
    receiver.kill().and_then(|()| receiver.wait()).unwrap();
    assert!(eventually(|| target.try_run(&["receive", "vm", "--abort"]).status.success()));
    assert_eq!(target.status()["volumes"], json!([]));
}

#[test]
fn replicate_follows_rollbacks_resizes_and_renames_and_holds_the_base() {
    running_and_stopped(&small("mirror", 2), |source| {
        let target = stopped(&empty());
        source.fails(&replicate("vm", &target), 1, &["has no snapshot"]);
        take(source, "vm@a", 1);
        take(source, "vm@b", 2);
        assert!(source.ok(&replicate("vm", &target)).starts_with("Sent 2 snapshots"));
        assert!(source.ok(&replicate("vm", &target)).starts_with("Nothing to send"));
        source.fails("snapshot delete vm@b --yes", 1, &["replica test/vm", "snapshot release vm@b"]);

        for line in [
            "snapshot rollback vm@a --yes",
            "volume resize vm 5M",
            "snapshot rename vm@a vm@first",
            "volume rename vm web",
        ] {
            source.ok(line);
        }
        take(source, "web@c", 70);
        assert!(source.ok(&replicate("web", &target)).starts_with("Sent 1 snapshot,"));
        assert_eq!(snapshots_of(&target, "web"), ["first", "b", "c"]);
        for name in ["web@first", "web@b", "web"] {
            assert!(target.read(name) == source.read(name), "{name}");
        }
        source.ok("snapshot delete web@b --yes");
        for pool in [source, &target] {
            let replica = &pool.status()["replicas"][0];
            assert!(replica["snapshot"] == "c" && replica["age_seconds"].is_u64(), "{replica}");
        }
    });
}

#[test]
fn restoring_is_replicating_the_other_way_into_a_new_pool() {
    let (source, backup) = (Pool::started(&small("mirror", 2)), Pool::started(&empty()));
    source.ok("volume resize vm 5M");
    take(&source, "vm@a", 1);
    source.ok(&replicate("vm --as home", &backup));
    let reborn = Pool::started(&small("raid6", 4));
    backup.ok(&replicate("home --as vm", &reborn));
    reborn.ok("volume promote vm");
    assert!(reborn.read("vm") == source.read("vm@a"));
    assert_eq!(reborn.status()["topology_differences"], json!([]));
    take(&reborn, "vm@b", 2);
    assert!(reborn.ok(&replicate("vm --as home", &backup)).starts_with("Sent 1 snapshot,"));
    assert!(backup.read("home") == reborn.read("vm"));
}

#[test]
fn replicate_overwrites_no_other_volume_and_names_a_command_that_fails() {
    let [source, target] = [(); 2].map(|()| Pool::started(&small("mirror", 2)));
    take(&source, "vm@a", 1);
    target.write("vm", b"mine");
    source.fails(&replicate("vm", &target), 1, &["not a replica", "nothing was overwritten"]);
    assert_eq!(target.read("vm --length 4"), b"mine");
    source.fails("replicate vm -- false", 1, &["`false` has ended (exit status: 1)"]);
    source.fails("replicate vm -- ./absent", 1, &["cannot run `./absent`"]);
    source.fails("replicate vm -- echo welcome to the host", 1, &["nothing before it may print"]);
}

#[test]
fn a_copy_that_shares_a_snapshot_takes_over_no_replica_and_one_that_is_behind_is_refused() {
    let (home, backup) = (Pool::started(&small("mirror", 2)), Pool::started(&empty()));
    take(&home, "vm@a", 1);
    take(&home, "vm@b", 2);
    home.ok(&replicate("vm", &backup));
    assert_exit(&home.feed("receive trial", &send(&backup, "vm@a")), 0, &[]);
    home.ok("volume promote trial");
    home.ok(&replicate("trial", &backup));
    assert_eq!([snapshots_of(&backup, "vm"), snapshots_of(&backup, "trial")], [&["a", "b"][..], &["a"]]);

    home.fails(&replicate("trial --as vm --accept-diverged", &backup), 1, &["has diverged", "take a new snapshot"]);
    take(&home, "trial@c", 3);
    home.fails(&replicate("trial --as vm", &backup), 1, &["`b`", "--accept-diverged"]);
    home.ok(&replicate("trial --as vm --accept-diverged", &backup));
    assert!(backup.read("vm") == home.read("trial") && backup.read("vm@b") == home.read("vm@b"));
    backup.fails("snapshot delete vm@b --yes", 1, &["held (diverged)"]);
}

#[test]
fn a_first_transfer_is_not_dropped_for_another_pool_with_the_same_volume_name() {
    let ([first, second], backup) = ([(); 2].map(|()| Pool::started(&small("mirror", 2))), Pool::started(&empty()));
    first.write("vm", &pattern(1, 4 * MIB));
    first.ok("snapshot create vm@a");
    take(&second, "vm@a", 2);
    crate::script(
        &first,
        "link",
        &format!("dd bs=4096 count=400 status=none | {} \"$@\"", backup.launcher().join(" ")),
    );
    first.fails("replicate vm -- sh link", 1, &["goes on where it stopped"]);
    second.fails(&replicate("vm", &backup), 1, &["another pool", "receive vm --abort"]);
    first.ok(&replicate("vm", &backup));
    assert!(backup.read("vm") == first.read("vm"));
}

#[test]
fn a_held_snapshot_is_deleted_only_by_force() {
    let pool = Pool::started(&small("mirror", 2));
    for line in ["create vm@a", "hold vm@a", "hold vm@a audit", "release vm@a keep"] {
        pool.ok(&format!("snapshot {line}"));
    }
    assert_eq!(pool.json("snapshot list")[0]["holds"], json!(["audit"]));
    pool.fails("snapshot delete vm@a --yes", 1, &["held (audit)"]);
    pool.fails("volume delete vm --yes", 1, &["held (audit)"]);
    pool.fails("snapshot release vm@a keep", 1, &["no hold named `keep`"]);
    pool.ok("snapshot delete vm@a --yes --force");
}
