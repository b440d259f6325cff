//! The folder that a benchmark works in.

use std::cell::Cell;
use std::fs::File;
use std::path::{Path, PathBuf};

use holdfast_text::format_size;
use tempfile::TempDir;

use crate::MIB;
use crate::error::{Attempt, Error, Result};

/// Left free for everything else on the machine.
const MARGIN_BYTES: u64 = 256 * MIB;

pub(crate) struct Scratch {
    parent: PathBuf,
    files: TempDir,
    /// A socket's path must be short, which the user's folder may not be.
    sockets: TempDir,
    servers: Cell<u32>,
}

impl Scratch {
    pub fn new(parent: &Path, space_bytes: u64) -> Result<Self> {
        let unusable = |error| Error::Usage(format!("cannot work in {}: {error}", parent.display()));
        let parent = parent.canonicalize().map_err(unusable)?;
        let space = rustix::fs::statvfs(&parent).map_err(|error| unusable(error.into()))?;
        let (free, needed) = (space.f_bavail.saturating_mul(space.f_frsize), space_bytes + MARGIN_BYTES);
        if free < needed {
            return Err(Error::Lacking(format!(
                "this benchmark needs {} in {}, which has {} free; choose smaller sizes, or another place with --dir",
                format_size(needed),
                parent.display(),
                format_size(free),
            )));
        }
        let files = TempDir::with_prefix_in("holdfast-bench-", &parent).map_err(unusable)?;
        let sockets = TempDir::with_prefix("holdfast-bench-").to("make a folder for sockets")?;
        Ok(Self { parent, files, sockets, servers: Cell::new(0) })
    }

    /// A folder for one server's files, which go when it is dropped.
    pub fn folder(&self) -> Result<TempDir> {
        TempDir::with_prefix_in("", self.files.path()).to("make a scratch folder")
    }

    /// Where one more server can listen.
    pub fn socket(&self) -> PathBuf {
        self.servers.update(|count| count + 1);
        self.sockets.path().join(format!("{}.sock", self.servers.get()))
    }

    pub fn describe(&self) -> String {
        let kind = match rustix::fs::statfs(&self.parent).map(|about| about.f_type as u32) {
            Ok(0xef53) => " (ext4)",
            Ok(0x5846_5342) => " (xfs)",
            Ok(0x9123_683e) => " (btrfs)",
            Ok(0x0102_1994) => " (tmpfs: that is memory, so use --dir to measure a disk)",
            _ => "",
        };
        format!("All disks are files in {}{kind}.", self.parent.display())
    }
}

pub(super) fn sparse_file(path: &Path, size: u64) -> Result<()> {
    let made = File::create_new(path).and_then(|file| file.set_len(size));
    made.to(format!("make a sparse file of {} at {}", format_size(size), path.display()))
}

/// The plain files directly in a folder.
pub(super) fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = std::fs::read_dir(folder).to(format!("list {}", folder.display()))?;
    Ok(entries.flatten().map(|entry| entry.path()).filter(|path| path.is_file()).collect())
}

/// Drops a folder's files from the page cache. This needs no root, and leaves the machine's other files cached.
pub(super) fn evict(folder: &Path) -> Result<()> {
    for path in files_in(folder)? {
        let evicted = File::open(&path).and_then(|file| {
            file.sync_all()?;
            Ok(rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?)
        });
        evicted.to(format!("drop {} from the page cache", path.display()))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_little_space_is_refused_and_nothing_stays_behind() {
        let parent = tempfile::tempdir().unwrap();
        let refusal = Scratch::new(parent.path(), 1 << 60).err().unwrap();
        assert!(refusal.to_string().contains("--dir"), "{refusal}");
        assert!(Scratch::new(&parent.path().join("absent"), 0).err().unwrap().is_usage());
        assert_eq!(parent.path().read_dir().unwrap().count(), 0);
    }
}
