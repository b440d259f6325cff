//! One disk that hangs in the kernel holds up nothing but itself.

use std::path::Path;
use std::process::Command;

use futures_util::future::try_join_all;
use rustix::process::Signal;

use crate::kernel::{FileSystem, Loop, sparse_file};
use crate::support::{BLOCK, MIB, Pool, Process, Topology, eventually, stamped, succeed};

/// Runs a command when it is dropped, so that a failing test leaves nothing hanging.
struct Finally(Command);

impl Finally {
    fn run(program: &str, option: &str, target: impl AsRef<Path>) -> Self {
        let mut command = Command::new(program);
        command.arg(option).arg(target.as_ref());
        Self(command)
    }
}

impl Drop for Finally {
    fn drop(&mut self) {
        let _ = self.0.status();
    }
}

#[test]
fn a_frozen_file_system_under_the_topology_and_one_member_stops_no_client() {
    let (host, elsewhere) = (FileSystem::new("ext4", 96), tempfile::tempdir().unwrap());
    let others = ["a", "b"].map(|name| elsewhere.path().join(name));
    others.iter().for_each(|path| sparse_file(path, 32));
    let topology = Topology::new("raid5").files(&[32]).members(others.iter().map(|path| path.display().to_string()));
    let mut pool = Pool::within(&host.dir, &topology.volume("vol", 8 * MIB).setting("io_timeout = \"2s\""));
    pool.up();
    let volume = pool.connect("vol");
    volume.fill(1);

    succeed(Command::new("fsfreeze").arg("--freeze").arg(&host.dir));
    let thaw = Finally::run("fsfreeze", "--unfreeze", &host.dir);
    volume.fill(2);
    volume.verify(2);
    assert_eq!(pool.disk_status("d0")["state"], "missing");
    drop(thaw);
    pool.wait_for_health("healthy");
}

#[test]
fn a_hung_device_with_a_full_queue_stops_no_client() {
    let folder = tempfile::tempdir().unwrap();
    let (dir, file) = (folder.path(), folder.path().join("nbd"));
    let mut drive = Process::start(Command::new("nbdfuse").arg(dir).args([
        "[",
        "nbdkit",
        "--exit-with-parent",
        "memory",
        "64M",
        "]",
    ]));
    assert!(eventually(|| file.exists()), "{}", drive.log());
    let _unmount = Finally::run("umount", "--lazy", dir);
    let device = Loop::over(&file, &["--direct-io=on"]);
    let topology = Topology::new("raid5").files(&[64; 2]).members([device.0.clone()]).volume("vol", 32 * MIB);
    let mut pool = Pool::started(&topology.setting("io_timeout = \"2s\""));
    pool.connect("vol").fill(1);
    pool.stop();
    pool.up();
    let volume = pool.connect("vol");
    volume.read(0, 1).unwrap();

    drive.signal(Signal::STOP);
    let _resume = Finally::run("kill", "-CONT", drive.id().to_string());
    let blocks: Vec<u64> = (0..1000).map(|index| index * 4099 % volume.blocks()).collect();
    let read = volume.wait(try_join_all(blocks.iter().map(|block| volume.client.read(block * BLOCK, BLOCK as usize))));
    assert!(read.unwrap().into_iter().eq(blocks.iter().map(|&block| stamped(block, 1, 1))));
    assert_eq!(pool.disk_status("d2")["state"], "missing");
}
