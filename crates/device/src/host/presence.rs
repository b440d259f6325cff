//! Tells whether an open file or block device is still there, from what the kernel has in memory.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};

pub struct Presence {
    /// A file's folder and its name there. The folder is held open, so the whole pool may be moved while it runs.
    name: Option<(OwnedFd, OsString)>,
    inode: u64,
    /// Where the kernel lists the block device that it is, or that it lies on.
    listing: Option<PathBuf>,
}

impl Presence {
    pub fn new(path: &Path, found: &Metadata) -> Self {
        let device = if found.is_file() { found.dev() } else { found.rdev() };
        let listing = format!("/sys/dev/block/{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
        let name = || {
            let path = path.canonicalize().ok()?;
            let folder = rustix::fs::open(path.parent()?, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
            Some((folder, path.file_name()?.to_owned()))
        };
        let mut presence = Self {
            name: found.is_file().then(name).flatten(),
            inode: found.ino(),
            listing: Some(PathBuf::from(listing)).filter(|listing| listing.exists()),
        };
        // Some file systems give a name and its open file different numbers.
        if presence.has_lost_its_name() {
            presence.name = None;
        }
        presence
    }

    /// Why the disk has gone, if it has.
    pub fn departure(&self) -> Option<&'static str> {
        if self.listing.as_ref().is_some_and(|listing| matches!(listing.try_exists(), Ok(false))) {
            return Some("its device was unplugged");
        }
        self.has_lost_its_name().then_some("its file was moved or replaced")
    }

    fn has_lost_its_name(&self) -> bool {
        let Some((folder, name)) = &self.name else { return false };
        match rustix::fs::statx(folder, name, AtFlags::empty(), StatxFlags::INO) {
            Ok(found) => found.stx_ino != self.inode,
            Err(errno) => errno == rustix::io::Errno::NOENT,
        }
    }
}

/// Avoids asking for the times, after which the kernel would have to journal new ones at the next write.
pub fn links_and_size(file: &File) -> io::Result<(u64, u64)> {
    match rustix::fs::statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::NLINK | StatxFlags::SIZE) {
        Ok(status) => Ok((status.stx_nlink.into(), status.stx_size)),
        Err(_) => file.metadata().map(|metadata| (metadata.nlink(), metadata.len())),
    }
}

/// Linux sets the size of a block device to zero when it is unplugged.
pub fn device_size(mut file: &File) -> io::Result<u64> {
    file.seek(SeekFrom::End(0))
}
