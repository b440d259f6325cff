//! `[scrub]` and `[[schedule]]`.

use crate::alerts::{ALERTS, expect, listening};
use crate::support::{MIB, Pool, Topology, eventually};
use crate::{Commands, lines, script, small, snapshots_of};

const HOOKS: &str = "before = ['sh', 'before']\nafter = ['sh', 'after']";

fn scheduled(every: &str, more: &str) -> Pool {
    let schedule = format!("[[schedule]]\nname = 'auto'\nevery = '{every}'\n{more}");
    let pool = listening(small("mirror", 2).table(ALERTS).table(&schedule));
    script(&pool, "before", "echo before >> ran");
    script(&pool, "after", "echo after >> ran");
    pool
}

/// Returns once a whole run, with its retention, has come after the call.
fn await_run(pool: &Pool) {
    let runs = || lines(pool, "ran").iter().filter(|line| *line == "before").count();
    let before = runs();
    assert!(eventually(|| runs() >= before + 2));
}

#[test]
fn a_schedule_skips_what_has_not_changed_and_deletes_only_its_own_free_snapshots() {
    let mut pool = scheduled("1s", &format!("keep = {{ last = 1 }}\n{HOOKS}"));
    pool.up();
    pool.ok("snapshot create vm@auto-by-hand");
    let own = || snapshots_of(&pool, "vm").into_iter().filter(|name| name != "auto-by-hand").collect::<Vec<_>>();
    let change = |byte: u8| {
        pool.write("vm", &[byte]);
        await_run(&pool);
        own().pop().unwrap()
    };
    let held = change(1);
    await_run(&pool);
    assert_eq!(own(), [&*held]);
    pool.ok(&format!("snapshot hold vm@{held}"));
    let attached = change(2);
    let connection = pool.connect(&format!("vm@{attached}"));
    change(3);
    let newest = change(4);
    assert_eq!(own(), [&*held, &attached, &newest]);
    assert_eq!(pool.read(&format!("vm@{newest} --length 1")), [4]);

    drop(connection);
    pool.ok(&format!("snapshot release vm@{held}"));
    assert!(eventually(|| snapshots_of(&pool, "vm") == ["auto-by-hand", &newest]));
}

#[test]
fn after_runs_whenever_before_did() {
    let mut pool = scheduled("1h", HOOKS);
    script(&pool, "before", "echo before >> ran; echo the guest is off >&2; exit 1");
    pool.up();
    assert!(expect(&pool, "snapshot", "raised")["text"].as_str().unwrap().contains("the guest is off"));
    assert_eq!((lines(&pool, "ran"), snapshots_of(&pool, "vm").len()), (vec!["before".into(), "after".into()], 0));
    pool.stop();

    script(
        &pool,
        "before",
        "echo before >> ran; while [ -e before ] && [ ! -e go ]; do sleep 0.1; done; echo late >> ran",
    );
    pool.up();
    assert!(eventually(|| lines(&pool, "ran").len() == 3));
    pool.stop();
    assert_eq!(lines(&pool, "ran")[3], "after");
    let memory = pool.path(".holdfast-cluster.toml.upkeep");
    let is_on_record = || std::fs::read_to_string(&memory).unwrap().contains("started_at");
    pool.up();
    assert!(eventually(|| lines(&pool, "ran").len() == 5 && is_on_record()));
    pool.kill();
    pool.up();
    assert!(eventually(|| lines(&pool, "ran").len() == 7));
    script(&pool, "go", "");
    expect(&pool, "snapshot", "resolved");
    assert_eq!(lines(&pool, "ran")[4..], ["before", "after", "before", "late", "after"]);
    assert_eq!(snapshots_of(&pool, "vm").len(), 1);
}

#[test]
fn neither_a_restart_nor_an_idle_volume_brings_an_extra_snapshot() {
    let mut pool = scheduled("1h", "keep = { last = 1 }\nreplicate = ['sh', 'link']");
    script(&pool, "link", "echo tried >> ran; exit 1");
    pool.up();
    assert!(eventually(|| snapshots_of(&pool, "vm").len() == 1));
    let first = snapshots_of(&pool, "vm");
    pool.ok("volume create idle 1M");
    pool.write("vm", b"changed");
    pool.stop();
    let tries = lines(&pool, "ran").len();
    pool.up();
    assert!(eventually(|| lines(&pool, "ran").len() >= tries + 2));
    assert_eq!(snapshots_of(&pool, "vm"), first);
}

#[test]
fn a_schedule_follows_its_topology_and_the_rename_of_its_volume() {
    let mut pool = scheduled("1h", "volumes = ['extra'] # not declared");
    pool.up();
    assert!(expect(&pool, "snapshot", "raised")["text"].as_str().unwrap().contains("no volume `extra`"));
    assert!(pool.ok("status").contains("the schedule `auto` failed"));
    pool.ok("volume create extra 1M");
    pool.ok("volume rename extra web");
    assert!(pool.topology().contains("volumes = [\"web\"] # not declared"), "{}", pool.topology());
    expect(&pool, "snapshot", "resolved");
    assert_eq!((snapshots_of(&pool, "web").len(), snapshots_of(&pool, "vm").len()), (1, 0));
    pool.edit_topology("every", "evry");
    assert!(expect(&pool, "topology", "raised")["text"].as_str().unwrap().contains("`evry`"));
}

#[test]
fn a_schedule_replicates_prunes_the_replica_and_tells_when_it_cannot() {
    let backup = Pool::started(&Topology::new("linear").files(&[32]));
    let keep = "keep = { last = 1 }\nkeep_replica = { last = 2 }\nreplica_prefix = 'home-'";
    let mut pool = scheduled("1s", &format!("{keep}\nreplicate = ['sh', 'link']\n{HOOKS}"));
    script(&pool, "link", "echo no route to the host >&2; exit 255");
    pool.up();
    assert!(expect(&pool, "replication", "raised")["text"].as_str().unwrap().contains("no route to the host"));
    script(&pool, "link", &format!("exec {} \"$@\"", backup.launcher().join(" ")));
    expect(&pool, "replication", "resolved");
    for byte in 1..=3 {
        pool.write("vm", &[byte]);
        assert!(eventually(|| backup.read("home-vm --length 1") == [byte]));
    }
    assert!(eventually(|| (snapshots_of(&pool, "vm").len(), snapshots_of(&backup, "home-vm").len()) == (1, 2)));
}

#[test]
fn scrubs_come_by_themselves_and_the_last_is_remembered() {
    let mut pool =
        Pool::started(&Topology::new("mirror").files(&[32; 2]).volume("vm", MIB).table("[scrub]\nevery = '1s'"));
    let last = |pool: &Pool| pool.status()["scrub"]["last_finished"].as_str().map(str::to_owned);
    assert!(eventually(|| last(&pool).is_some()));
    let first = last(&pool);
    assert!(eventually(|| last(&pool) > first));
    pool.stop();
    assert!(last(&pool) > first);
    assert!(pool.ok("status").contains("The last scrub finished at 20"));
}
