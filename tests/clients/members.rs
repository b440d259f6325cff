//! Members that are nbdkit exports, with its filters for faults, or block devices.

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::fio;
use crate::support::{MIB, Pool, Process, Topology, eventually, succeed, text};

const DISK_BYTES: u64 = 64 * MIB;

/// One nbdkit serving one file. Its error filter, if used, is set off by creating the file `trigger`.
struct Nbdkit {
    process: Option<Process>,
    arguments: Vec<String>,
    folder: TempDir,
}

impl Nbdkit {
    fn new(filter: Option<&str>, parameters: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        File::create(folder.path().join("disk")).unwrap().set_len(DISK_BYTES).unwrap();
        let mut arguments: Vec<_> = filter.iter().map(|name| format!("--filter={name}")).collect();
        arguments.extend(["file", "disk"].iter().chain(parameters).map(|word| word.to_string()));
        let mut nbdkit = Self { process: None, arguments, folder };
        nbdkit.start();
        nbdkit
    }

    fn plain() -> Self {
        Self::new(None, &[])
    }

    fn start(&mut self) {
        let path = |name| self.folder.path().join(name);
        let _ = (fs::remove_file(path("socket")), fs::remove_file(path("pid")));
        let mut command = Command::new("nbdkit");
        command.current_dir(self.folder.path()).args(["--exit-with-parent", "-U", "socket", "-P", "pid"]);
        let process = Process::start(command.args(&self.arguments));
        assert!(eventually(|| path("pid").exists()), "{}", process.log());
        self.process = Some(process);
    }

    fn trigger(&self, on: bool) {
        let path = self.folder.path().join("trigger");
        if on { fs::write(path, "") } else { fs::remove_file(path) }.unwrap();
    }

    fn uri(&self) -> String {
        format!("nbd+unix:///?socket={}/socket", self.folder.path().display())
    }
}

fn start(layout: &str, members: &[Nbdkit]) -> Pool {
    let topology = Topology::new(layout).members(members.iter().map(Nbdkit::uri)).volume("vol", 24 * MIB);
    Pool::started(&topology.table("[cache]\nsize = 0"))
}

#[test]
fn read_errors_are_served_from_parity_and_counted() {
    let faulty = Nbdkit::new(Some("error"), &["error-pread-rate=30%", "error-pread-file=trigger"]);
    let members = [faulty, Nbdkit::plain(), Nbdkit::plain()];
    let mut pool = start("raid5", &members);
    pool.connect("vol").fill(1);
    pool.stop();
    pool.up();
    members[0].trigger(true);
    pool.connect("vol").verify(1);
    assert!(pool.disk_status("d0")["read_errors"].as_u64().unwrap() > 0);
    succeed(&mut fio(&pool, &[]));
    assert_eq!(pool.status()["lost"], serde_json::json!([]));
}

#[test]
fn a_discard_that_outlasts_the_time_out_only_delays_the_writes_to_its_range() {
    let members = [(); 3].map(|()| Nbdkit::new(Some("delay"), &["delay-trim=3"]));
    let topology = Topology::new("raid5").members(members.iter().map(Nbdkit::uri)).volume("vol", 24 * MIB);
    let pool = Pool::started(&topology.setting("io_timeout = \"2s\""));
    let (volume, began) = (pool.connect("vol"), Instant::now());
    // The first discards go out 5 s after the start.
    while began.elapsed() < Duration::from_secs(12) {
        volume.fill(1);
    }
    volume.verify(1);
    assert!(!pool.log().contains("WARN") && !pool.log().contains("ERROR"), "{}", pool.log());
}

#[test]
fn write_errors_lose_nothing() {
    let faulty = Nbdkit::new(Some("error"), &["error-pwrite-rate=50%", "error-pwrite-file=trigger"]);
    let members = [Nbdkit::plain(), faulty, Nbdkit::plain()];
    let mut pool = start("raid5", &members);
    members[1].trigger(true);
    succeed(&mut fio(&pool, &["--fsync=16", "--end_fsync=1"]));
    assert!(pool.disk_status("d1")["write_errors"].as_u64().unwrap() > 0);
    pool.kill();
    members[1].trigger(false);
    pool.up();
    succeed(&mut fio(&pool, &["--verify_only"]));
}

#[test]
fn a_full_host_is_a_passing_condition() {
    let full = Nbdkit::new(Some("error"), &["error=ENOSPC", "error-pwrite-rate=100%", "error-pwrite-file=trigger"]);
    let members = [full, Nbdkit::plain()];
    let mut pool = start("mirror", &members);
    let volume = pool.connect("vol");
    volume.fill(1);
    members[0].trigger(true);
    let refused = volume.write(0, 1, 1).and_then(|()| volume.flush());
    assert_eq!(refused, Err(holdfast_nbd::ClientError::Failed(holdfast_nbd::Errno::NoSpace)));
    volume.verify(1);
    members[0].trigger(false);
    assert!(eventually(|| volume.write(0, 1, 1).and_then(|()| volume.flush()).is_ok()));
    volume.fill(2);
    pool.wait_for_health("healthy");
    pool.kill();
    pool.up();
    pool.connect("vol").verify(2);
}

#[test]
fn a_slow_member_stays_in_the_pool() {
    let slow = Nbdkit::new(Some("delay"), &["delay-read=5ms", "delay-write=20ms"]);
    let members = [Nbdkit::plain(), Nbdkit::plain(), slow];
    let pool = start("raid5", &members);
    succeed(&mut fio(&pool, &["--fsync=64"]));
    pool.run(&["scrub", "--wait"]);
    pool.run(&["status", "--check"]);
}

#[test]
fn a_member_whose_server_restarts_catches_up() {
    let mut members = [Nbdkit::plain(), Nbdkit::plain()];
    let mut pool = start("mirror", &members);
    let volume = pool.connect("vol");
    volume.fill(1);
    members[0].process = None;
    volume.fill(2);
    assert_eq!(pool.status()["health"], "degraded");
    members[0].start();
    pool.wait_for_health("healthy");
    pool.stop();
    members[1].process = None;
    pool.up();
    pool.connect("vol").verify(2);
}

/// A file attached as a block device until this is dropped.
struct LoopDevice(String);

impl LoopDevice {
    fn new() -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(DISK_BYTES).unwrap();
        Self(succeed(Command::new("losetup").args(["--find", "--show"]).arg(file.path())).trim().to_owned())
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

#[test]
fn a_block_device_is_a_member_and_is_held_exclusively() {
    let device = LoopDevice::new();
    let mut pool =
        Pool::started(&Topology::new("mirror").files(&[64]).members([device.0.clone()]).volume("vol", 24 * MIB));
    pool.connect("vol").fill(1);
    let mkfs = Process::start(Command::new("mkfs.ext4").args(["-q", &device.0])).wait();
    assert!(!mkfs.status.success() && text(&mkfs).contains("in use"), "{}", text(&mkfs));
    pool.kill();
    fs::remove_file(pool.disk(0)).unwrap();
    pool.up();
    pool.connect("vol").verify(1);
}
