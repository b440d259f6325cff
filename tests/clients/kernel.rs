//! Loop devices and mounts that are removed when they are dropped.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::support::{MIB, succeed};

pub fn sparse_file(path: &Path, mib: u64) {
    File::create(path).unwrap().set_len(mib * MIB).unwrap();
}

pub struct Loop(pub String);

impl Loop {
    pub fn over(file: &Path, options: &[&str]) -> Self {
        Self(succeed(Command::new("losetup").args(["--find", "--show"]).args(options).arg(file)).trim().to_owned())
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

/// A new, small file system.
pub struct FileSystem {
    pub dir: PathBuf,
    pub device: Option<Loop>,
    _folder: TempDir,
}

impl FileSystem {
    /// `kind` is `ext4` or `tmpfs`.
    pub fn new(kind: &str, mib: u64) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (dir, image) = (folder.path().join("mount"), folder.path().join("image"));
        std::fs::create_dir(&dir).unwrap();
        let device = (kind == "ext4").then(|| {
            sparse_file(&image, mib);
            succeed(Command::new("mkfs.ext4").args(["-q", "-m0", "-b4096"]).arg(&image));
            Loop::over(&image, &[])
        });
        match &device {
            Some(device) => succeed(Command::new("mount").arg(&device.0).arg(&dir)),
            None => {
                succeed(Command::new("mount").args(["-t", "tmpfs", "-o", &format!("size={mib}m"), "tmpfs"]).arg(&dir))
            }
        };
        Self { dir, device, _folder: folder }
    }
}

impl Drop for FileSystem {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.dir).status();
    }
}
