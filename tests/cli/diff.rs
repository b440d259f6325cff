//! `snapshot diff`.

use std::io::Read;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::{MIB, Pool, Topology};
use crate::{Commands, assert_exit, files, pattern, running_and_stopped, small, stopped};

fn ranges(ranges: &[(u64, u64, bool)]) -> Value {
    ranges.iter().map(|(offset, length, zero)| json!({ "offset": offset, "length": length, "zero": zero })).collect()
}

#[test]
fn snapshots_are_compared_in_any_order_across_rollbacks_and_clones() {
    running_and_stopped(&small("mirror", 2), |pool| {
        pool.write("vm", &pattern(1, 8192));
        pool.ok("snapshot create vm@a");
        pool.write("vm --offset 4100", &pattern(2, 8192));
        pool.ok("snapshot create vm@b");
        assert_eq!(pool.json("snapshot diff vm@a vm@b"), ranges(&[(4096, 12_288, false)]));
        assert_eq!(pool.json("snapshot diff vm@b vm@a"), ranges(&[(4096, 4096, false), (8192, 8192, true)]));
        assert_eq!(pool.json("snapshot diff vm@a vm@a"), json!([]));
        assert!(pool.ok("snapshot diff vm@b vm@a").ends_with("zeros\n2 ranges: 4 KiB of data, 8 KiB of zeros.\n"));

        pool.ok("snapshot clone vm@b twin");
        pool.ok("snapshot rollback vm@a --yes");
        pool.write("vm --offset 1M", b"!");
        for line in ["create vm@c", "create twin@d", "delete vm@a --yes", "delete vm@b --yes"] {
            pool.ok(&format!("snapshot {line}"));
        }
        assert_eq!(pool.json("snapshot diff vm@c twin@d"), ranges(&[(4096, 12_288, false), (MIB, 4096, true)]));
    });
}

#[test]
fn ranges_end_with_the_second_snapshot_and_the_first_is_zeros_past_its_end() {
    let pool = Pool::started(&small("mirror", 2));
    pool.write("vm", &pattern(1, 12_288));
    for (size, name) in [("4M", "whole"), ("5K", "cut"), ("1M", "regrown"), ("5K", "again")] {
        pool.ok(&format!("volume resize vm {size} --yes"));
        pool.ok(&format!("snapshot create vm@{name}"));
    }
    assert_eq!(pool.json("snapshot diff vm@whole vm@cut"), json!([]));
    assert_eq!(pool.json("snapshot diff vm@cut vm@whole"), ranges(&[(4096, 8192, false)]));
    assert_eq!(pool.json("snapshot diff vm@whole vm@regrown"), ranges(&[(4096, 4096, false), (8192, 4096, true)]));
    assert_eq!(pool.json("snapshot diff vm@again vm@regrown"), json!([]));
    pool.write("vm --offset 5000", b"!");
    pool.ok("snapshot create vm@written");
    assert_eq!(pool.json("snapshot diff vm@whole vm@written"), ranges(&[(4096, 1024, false)]));
}

#[test]
fn strangers_are_refused_and_a_stopped_pool_is_not_written() {
    let pool = stopped(&small("mirror", 2).volume("db", MIB));
    pool.ok("snapshot create vm@a");
    pool.ok("snapshot create db@a");
    let before = files(pool.folder());
    assert_eq!(pool.ok("snapshot diff vm@a vm@a"), "No range differs.\n");
    for (names, mention) in [("vm@a db@a", "share no history"), ("vm@a vm@nope", "no snapshot named `vm@nope`")] {
        let output = pool.try_run(&crate::words(&format!("snapshot diff {names} --json")));
        assert_exit(&output, 1, &[mention]);
        assert!(output.stdout.is_empty());
    }
    assert_eq!(files(pool.folder()), before);
}

#[test]
fn a_long_comparison_is_merged_across_pages_and_holds_its_snapshots() {
    let pool = Pool::started(&Topology::new("linear").files(&[128]).volume("vm", 64 * MIB));
    pool.ok("snapshot create vm@empty");
    pool.write("vm", &pattern(1, 64 * MIB));
    pool.ok("snapshot create vm@full");
    assert_eq!(pool.json("snapshot diff vm@empty vm@full"), ranges(&[(0, 64 * MIB, false)]));

    let volume = holdfast::Pool::connect(pool.path("cluster.toml")).unwrap().attach("vm").unwrap();
    (0..64 * MIB).step_by(8192).for_each(|offset| volume.trim(offset, 4096).unwrap());
    volume.snapshot("sieve").unwrap();
    assert_eq!(pool.json("snapshot diff vm@full vm@sieve").as_array().unwrap().len(), 8192);

    // The list is several times what a pipe holds, so the command waits for its reader.
    let mut command = pool.command(&["snapshot", "diff", "vm@full", "vm@sieve", "--json"]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    pool.fails("snapshot delete vm@full --yes", 1, &["in use by snapshot diff"]);
    pool.ok("snapshot delete vm@full --yes --force");
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stdout.last()), (Some(1), Some(&b'}')));
    assert!(String::from_utf8_lossy(&output.stderr).contains("has been deleted"));
}
