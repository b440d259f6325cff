//! The `volume` commands.

use std::io::Write;
use std::process::Stdio;
use std::rc::Rc;

use holdfast_cluster::{Access, Cluster, DiskSpec, Layout, Options, Tuning};
use holdfast_device::host::HostProvider;

use crate::support::{MIB, Pool, eventually};
use crate::{Commands, assert_exit, pattern, running_and_stopped, small, stopped};

#[test]
fn a_volume_is_created_written_resized_and_deleted() {
    running_and_stopped(&small("raid5", 3), |pool| {
        let data = pattern(1, 2 * MIB + 7);
        pool.ok("volume create notes 3M");
        assert_exit(&pool.feed("volume write notes --offset 1001", &data), 0, &[]);
        assert!(pool.read(&format!("notes --offset 1001 --length {}", data.len())) == data);
        let listed =
            &pool.json("volume list").as_array().unwrap().iter().find(|v| v["name"] == "notes").cloned().unwrap();
        assert_eq!(listed["size_bytes"], 3 * MIB);
        assert!(listed["frees_bytes"].as_u64().unwrap() >= 2 * MIB);

        pool.fails("volume resize notes 1536", 2, &["--yes"]);
        assert_eq!(pool.read("notes").len() as u64, 3 * MIB);
        pool.ok("volume resize notes 1536 --yes");
        pool.ok("volume resize notes 1M");
        let mut expected = [&[0; 1001], &data[..535]].concat();
        expected.resize(MIB as usize, 0);
        assert!(pool.read("notes") == expected, "a regrown range reads as zeros");

        pool.fails("volume delete notes", 2, &["--yes"]);
        pool.ok("volume delete notes --yes");
        assert!(!pool.ok("volume list").contains("notes"));
    });
}

#[test]
fn a_refused_command_changes_nothing() {
    running_and_stopped(&small("mirror", 2), |pool| {
        pool.fails("volume create vm 1M", 1, &["already exists"]);
        pool.fails("volume create big 1G", 1, &["bytes) missing"]);
        pool.fails("volume resize vm 1G", 1, &["bytes) missing"]);
        for line in ["volume delete nope", "volume resize nope 1M", "volume read nope"] {
            pool.fails(line, 1, &["no volume named `nope`"]);
        }
        pool.fails("volume read vm --offset 3M --length 2M", 1, &["outside"]);
        pool.fails("volume read vm --offset 18446744073709551615 --length 2", 1, &["outside"]);
        assert_exit(&pool.feed("volume write vm", &pattern(1, 4 * MIB + 1)), 1, &["outside"]);
        assert!(pool.read("vm") == vec![0; 4 * MIB as usize]);
        assert_eq!(pool.status()["volumes"].as_array().unwrap().len(), 1);
        pool.ok("volume create big 1P --thin");
        assert_eq!(pool.read("big --offset 1023T --length 3"), [0; 3]);
    });
}

#[test]
fn a_pipe_that_runs_past_the_end_is_reported() {
    let pool = Pool::started(&small("mirror", 2));
    let mut command = pool.command(&["volume", "write", "vm", "--offset", "4194300"]);
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"123456").unwrap();
    assert_exit(&child.wait_with_output().unwrap(), 1, &["first 4 bytes"]);
    assert_eq!(pool.read("vm --offset 4194300"), b"1234");
}

#[test]
fn one_command_pipes_into_another() {
    running_and_stopped(&small("mirror", 2).volume("copy", 4 * MIB), |pool| {
        let data = pattern(1, 4 * MIB);
        pool.write("vm", &data);
        let mut reader = pool.command(&["volume", "read", "vm"]).stdout(Stdio::piped()).spawn().unwrap();
        let written = pool.command(&["volume", "write", "copy"]).stdin(reader.stdout.take().unwrap()).output();
        assert_exit(&written.unwrap(), 0, &[]);
        assert!(reader.wait().unwrap().success());
        assert!(pool.read("copy") == data);
    });
}

#[test]
fn clients_block_destruction_until_it_is_forced() {
    let pool = Pool::started(&small("mirror", 2));
    pool.ok("snapshot create vm@s");
    for line in ["volume resize vm 2M", "snapshot rollback vm@s", "volume delete vm"] {
        let client = pool.connect("vm");
        let name = pool.status()["volumes"][0]["clients"][0].as_str().unwrap().to_owned();
        pool.fails(&format!("{line} --yes"), 1, &[&name, "--force"]);
        client.read(0, 1).unwrap();
        pool.ok(&format!("{line} --yes --force"));
        assert!(eventually(|| client.read(0, 1).is_err()));
    }
}

#[test]
fn declared_volumes_and_the_topology_follow_each_other() {
    let mut pool = stopped(&small("mirror", 2).table("# Keep me.\n[[volume]]\nname = \"old\"\nsize = \"1M\""));
    pool.ok("snapshot create vm@small");
    pool.ok("volume resize vm 6M");
    assert!(pool.topology().contains("size = \"6MiB\""));
    pool.ok("snapshot rollback vm@small --yes");
    pool.ok("volume delete old --yes");
    assert!(pool.topology().contains("# Keep me.") && !pool.topology().contains("old"));

    pool.edit_topology("size = \"4MiB\"", "size = \"1MiB\"\n[[volume]]\nname = \"new\"\nsize = \"2M\"");
    pool.up();
    assert!(eventually(|| pool.log().contains("`holdfast volume resize vm 1MiB`")), "{}", pool.log());
    assert_eq!((pool.read("vm").len(), pool.read("new").len()), (4 << 20, 2 << 20));
    pool.stop();

    pool.edit_topology("name = \"new\"", "name = \"newer\"");
    assert!(pool.ok("status").contains("`holdfast volume create newer 2MiB`"));
    pool.ok("volume create newer 2MiB");
    assert_eq!(pool.status()["volumes"].as_array().unwrap().len(), 3, "an undeclared volume stays");
}

#[test]
fn the_lists_mark_an_unfinished_trim_until_a_command_has_waited_for_it() {
    let pool = stopped(&small("mirror", 2).volume("big", 16 * MIB));
    pool.ok("snapshot create big@empty");
    pool.write("big", &pattern(1, 16 * MIB));
    // With so short a journal the trim takes many steps, and the pool closes after the first.
    let disk = |index| DiskSpec::new(format!("d{index}"), format!("d{index}.img"));
    let options = Options::new("test", Layout::Mirror { copies: 2 }, vec![disk(0), disk(1)]);
    let options = Options { tuning: Tuning { journal_entries: Some(8), ..Tuning::default() }, ..options };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let cluster = Cluster::start(options, Rc::new(HostProvider::new(pool.folder()))).await.unwrap();
        cluster.attach("big", Access::Write, "test").await.unwrap().zero(0, 16 * MIB, false).await.unwrap();
        cluster.shutdown().await.unwrap();
    });
    for is_counting in [true, false] {
        for list in ["volume list", "snapshot list"] {
            assert_eq!(pool.json(list)[0]["is_counting"], is_counting, "{list}");
            assert_eq!(pool.ok(list).contains('~'), is_counting, "{list}");
        }
        pool.ok("scrub");
    }
    assert_eq!(pool.json("volume list")[0]["used_bytes"], 0);
}
