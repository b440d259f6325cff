//! Kernel btrfs raid5 on loop devices over scratch files, holding one image that nbdkit serves.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use holdfast_nbd::Uri;
use tempfile::TempDir;

use super::contender::{Contender, nbdkit, nbdkit_uri};
use crate::error::{Attempt, Error, Result};
use crate::real::pool::DISKS;
use crate::real::process::{Process, require, run};
use crate::real::scratch::{Scratch, evict, sparse_file};

const WITHOUT: &str = ", or leave btrfs out (see --help)";

pub(in crate::real) struct Btrfs {
    server: Option<Process>,
    /// In the order of btrfs's device ids.
    loops: Vec<String>,
    folder: TempDir,
    socket: PathBuf,
    disk_bytes: u64,
    volume_bytes: u64,
}

impl Btrfs {
    pub fn check() -> Result<()> {
        if !rustix::process::geteuid().is_root() {
            return Err(Error::Lacking(format!("btrfs needs root for loop devices and mounts: run as root{WITHOUT}")));
        }
        let tools = [("mkfs.btrfs", "btrfs-progs"), ("btrfs", "btrfs-progs"), ("losetup", "mount"), ("mount", "mount")];
        tools.into_iter().try_for_each(|(program, package)| require(program, package, WITHOUT))
    }

    pub async fn new(scratch: &Scratch, disk_bytes: u64, volume_bytes: u64) -> Result<Self> {
        let (folder, socket) = (scratch.folder()?, scratch.socket());
        let mut btrfs = Self { server: None, loops: Vec::new(), folder, socket, disk_bytes, volume_bytes };
        std::fs::create_dir(btrfs.mount_point()).to("make a mount point")?;
        for disk in 1..=DISKS {
            btrfs.attach(&disk.to_string())?;
        }
        run(Command::new("mkfs.btrfs").args(["--quiet", "--data=raid5", "--metadata=raid1"]).args(&btrfs.loops))
            .await?;
        Ok(btrfs)
    }

    pub fn mount_point(&self) -> PathBuf {
        self.folder.path().join("mount")
    }

    /// Blocks, so that no signal can come between the making of a loop device and the record of it.
    fn attach(&mut self, name: &str) -> Result<String> {
        let file = self.folder.path().join(name);
        sparse_file(&file, self.disk_bytes)?;
        let mut losetup = Command::new("losetup");
        let output = losetup.args(["--find", "--show", "--direct-io=on"]).arg(file).output().to("run losetup")?;
        if !output.status.success() {
            let cause = String::from_utf8_lossy(&output.stderr);
            return Err(Error::Lacking(format!("btrfs needs loop devices ({}): provide them{WITHOUT}", cause.trim())));
        }
        let device = String::from_utf8_lossy(&output.stdout).trim().to_owned();
        self.loops.push(device.clone());
        Ok(device)
    }

    fn close(&mut self) -> Result<()> {
        self.server = None;
        match rustix::mount::unmount(self.mount_point(), rustix::mount::UnmountFlags::empty()) {
            Ok(()) | Err(rustix::io::Errno::INVAL) => Ok(()),
            failure => failure.to("unmount btrfs"),
        }
    }
}

impl Contender for Btrfs {
    fn uri(&self) -> Uri {
        nbdkit_uri(&self.socket)
    }

    async fn start_cold(&mut self) -> Result<()> {
        self.close()?;
        evict(self.folder.path())?;
        let mut options: Vec<String> = self.loops.iter().map(|device| format!("device={device}")).collect();
        options.extend((self.loops.len() < DISKS as usize).then(|| "degraded".to_owned()));
        let mut mount = Command::new("mount");
        run(mount.args(["-t", "btrfs", "-o", &options.join(","), &self.loops[0]]).arg(self.mount_point())).await?;
        let image = self.mount_point().join("image");
        if !image.exists() {
            sparse_file(&image, self.volume_bytes)?;
        }
        self.server = Some(nbdkit(&self.socket, &image).await?);
        Ok(())
    }

    async fn lose_disk(&mut self) -> Result<()> {
        self.close()?;
        self.loops.pop().iter().for_each(|device| release(device));
        std::fs::remove_file(self.folder.path().join(DISKS.to_string())).to("delete a member")
    }

    async fn replace_disk(&mut self) -> Result<Duration> {
        let (device, began) = (self.attach("new")?, Instant::now());
        let mut replace = Command::new("btrfs");
        run(replace.args(["replace", "start", "-B", "-f", &DISKS.to_string(), &device]).arg(self.mount_point()))
            .await?;
        Ok(began.elapsed())
    }
}

impl Drop for Btrfs {
    fn drop(&mut self) {
        if self.close().is_err() {
            let _ = rustix::mount::unmount(self.mount_point(), rustix::mount::UnmountFlags::DETACH);
        }
        self.loops.iter().for_each(|device| release(device));
    }
}

/// Makes the kernel forget that a loop device was a member, and detaches it.
fn release(device: &str) {
    for (program, words) in [("btrfs", &["device", "scan", "--forget"][..]), ("losetup", &["--detach"])] {
        let _ = Command::new(program).args(words).arg(device).stdout(Stdio::null()).stderr(Stdio::null()).status();
    }
}
