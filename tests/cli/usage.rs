//! Help, wrong usage, and starting from nothing.

use std::fs;

use crate::support::{Pool, Process, eventually};
use crate::{Commands, files, small};

fn serving(up: &mut std::process::Command) -> Process {
    let mut server = Process::start(up);
    eventually(|| server.exit_status().is_some() || server.log().contains("Serving."));
    assert!(server.log().contains("Serving."), "{}", server.log());
    server
}

#[test]
fn wrong_usage_exits_two_and_touches_nothing() {
    let pool = Pool::new(&small("mirror", 2));
    let before = files(pool.folder());
    for (line, mention) in [
        ("", "Usage"),
        ("stauts", "status"),
        ("-c absent.toml status", "holdfast init"),
        ("up .", "not a file"),
        ("up --read-only --force", "cannot be used with"),
        ("volume create a/b 1M", "A-Z, a-z, 0-9"),
        ("volume create a 1000", "multiple of 512"),
        ("volume create a 1,5G", "comma"),
        ("volume create a 0", "512 bytes at least"),
        ("volume create a 2P --thin", "1 PiB"),
        ("snapshot create vm", "VOL@SNAP"),
        ("snapshot create vm@a@b", "not a valid snapshot name"),
        ("volume rename vm a@b", "not a valid volume name"),
        ("snapshot rename vm@a b", "VOL@SNAP"),
        ("snapshot rename vm@a web@a", "must begin with `vm@`"),
        ("snapshot diff vm@a vm", "VOL@SNAP"),
        ("disk add e e.img --size 1M", "16 MiB"),
        ("disk add e nbd://", "host"),
        ("pool convert raid7", "raid4, raid5, raid6"),
        ("pool convert raid5 --copies 3", "mirror"),
        ("chaos inject kil disk:d0", "did you mean `kill`"),
        ("chaos inject kill cash", "cache"),
        ("chaos inject hang cache", "disk:NAME"),
        ("chaos inject kill cache --rate 1", "does not take"),
        ("chaos inject slow disk:d0 --rate 2", "0 to 1"),
        ("chaos run absent.toml", "absent.toml"),
    ] {
        pool.fails(line, 2, &[mention]);
    }
    assert_eq!(files(pool.folder()), before);

    pool.edit_topology("layout", "layuot");
    for line in ["up", "status", "volume list"] {
        pool.fails(line, 2, &["cluster.toml: line 3", "did you mean `layout`"]);
    }
}

#[test]
fn help_has_examples_and_shells_have_completions() {
    let pool = Pool::new(&small("mirror", 2));
    let commands = "init,up,status,volume,snapshot,disk,pool convert,scrub,fs,chaos run,chaos fuzz,chaos inject,stats,";
    for command in commands.split(',') {
        assert!(pool.ok(&format!("{command} --help")).contains("Examples:"), "{command}");
    }
    for shell in ["bash", "zsh", "fish"] {
        assert!(pool.ok(&format!("completions {shell}")).contains("rollback"));
    }
}

#[test]
fn init_writes_a_pool_and_a_scenario_that_work() {
    let mut pool = Pool::new(&small("mirror", 2));
    let own = pool.topology();
    pool.fails("init", 1, &["already exists"]);
    assert_eq!(pool.topology(), own);

    fs::remove_file(pool.path("cluster.toml")).unwrap();
    pool.ok("init");
    assert_eq!(pool.topology(), include_str!("../../cluster.toml"), "the checkout's topology is the starter");
    assert_eq!(pool.json("chaos run chaos/sample.toml")["passed"], true);
    pool.up();
    pool.connect("vm").write(0, 1, 1).unwrap();
    pool.ok("status --check");
    assert_eq!(pool.status()["topology_differences"], serde_json::json!([]));
}

#[test]
fn a_deep_folder_with_odd_names_works_from_anywhere() {
    let pool = Pool::new(&small("mirror", 2));
    let folder = pool.path(&"déjà vu ".repeat(20).trim().replace("vu d", "vu/d"));
    let file = folder.join(format!("{}.toml", "long ".repeat(30)));
    fs::create_dir_all(&folder).unwrap();
    let windows = format!("\u{FEFF}{}", pool.topology().replace('\n', "\r\n"));
    fs::write(&file, windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    std::os::unix::fs::symlink(&file, pool.path("link.toml")).unwrap();

    let _server = serving(pool.command(&["up"]).arg(&file));
    assert!(folder.join("d0.img").exists() && folder.join("nbd.sock").exists());
    assert_eq!(pool.json("-c link.toml status")["running"], true);
    pool.ok("volume resize vm 5M -c link.toml");
    assert!(pool.path("link.toml").is_symlink());
    assert!(holdfast_text::TextFile::read(&file).unwrap().text.contains("size = \"5MiB\""));
}

#[test]
fn up_serves_tcp_and_tells_a_service_manager() {
    let pool = Pool::new(&small("mirror", 2));
    pool.edit_topology("\"unix:nbd.sock\"", "[\"unix:nbd.sock\", \"127.0.0.1:0\"]");
    let manager = std::os::unix::net::UnixDatagram::bind(pool.path("notify")).unwrap();
    manager.set_read_timeout(Some(crate::support::PATIENCE)).unwrap();
    let server = serving(pool.command(&["up"]).env("NOTIFY_SOCKET", pool.path("notify")));
    let mut message = [0; 7];
    manager.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1");

    let log = server.log();
    let uri = log.split_whitespace().find(|word| word.starts_with("nbd://127.0.0.1:")).unwrap();
    crate::support::Connection::open(uri).fill(3);
    pool.connect("").verify(3);
}
