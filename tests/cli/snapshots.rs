//! The `snapshot` commands.

use std::time::{Duration, SystemTime};

use holdfast_cluster::Timestamp;
use serde_json::json;

use crate::support::{MIB, Pool};
use crate::{Commands, assert_exit, pattern, running_and_stopped, small};

#[test]
fn snapshots_roll_back_both_ways_and_clones_outlive_them() {
    running_and_stopped(&small("raid5", 3), |pool| {
        let (monday, tuesday) = (pattern(1, MIB), pattern(2, MIB));
        for (name, data) in [("monday", &monday), ("tuesday", &tuesday)] {
            pool.write("vm", data);
            pool.ok(&format!("snapshot create vm@{name}"));
        }
        let listed = pool.json("snapshot list");
        assert_eq!((&listed[0]["name"], &listed[0]["frees_bytes"]), (&json!("vm@monday"), &json!(MIB)));
        assert_eq!((&listed[1]["name"], &listed[1]["frees_bytes"]), (&json!("vm@tuesday"), &json!(0)));

        pool.fails("snapshot rollback vm@monday", 2, &["--yes"]);
        for (name, data) in [("monday", &monday), ("tuesday", &tuesday)] {
            pool.ok(&format!("snapshot rollback vm@{name} --yes"));
            assert!(pool.read("vm --length 1M") == *data);
        }
        assert_eq!(pool.status()["volumes"][0]["snapshots"], json!(["monday", "tuesday"]));

        pool.ok("snapshot clone vm@monday twin");
        pool.write("twin", b"!");
        assert!(pool.read("vm@monday --length 1M") == monday);
        pool.fails("snapshot delete vm@monday", 2, &["--yes"]);
        pool.ok("snapshot delete vm@monday --yes");
        pool.fails("volume delete vm", 2, &["1 snapshot"]);
        pool.ok("volume delete vm --yes");
        assert!(pool.read("twin --length 1M") == [b"!", &monday[1..]].concat());
        assert_eq!(pool.json("snapshot list"), json!([]));
    });
}

#[test]
fn wrong_names_are_refused() {
    let pool = Pool::started(&small("mirror", 2));
    pool.ok("snapshot create vm@s");
    pool.fails("snapshot create vm@s", 1, &["already exists"]);
    pool.fails("snapshot clone vm@s vm", 1, &["already exists"]);
    for line in
        ["snapshot create nope@s", "snapshot list nope", "snapshot rollback vm@nope", "snapshot clone vm@nope x"]
    {
        pool.fails(line, 1, &["there is no", "nope"]);
    }
    assert_exit(&pool.feed("volume write vm@s", b"x"), 1, &["read-only"]);
    assert!(pool.connect("vm@s").write(0, 1, 1).is_err());
}

#[test]
fn a_snapshot_keeps_its_identity_and_time_and_leaves_them_to_no_successor() {
    let now = || SystemTime::UNIX_EPOCH.elapsed().as_ref().map(Duration::as_secs).unwrap();
    let mut pool = Pool::started(&small("mirror", 2));
    let before = now();
    pool.ok("snapshot create vm@a");
    let first = pool.json("snapshot list")[0].clone();
    let created: Timestamp = serde_json::from_value(first["created"].clone()).unwrap();
    assert!((before..=now()).contains(&created.unix_seconds()), "{first}");
    let id = first["id"].as_str().unwrap();
    assert!(id.len() == 32 && id.chars().all(|digit| digit.is_ascii_hexdigit()), "{id}");
    let text = pool.ok("snapshot list");
    assert!(text.contains(id) && text.contains(&created.to_string()), "{text}");

    pool.ok("snapshot rename vm@a vm@b");
    pool.ok("snapshot create vm@a");
    pool.kill();
    let details = &pool.status()["volumes"][0]["snapshot_details"];
    assert_eq!(
        details[0],
        json!({ "name": "b", "id": id, "created": first["created"], "schedule": null, "holds": [] })
    );
    assert!(details[1]["id"].is_string() && details[1]["id"] != id);
}
