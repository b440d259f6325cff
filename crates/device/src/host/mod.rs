//! Files, block devices and NBD exports.

mod creation;
mod direct;
mod disk_file;
mod export_lock;
mod local;
mod opening;
mod presence;
mod read_ahead;
mod remote;
mod resident;
mod runtime_folder;
mod syscalls;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use holdfast_nbd::{Address, Target, Uri};
pub use runtime_folder::RuntimeFolder;
use tokio::sync::{oneshot, watch};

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
    /// For each location, a channel whose sender lives until the device last opened there has been closed.
    closings: Rc<RefCell<BTreeMap<String, watch::Receiver<()>>>>,
}

impl HostProvider {
    /// Relative paths, of files, sockets and folders of certificates, start at `base_dir`.
    pub fn new(base_dir: impl Into<PathBuf>) -> Self {
        Self { base_dir: base_dir.into(), creations: Arc::default(), closings: Rc::default() }
    }

    async fn open_export(self, location: String, mode: Mode) -> Result<Rc<dyn Device>, OpenError> {
        let mut target = location.parse::<Target>().map_err(failed)?;
        if let Address::Unix(path) = &mut target.uri.address {
            *path = self.base_dir.join(&path);
        }
        if let Some(tls) = &mut target.tls {
            tls.certificates = self.base_dir.join(&tls.certificates);
        }
        Ok(Rc::new(RemoteDevice::open(target, mode).await?))
    }

    async fn open_path(self, location: String, mode: Mode) -> Result<Rc<dyn Device>, OpenError> {
        let (path, creations) = (self.base_dir.join(&location), self.creations);
        let file = on_own_thread(move || {
            if let Mode::Create { size } = mode {
                creations.create_if_absent(&path, size)?;
            }
            while_busy(|| DiskFile::open(&path, mode))
        });
        let (file, (closed, closing)) = (file.await.map_err(failed)??, watch::channel(()));
        self.closings.borrow_mut().insert(location, closing);
        Ok(Rc::new(LocalDevice::new(file, closed)))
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

    fn undo_create(&self, location: &str) -> LocalBoxFuture<'static, ()> {
        let (path, creations) = (self.base_dir.join(location), self.creations.clone());
        on_own_thread(move || creations.undo(&path)).map(drop).boxed_local()
    }

    fn closed(&self, location: &str) -> LocalBoxFuture<'static, ()> {
        let closing = self.closings.borrow().get(location).cloned();
        async move {
            if let Some(mut closing) = closing {
                let _ = closing.changed().await;
            }
        }
        .boxed_local()
    }
}

/// Runs work that may block for ever. The runtime's own blocking pool would make the process wait for it at exit.
async fn on_own_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (sender, receiver) = oneshot::channel();
    std::thread::Builder::new().name("disk-open".into()).spawn(move || drop(sender.send(work())))?;
    receiver.await.map_err(io::Error::other)
}

/// Repeats an attempt briefly while it finds the disk busy.
fn while_busy<T>(attempt: impl Fn() -> Result<T, OpenError>) -> Result<T, OpenError> {
    for _ in 0..LOCK_RETRIES {
        match attempt() {
            Err(OpenError::Busy | OpenError::Claimed) => std::thread::sleep(LOCK_RETRY_PAUSE),
            outcome => return outcome,
        }
    }
    attempt()
}

fn failed(error: impl ToString) -> OpenError {
    OpenError::Failed(error.to_string())
}

/// What a failure to find or open something means.
fn open_error(error: io::Error) -> OpenError {
    match error.raw_os_error() {
        Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => OpenError::Absent,
        Some(libc::EBUSY) => OpenError::Busy,
        _ => failed(error),
    }
}
