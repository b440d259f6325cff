//! Creates member files durably, and remembers them so that only those can be discarded.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::failed;
use crate::OpenError;

/// The files and folders that one provider has made.
#[derive(Debug, Default)]
pub struct Creations(Mutex<BTreeSet<PathBuf>>);

impl Creations {
    pub fn create_if_absent(&self, path: &Path, size: u64) -> Result<(), OpenError> {
        if path.exists() {
            return Ok(());
        }
        if path.is_symlink() {
            return Err(failed("it is a link to something that does not exist"));
        }
        if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
            return Err(failed("there is no such device, and a file there would be lost at the next boot"));
        }
        self.create(path, size).map_err(|error| {
            self.undo(path);
            failed(format!("cannot create it with {size} bytes: {error}"))
        })
    }

    fn create(&self, path: &Path, size: u64) -> io::Result<()> {
        let folder = folder_of(path);
        self.create_folder(folder)?;
        let file = match OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Ok(()),
            other => other?,
        };
        self.paths().insert(path.to_owned());
        file.set_len(size)?;
        file.sync_all()?;
        File::open(folder)?.sync_all()
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        if folder.exists() || folder == folder_of(folder) {
            return Ok(());
        }
        self.create_folder(folder_of(folder))?;
        match DirBuilder::new().mode(0o700).create(folder) {
            Ok(()) => drop(self.paths().insert(folder.to_owned())),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
        }
        File::open(folder_of(folder))?.sync_all()
    }

    /// Removes the file if it was made here, and then the folders made for it that are left empty.
    pub fn undo(&self, path: &Path) {
        if self.paths().remove(path)
            && let Err(error) = fs::remove_file(path)
        {
            tracing::warn!("cannot remove {}: {error}", path.display());
        }
        for folder in path.ancestors().skip(1) {
            if self.paths().contains(folder) && fs::remove_dir(folder).is_ok() {
                self.paths().remove(folder);
            }
        }
    }

    fn paths(&self) -> MutexGuard<'_, BTreeSet<PathBuf>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
