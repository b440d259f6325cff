//! A running pool with a file system mounted.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::mount::{UnmountFlags, unmount};

use crate::support::{MIB, Pool, Process, Topology, text};

/// The tests take turns. A child that one starts shares the open files of all until it has called `exec`, which keeps
/// the others' mounts busy and their deleted files alive.
static TURN: Mutex<()> = Mutex::new(());

/// The volume `vol`, mounted on `mnt` in the pool's folder. Dropping it removes every mount in that folder.
pub struct Mounted {
    pub pool: Pool,
    _turn: MutexGuard<'static, ()>,
}

impl Mounted {
    pub fn new(volume_mib: u64) -> Self {
        Self::on(&topology(volume_mib))
    }

    pub fn on(topology: &Topology) -> Self {
        let mut mounted = Self::unstarted(topology);
        mounted.pool.up();
        mounted.pool.run(&["fs", "format", "vol"]);
        mounted.mount("vol", "mnt");
        mounted
    }

    /// Leaves starting, formatting and mounting to the caller.
    pub fn unstarted(topology: &Topology) -> Self {
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        Self { pool: Pool::new(topology), _turn: turn }
    }

    pub fn mount(&self, name: &str, dir: &str) {
        std::fs::create_dir_all(self.pool.path(dir)).ok();
        self.pool.run(&["fs", "mount", name, dir, "--allow-other"]);
    }

    /// Unmounts and mounts again, so that the kernel has nothing cached.
    pub fn remount(&self) {
        self.pool.run(&["fs", "unmount", "mnt"]);
        self.mount("vol", "mnt");
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.pool.path("mnt").join(name)
    }

    /// A shell command that runs in the mount.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("sh");
        command.current_dir(self.path("")).args(["-ec", script]);
        command
    }

    pub fn python(&self, script: &str) -> Command {
        let mut command = Command::new("python3");
        command.current_dir(self.path("")).args(["-c", script]);
        command
    }

    pub fn check(&self) {
        assert!(self.pool.run(&["fs", "check", "vol"]).contains("clean"));
    }

    /// The directories in the pool's folder that have something mounted on them.
    pub fn mounts(&self) -> Vec<PathBuf> {
        let table = std::fs::read_to_string("/proc/self/mounts").unwrap();
        let dirs = table.lines().map(|line| PathBuf::from(line.split(' ').nth(1).unwrap().replace("\\040", " ")));
        dirs.filter(|dir| dir.starts_with(self.pool.folder())).collect()
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        for dir in self.mounts() {
            let _ = unmount(dir, UnmountFlags::DETACH);
        }
    }
}

/// A raid5 pool with ample room for a volume of this size and a snapshot of it.
pub fn topology(volume_mib: u64) -> Topology {
    Topology::new("raid5")
        .files(&[volume_mib + 128; 4])
        .volume("vol", volume_mib * MIB)
        .table("[chaos]\nenabled = true")
}

/// Demands that a command exits 1 with these words.
pub fn refused(command: &mut Command, words: &str) {
    let output = Process::start(command).wait();
    assert!(output.status.code() == Some(1) && text(&output).contains(words), "{command:?}:\n{}", text(&output));
}

pub fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8 + 1).collect()
}
