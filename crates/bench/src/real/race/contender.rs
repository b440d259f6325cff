//! What the race needs of a server.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use holdfast_nbd::{Address, Uri};
use tempfile::TempDir;

use crate::error::{Error, Result};
use crate::real::pool::{Pool, VOLUME};
use crate::real::process::{Process, run};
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
    is_luks: bool,
}

const LUKS_PASSPHRASE: &str = "benchmark";
/// qemu-img times its key derivation, and gives up if the kernel has charged that no processor time.
const LUKS_TRIES: usize = 5;

impl Plain {
    pub fn new(scratch: &Scratch, size: u64) -> Result<Self> {
        let folder = scratch.folder()?;
        sparse_file(&folder.path().join("image"), size)?;
        Ok(Self { server: None, folder, socket: scratch.socket(), is_luks: false })
    }

    /// Through nbdkit's LUKS filter, which encrypts with AES-256-XTS and does not authenticate.
    pub async fn luks(scratch: &Scratch, size: u64) -> Result<Self> {
        let (folder, mut tries) = (scratch.folder()?, 1..LUKS_TRIES);
        let mut create = Command::new("qemu-img");
        create.args(["create", "-f", "luks", "--object", &format!("secret,id=key,data={LUKS_PASSPHRASE}")]);
        create.args(["-o", "key-secret=key,iter-time=10"]).arg(folder.path().join("image")).arg(size.to_string());
        while let Err(error) = run(&mut create).await {
            tries.next().ok_or(error)?;
        }
        Ok(Self { server: None, folder, socket: scratch.socket(), is_luks: true })
    }
}

impl Contender for Plain {
    fn uri(&self) -> Uri {
        nbdkit_uri(&self.socket)
    }

    async fn start_cold(&mut self) -> Result<()> {
        self.server = None;
        evict(self.folder.path())?;
        let mut command = nbdkit_command(&self.socket, &self.folder.path().join("image"));
        if self.is_luks {
            command.args(["--filter=luks", &format!("passphrase={LUKS_PASSPHRASE}")]);
        }
        self.server = Some(Process::serve(&mut command, &self.uri()).await?);
        Ok(())
    }
}

pub(super) fn nbdkit_uri(socket: &Path) -> Uri {
    Uri { address: Address::Unix(socket.to_owned()), export: String::new() }
}

pub(super) async fn nbdkit(socket: &Path, image: &Path) -> Result<Process> {
    Process::serve(&mut nbdkit_command(socket, image), &nbdkit_uri(socket)).await
}

fn nbdkit_command(socket: &Path, image: &Path) -> Command {
    let mut file = std::ffi::OsString::from("file=");
    file.push(image);
    let mut command = Command::new("nbdkit");
    command.args(["--foreground", "--exit-with-parent", "--unix"]).arg(socket).arg("file").arg(file);
    command
}
