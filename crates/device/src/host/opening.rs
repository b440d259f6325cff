//! Opens and locks a file or block device.

use std::fs::{File, Metadata, OpenOptions, TryLockError};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use super::{failed, open_error};
use crate::{Mode, OpenError, Traits};

/// Three open files of one disk.
pub struct Opened {
    pub locked: File,
    pub flusher: File,
    /// `None` where the file system has no direct I/O.
    pub direct: Option<File>,
    pub found: Metadata,
}

pub fn open(path: &Path, mode: Mode) -> Result<Opened, OpenError> {
    let kind = path.metadata().map_err(open_error)?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        let what = if kind.is_dir() { "a folder" } else { "a socket, pipe or character device" };
        return Err(failed(format!("it is {what}, not a file or a block device")));
    }
    // On a block device this fails while a file system or another exclusive user has it.
    let exclusive = if mode.is_writable() && kind.is_block_device() { libc::O_EXCL } else { 0 };
    let locked = match open_with(path, mode, exclusive) {
        // Another Holdfast would hold the lock too.
        Err(OpenError::Busy) => return lock(&open_with(path, Mode::Read, 0)?, Mode::Read).and(Err(OpenError::Claimed)),
        opened => opened?,
    };
    lock(&locked, mode)?;
    let (flusher, direct) = (open_with(path, mode, 0)?, open_with(path, mode, libc::O_DIRECT).ok());
    let found = locked.metadata().map_err(failed)?;
    let is_same = |file: &File| file.metadata().is_ok_and(|it| (it.dev(), it.ino()) == (found.dev(), found.ino()));
    if !is_same(&flusher) || !direct.iter().all(is_same) {
        return Err(failed("it was replaced while it was being opened"));
    }
    Ok(Opened { locked, flusher, direct, found })
}

/// Recording the time of a read can wait for the host's journal, so that is turned off where the user may do so.
fn open_with(path: &Path, mode: Mode, flags: i32) -> Result<File, OpenError> {
    let open = |flags| OpenOptions::new().read(true).write(mode.is_writable()).custom_flags(flags).open(path);
    match open(flags | libc::O_NOATIME) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => open(flags),
        opened => opened,
    }
    .map_err(open_error)
}

fn lock(file: &File, mode: Mode) -> Result<(), OpenError> {
    let locked = match mode {
        Mode::Peek => Ok(()),
        Mode::Read => file.try_lock_shared(),
        Mode::Write | Mode::Create { .. } => file.try_lock(),
    };
    locked.map_err(|error| match error {
        TryLockError::WouldBlock => OpenError::Busy,
        TryLockError::Error(error) => failed(format!("cannot lock it: {error}")),
    })
}

impl Opened {
    pub fn traits(&self) -> Traits {
        if self.found.is_file() {
            return Traits {
                sector_bytes: 0,
                can_discard: true,
                can_allocate: true,
                rotates: rotates(self.found.dev()),
            };
        }
        let sectors = [rustix::fs::ioctl_blksszget(&self.locked), rustix::fs::ioctl_blkpbszget(&self.locked)];
        Traits {
            sector_bytes: sectors.into_iter().flatten().max().unwrap_or(0),
            can_discard: true,
            can_allocate: false,
            rotates: rotates(self.found.rdev()),
        }
    }
}

/// Whether the kernel calls a block device rotational. It says so of every virtio disk, which therefore does not count.
fn rotates(device: u64) -> bool {
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let named = Path::new("/sys/dev/block").join(format!("{major}:{minor}"));
    let disk = if named.join("partition").exists() { named.join("..") } else { named };
    let is_virtual = disk.join("device/driver").read_link().is_ok_and(|driver| driver.ends_with("virtio_blk"));
    !is_virtual && std::fs::read(disk.join("queue/rotational")).is_ok_and(|flag| flag.starts_with(b"1"))
}
