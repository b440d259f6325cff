//! The `disk`, `pool` and `scrub` commands, and the topology that follows them.

use std::fs;
use std::os::unix::fs::FileExt;

use serde_json::json;

use crate::support::{MIB, Pool, eventually};
use crate::{Commands, files, pattern, running_and_stopped, small, stopped};

#[track_caller]
fn assert_in_step(pool: &Pool) {
    let status = pool.status();
    assert_eq!(status["topology_differences"], json!([]), "{}", pool.topology());
    assert_eq!(status["health"], "healthy", "{status:#}");
}

#[test]
fn every_change_is_written_back() {
    running_and_stopped(&small("raid5", 3).setting("# Keep me."), |pool| {
        let data = pattern(1, 4 * MIB);
        pool.write("vm", &data);
        for (line, present, absent) in [
            ("disk add e more/e.img --size 48M", "name = \"e\"\npath = \"more/e.img\"\nsize = \"48MiB\"", "spare"),
            ("disk replace d1 new.img", "name = \"d1\"\npath = \"new.img\"", "d1.img"),
            ("pool convert RAID-6", "layout = \"raid6\"", "raid5"),
            ("pool convert mirror --copies 3", "copies = 3", "raid6"),
            ("disk remove d0", "d2.img", "d0"),
        ] {
            pool.ok(&format!("{line} --wait"));
            let text = pool.topology();
            assert!(text.contains(present) && !text.contains(absent) && text.contains("# Keep me."), "{line}:\n{text}");
            assert_in_step(pool);
        }
        (0..2).for_each(|index| fs::remove_file(pool.disk(index)).unwrap());
        assert!(pool.read("vm") == data);
    });
}

#[test]
fn background_work_is_written_back_unasked() {
    let pool = Pool::started(&small("mirror", 3));
    pool.write("vm", &pattern(1, 4 * MIB));
    pool.ok("disk remove d0");
    assert!(eventually(|| !pool.topology().contains("d0")));
    assert_in_step(&pool);
}

#[test]
fn an_interrupted_replacement_is_finished_at_the_next_opening() {
    let mut pool = Pool::started(&small("mirror", 2).table("[chaos]\nenabled = true"));
    let data = pattern(1, 4 * MIB);
    pool.write("vm", &data);
    pool.ok("chaos inject slow disk:d0 --delay 200ms");
    pool.ok("disk replace d1 new.img");
    pool.kill();
    pool.up();
    assert!(eventually(|| pool.topology().contains("new.img")));
    pool.wait_for_health("healthy");
    pool.stop();
    (0..2).for_each(|index| fs::remove_file(pool.disk(index)).unwrap());
    assert!(pool.read("vm") == data);
}

#[test]
fn fast_disks_are_added_listed_and_replaced_as_such() {
    let mut pool = stopped(&small("raid5", 3));
    pool.ok("disk add x x.img --size 16M --fast");
    pool.ok("disk add y y.img --size 16M --fast");
    pool.ok("disk replace y z.img");
    assert_eq!(pool.topology().matches("fast = true").count(), 2, "{}", pool.topology());
    pool.up();
    assert_in_step(&pool);
    let status = pool.ok("status");
    assert!(status.matches("online, fast").count() == 2 && status.contains("the fast disks hold the log"), "{status}");
}

#[test]
fn a_change_that_the_topology_missed_is_caught_up() {
    let mut pool = stopped(&small("raid5", 3));
    let before = pool.topology();
    pool.ok("disk add e e.img --size 32M");
    let after = pool.topology();
    fs::write(pool.path("cluster.toml"), before).unwrap();
    pool.up();
    assert_in_step(&pool);
    assert_eq!(pool.topology(), after);
}

#[test]
fn a_spare_in_use_is_no_longer_listed_as_one() {
    let mut pool = stopped(&small("mirror", 2).setting("heal_after = \"0s\""));
    pool.ok("disk add hot hot.img --size 32M --spare");
    assert!(pool.topology().contains("spare = true"));
    assert_eq!(pool.disk_status("hot")["state"], "spare");
    fs::remove_file(pool.disk(0)).unwrap();
    pool.up();
    assert!(eventually(|| !pool.topology().contains("spare")), "{:#}", pool.status());
}

#[test]
fn editing_the_file_only_names_the_commands() {
    let mut pool = stopped(&small("raid5", 3));
    pool.edit_topology("raid5", "raid6");
    pool.edit_topology("[[volume]]", "[[disk]]\nname = \"e\"\npath = \"e.img\"\nsize = \"32M\"\n[[volume]]");
    let edited = pool.topology();
    pool.up();
    let status = pool.ok("status --check");
    assert!(status.contains("`holdfast pool convert raid6`"), "{status}");
    assert!(status.contains("`holdfast disk add e e.img --size 32MiB`"), "{status}");
    assert!(!pool.path("e.img").exists());
    pool.ok("disk add e ./e.img --wait");
    pool.ok("pool convert raid6 --wait");
    assert_in_step(&pool);
    assert_eq!(pool.topology(), edited);

    pool.edit_topology("[[volume]]", "[[disk]]\nname = \"f\"\npath = \"f.img\"\n[[volume]]");
    pool.ok("disk remove f");
    assert_eq!(pool.topology(), edited);

    pool.stop();
    fs::File::create(pool.path("blank.img")).unwrap().set_len(32 * MIB).unwrap();
    pool.edit_topology("[[volume]]", "[[disk]]\nname = \"g\"\npath = \"blank.img\"\nspare = true\n[[volume]]");
    pool.up();
    pool.ok("disk add g blank.img");
    assert_eq!(pool.disk_status("g")["state"], "spare");
    assert_in_step(&pool);
}

#[test]
fn a_refused_change_leaves_the_topology_and_the_disks_alone() {
    let pool = Pool::started(&small("raid5", 3));
    fs::write(pool.path("precious"), pattern(1, 16 * MIB)).unwrap();
    std::os::unix::fs::symlink("d0.img", pool.path("link")).unwrap();
    let others = || {
        files(pool.folder())
            .into_iter()
            .filter(|(path, _)| path.ends_with("precious") || path.ends_with("cluster.toml"))
    };
    let before: Vec<_> = others().collect();
    pool.fails("disk add e precious", 1, &["--force"]);
    pool.fails("disk add e link --force", 1, &["already in the pool", "d0"]);
    pool.fails("disk replace d1 d0.img --force", 1, &["already in the pool", "d0"]);
    pool.fails("disk add d0 e.img --size 32M", 1, &["d0"]);
    pool.fails("disk add e e.img", 1, &["size"]);
    pool.fails("disk replace nope e.img", 1, &["nope"]);
    pool.fails("disk remove nope", 1, &["nope"]);
    pool.fails("disk remove d0", 1, &["raid5"]);
    pool.fails("pool convert raid6", 1, &["raid6"]);
    assert!(others().eq(before) && !pool.path("e.img").exists());

    pool.edit_topology("layout", "layuot");
    pool.fails("disk add e e.img --size 32M", 2, &["layuot"]);
    assert!(pool.ok("status --check").contains("layuot"), "a running cluster outlives a mistake in its file");
}

/// Spoils the first block of `data` wherever it lies on a disk, and yields how often that is.
fn spoil(pool: &Pool, disk: usize, data: &[u8]) -> usize {
    let file = fs::File::options().write(true).open(pool.disk(disk)).unwrap();
    let bytes = fs::read(pool.disk(disk)).unwrap();
    let places = bytes.chunks(4096).enumerate().filter(|(_, block)| *block == &data[..4096]);
    places.map(|(index, _)| file.write_all_at(b"spoilt", index as u64 * 4096).unwrap()).count()
}

#[test]
fn scrub_repairs_what_it_can_and_names_the_rest() {
    let (pool, data) = (stopped(&small("mirror", 2)), pattern(1, 4 * MIB));
    pool.write("vm", &data);
    assert!(spoil(&pool, 0, &data) > 0);
    let report = pool.json("scrub --wait");
    assert_eq!((&report["repairs"], &report["lost"]), (&json!(1), &json!([])));
    assert_eq!(pool.disk_status("d0")["checksum_errors"], 1);
    pool.ok("disk clear d0");
    assert_eq!(pool.disk_status("d0")["checksum_errors"], 0);

    (0..2).for_each(|disk| assert!(spoil(&pool, disk, &data[8192..]) > 0));
    pool.fails("scrub --wait", 1, &["vm", "8192"]);
    assert_eq!(pool.status()["lost"], json!([{"volume": "vm", "offset": 8192, "length": 4096}]));
    let partial = pool.try_run(&["volume", "read", "vm"]);
    assert!(partial.stdout == data[..8192] && partial.status.code() == Some(1));
    pool.write("vm", &data);
    pool.ok("scrub --wait");
}

#[test]
fn giving_up_says_what_it_costs_and_asks_first() {
    let (mut pool, data) = (stopped(&small("mirror", 2)), pattern(1, 4 * MIB));
    pool.write("vm", &data);
    assert!(pool.ok("pool give-up").contains("no data was given up"));
    assert!(spoil(&pool, 0, &data[8192..]) > 0);
    fs::remove_file(pool.disk(1)).unwrap();
    pool.up();
    pool.fails("scrub --wait", 1, &["vm", "8192"]);
    assert!(pool.log().lines().any(|line| line.contains("ERROR") && line.contains("cannot be")), "{}", pool.log());
    assert_eq!(pool.status()["waiting"][0]["bytes"], 4096);

    pool.fails("pool give-up", 2, &["4 KiB", "for good", "`d1`", "--yes"]);
    assert_eq!(pool.status()["waiting"][0]["bytes"], 4096);
    assert!(pool.ok("pool give-up --yes").contains("Gave up 4 KiB"));
    let status = pool.status();
    assert_eq!(status["waiting"], json!([]));
    assert_eq!(status["lost"], json!([{"volume": "vm", "offset": 8192, "length": 4096}]));
    pool.write("vm", &data);
    assert!(pool.read("vm") == data);
}

#[test]
fn a_lost_disk_is_logged_as_a_warning() {
    let mut pool = stopped(&small("mirror", 2));
    fs::remove_file(pool.disk(1)).unwrap();
    pool.up();
    assert!(pool.log().lines().any(|line| line.contains("WARN") && line.contains("`d1`")), "{}", pool.log());
}

#[test]
fn a_scrub_checks_a_disk_that_it_missed_at_the_opening_that_finds_it() {
    let (mut pool, data) = (stopped(&small("mirror", 2)), pattern(1, 4 * MIB));
    pool.write("vm", &data);
    assert!(spoil(&pool, 1, &data) > 0);
    fs::rename(pool.disk(1), pool.path("away")).unwrap();
    assert!(!pool.ok("scrub --wait").contains("finished"));
    fs::rename(pool.path("away"), pool.disk(1)).unwrap();
    pool.up();
    assert!(eventually(|| pool.disk_status("d1")["repairs"] == 1), "{:#}", pool.status());
}
