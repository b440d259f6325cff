//! What the race needs of a server.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use holdfast_nbd::{Address, Uri};
use tempfile::TempDir;

use crate::error::{Error, Result};
use crate::real::pool::{Pool, VOLUME};
use crate::real::process::Process;
use crate::real::scratch::{Scratch, evict, sparse_file};

pub(in crate::real) trait Contender {
    fn uri(&self) -> Uri;

    /// Starts or restarts the server with nothing cached.
    async fn start_cold(&mut self) -> Result<()>;

    /// Stops the server and takes one disk away.
    async fn lose_disk(&mut self) -> Result<()> {
        Err(Error::failed("lose a disk", "this server has no redundancy"))
    }

    /// Rebuilds onto a new disk, and tells how long that took.
    async fn replace_disk(&mut self) -> Result<Duration> {
        Err(Error::failed("rebuild", "this server has no redundancy"))
    }
}

impl Contender for Pool {
    fn uri(&self) -> Uri {
        Pool::uri(self, VOLUME)
    }

    async fn start_cold(&mut self) -> Result<()> {
        Pool::start_cold(self).await
    }

    async fn lose_disk(&mut self) -> Result<()> {
        Pool::lose_disk(self).await
    }

    async fn replace_disk(&mut self) -> Result<Duration> {
        Pool::replace_disk(self).await
    }
}

/// nbdkit on one file.
pub(super) struct Plain {
    /// Before the folder, so that it ends first.
    server: Option<Process>,
    folder: TempDir,
    socket: std::path::PathBuf,
}

impl Plain {
    pub fn new(scratch: &Scratch, size: u64) -> Result<Self> {
        let folder = scratch.folder()?;
        sparse_file(&folder.path().join("image"), size)?;
        Ok(Self { server: None, folder, socket: scratch.socket() })
    }
}

impl Contender for Plain {
    fn uri(&self) -> Uri {
        nbdkit_uri(&self.socket)
    }

    async fn start_cold(&mut self) -> Result<()> {
        self.server = None;
        evict(self.folder.path())?;
        self.server = Some(nbdkit(&self.socket, &self.folder.path().join("image")).await?);
        Ok(())
    }
}

pub(super) fn nbdkit_uri(socket: &Path) -> Uri {
    Uri { address: Address::Unix(socket.to_owned()), export: String::new() }
}

pub(super) async fn nbdkit(socket: &Path, image: &Path) -> Result<Process> {
    let mut file = std::ffi::OsString::from("file=");
    file.push(image);
    let mut command = Command::new("nbdkit");
    command.args(["--foreground", "--exit-with-parent", "--unix"]).arg(socket).arg("file").arg(file);
    Process::serve(&mut command, &nbdkit_uri(socket)).await
}
