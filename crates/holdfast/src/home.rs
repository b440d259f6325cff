//! A topology file and the files that are kept beside it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use crate::failure::{Failure, Result};

/// Begins the name of every file kept beside a topology.
pub const PREFIX: &str = ".holdfast-";

#[derive(Debug, Clone)]
pub struct Home {
    /// The topology's real path, so that every way of naming it finds the same cluster.
    pub file: PathBuf,
    /// Where relative paths start.
    pub folder: PathBuf,
    /// The path as the user gave it.
    pub shown: String,
}

impl Home {
    pub fn locate(topology: &Path) -> Result<Self> {
        let shown = topology.display().to_string();
        let file = topology.canonicalize().map_err(|error| {
            Failure::Topology(match error.kind() {
                io::ErrorKind::NotFound => {
                    format!("there is no topology file {shown}; name one with -c, or write one with `holdfast init`")
                }
                _ => format!("{shown}: {error}"),
            })
        })?;
        match file.parent() {
            Some(folder) if file.is_file() => Ok(Self { folder: folder.to_owned(), file, shown }),
            _ => Err(Failure::Topology(format!("{shown} is not a file; name a topology such as cluster.toml"))),
        }
    }

    pub fn admin_socket(&self) -> PathBuf {
        self.beside("sock")
    }

    pub fn note(&self) -> PathBuf {
        self.beside("seen")
    }

    pub fn pending_rename(&self) -> PathBuf {
        self.beside("rename")
    }

    pub fn upkeep(&self) -> PathBuf {
        self.beside("upkeep")
    }

    /// The name stays short enough for a socket's address.
    fn beside(&self, extension: &str) -> PathBuf {
        let name = self.file.file_name().unwrap_or_default();
        let name = match name.to_str() {
            Some(name) if name.len() <= 48 => name.to_owned(),
            _ => format!("{:016x}", twox_hash::XxHash3_64::oneshot(name.as_bytes())),
        };
        self.folder.join(format!("{PREFIX}{name}.{extension}"))
    }

    /// Replaces a file in the folder durably: a crash leaves the old contents or the new. A new file is private.
    pub fn replace(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        let mut draft = tempfile::Builder::new().prefix(PREFIX).suffix(".tmp").tempfile_in(&self.folder)?;
        draft.write_all(contents)?;
        if let Ok(old) = fs::metadata(path) {
            // Only root may give a file away, and for anyone else the new owner is as good.
            let _ = fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
            draft.as_file().set_permissions(old.permissions())?;
        }
        draft.as_file().sync_all()?;
        draft.persist(path)?;
        File::open(&self.folder)?.sync_all()
    }
}
