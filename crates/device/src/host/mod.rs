//! Files, block devices and NBD exports.

mod creation;
mod direct;
mod disk_file;
mod export_lock;
mod local;
mod read_ahead;
mod remote;
mod syscalls;

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use holdfast_nbd::{Address, Uri};
use tokio::sync::oneshot;

use crate::{Device, Mode, OpenError, Provider};
use creation::Creations;
use disk_file::DiskFile;
use local::LocalDevice;
use remote::RemoteDevice;

/// A lock can be held for a moment by udev, or by a child process between its fork and its exec.
const LOCK_RETRIES: usize = 5;
const LOCK_RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Opens the disks that this machine can reach.
#[derive(Debug, Clone)]
pub struct HostProvider {
    base_dir: PathBuf,
    creations: Arc<Creations>,
}

impl HostProvider {
    /// Relative paths, of files and of sockets, start at `base_dir`.
    pub fn new(base_dir: impl Into<PathBuf>) -> Self {
        Self { base_dir: base_dir.into(), creations: Arc::default() }
    }

    async fn open_export(self, location: String, mode: Mode) -> Result<Rc<dyn Device>, OpenError> {
        let mut uri = location.parse::<Uri>().map_err(failed)?;
        if let Address::Unix(path) = &mut uri.address {
            *path = self.base_dir.join(&path);
        }
        Ok(Rc::new(RemoteDevice::open(uri, mode).await?))
    }

    async fn open_path(self, location: String, mode: Mode) -> Result<Rc<dyn Device>, OpenError> {
        let path = self.base_dir.join(location);
        let file = on_own_thread(move || {
            if let Mode::Create { size } = mode {
                self.creations.create_if_absent(&path, size)?;
            }
            while_busy(|| DiskFile::open(&path, mode != Mode::Read))
        });
        Ok(Rc::new(LocalDevice::new(file.await?)))
    }
}

impl Provider for HostProvider {
    fn open(&self, location: &str, mode: Mode) -> LocalBoxFuture<'static, Result<Rc<dyn Device>, OpenError>> {
        if Uri::is_meant(location) {
            self.clone().open_export(location.to_owned(), mode).boxed_local()
        } else {
            self.clone().open_path(location.to_owned(), mode).boxed_local()
        }
    }

    fn discard(&self, location: &str) {
        self.creations.undo(&self.base_dir.join(location));
    }
}

/// Runs work that may block for ever. The runtime's own blocking pool would make the process wait for it at exit.
async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, OpenError> + Send + 'static,
) -> Result<T, OpenError> {
    let (sender, receiver) = oneshot::channel();
    std::thread::Builder::new().name("disk-open".into()).spawn(move || drop(sender.send(work()))).map_err(failed)?;
    receiver.await.map_err(failed)?
}

/// Repeats an attempt briefly while it finds the disk busy.
fn while_busy<T>(attempt: impl Fn() -> Result<T, OpenError>) -> Result<T, OpenError> {
    for _ in 0..LOCK_RETRIES {
        match attempt() {
            Err(OpenError::Busy) => std::thread::sleep(LOCK_RETRY_PAUSE),
            outcome => return outcome,
        }
    }
    attempt()
}

fn failed(error: impl ToString) -> OpenError {
    OpenError::Failed(error.to_string())
}

/// What a failure to find or open something means.
fn open_error(error: std::io::Error) -> OpenError {
    match error.raw_os_error() {
        Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => OpenError::Absent,
        Some(libc::EBUSY) => OpenError::Busy,
        _ => failed(error),
    }
}
