//! A mount's life, from the checks before it to the sync after it.
//!
//! One thread takes the kernel's requests and runs them. A second, the worker, answers reads and syncs when the disks
//! have, retries what the store refused, and closes the file system when the mount or the attachment ends.

use std::ops::Range;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fuser::{Config, MountOption, Session, SessionACL};
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::adapter::Adapter;
use super::dispatch::Dispatch;
use super::kernel_cache::KernelCache;
use super::linger::Linger;
use super::served::{Served, wait};
use super::snapshots::{SnapshotSource, Snapshots};
use super::table::{self, Device};
use super::trees::Trees;
use super::{MountError, point};
use crate::{Depth, FileSystem, Report, Result, Store, Time};

const RETRY_EVERY: Duration = Duration::from_secs(1);

/// How to mount.
#[derive(Clone, Default)]
pub struct MountOptions {
    /// What `mount` and `df` show as the source.
    pub name: String,
    /// Lets other users in, subject to the files' modes.
    pub allow_other: bool,
    /// The pool's disks, and any other paths that the mount must not hide.
    pub members: Vec<PathBuf>,
    /// For `.snapshots`.
    pub snapshots: Option<SnapshotSource>,
}

/// A mounted file system. Its methods block on the engine, so call them from another thread than the engine's.
pub struct Mount(Arc<Live>);

struct Live {
    dir: PathBuf,
    device: Option<Device>,
    served: Arc<Served>,
}

impl Mount {
    /// Mounts the file system on a volume, read-only if the volume is, and returns once it is usable. A mount that a
    /// dead process left on `dir` is cleared first. The volume is detached when the mount ends.
    pub fn start(volume: impl Store + Clone, dir: &Path, options: &MountOptions) -> Result<Self, MountError> {
        let dir = point::prepare(dir, &options.members)?;
        let fs = wait(FileSystem::open(volume.clone(), Time::now))?;
        point::check_device(Path::new("/dev/fuse"))?;

        let failed = MountError::system("mount on", &dir);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().map_err(&failed)?;
        let (config, max_write_bytes, detached) = (config(options, &fs), fs.max_write_bytes(), volume.detached());
        let trees = Trees { live: fs, snapshots: Snapshots::new(options.snapshots.clone()) };
        let served = Arc::new(Served::new(trees, Arc::new(volume)));
        let (linger, cache) = (Arc::<Linger>::default(), Arc::<KernelCache>::default());
        let dispatch = Dispatch::new(served.clone(), runtime.handle().clone(), linger.clone(), cache.clone());
        let adapter = Adapter { dispatch, mappable: Arc::default(), max_write_bytes, opens_directories_alone: false };
        let session = Session::new(adapter, &dir, &config).map_err(|cause| point::explain(cause, &dir))?;
        let _ = linger.connection.set(session.as_fd().try_clone_to_owned().map_err(&failed)?);
        let _ = cache.0.set(session.notifier());
        let device = table::holdfast_mount_at(&dir).map_err(&failed)?.map(|mounted| mounted.device);
        if let Some(device) = &device {
            device.lengthen_read_ahead();
        }
        runtime.spawn(served.clone().sync_whenever_quiet());
        let mount = Self(Arc::new(Live { dir: dir.clone(), device, served }));

        let (serving, ended) = oneshot::channel::<()>();
        let serve = move || {
            let _serving = serving;
            if let Err(error) = session.run() {
                tracing::error!("a mount has ended: {error}");
            }
        };
        std::thread::Builder::new().name("fs-session".into()).spawn(serve).map_err(&failed)?;
        let live = mount.0.clone();
        let keep = move || runtime.block_on(live.keep(ended, detached));
        std::thread::Builder::new().name("fs-worker".into()).spawn(keep).map_err(&failed)?;
        Ok(mount)
    }

    /// The mount point, absolute and without links.
    pub fn dir(&self) -> &Path {
        &self.0.dir
    }

    /// False once it has been unmounted, from outside too, or its volume detached. The volume is then free.
    pub fn is_mounted(&self) -> bool {
        !self.0.served.is_closed()
    }

    /// Runs [`check`](crate::check()). Programs that use the mount wait until it is done.
    pub fn check(&self, lost: &[Range<u64>], depth: Depth) -> Result<Report> {
        self.0.served.wait(async |trees| trees.live.check(lost, depth).await)
    }

    /// Unmounts and syncs. While a program uses the mount, this fails and changes nothing.
    pub fn unmount(&self) -> Result<(), MountError> {
        if self.is_mounted() {
            // While the volume cannot flush, the mount stays.
            self.0.served.wait(async |trees| trees.live.sync().await)?;
            self.0.unmount(false)?;
        }
        Ok(wait(self.0.served.close())?)
    }

    /// Unmounts and syncs even if programs use the mount. They get errors from then on. Dropping does the same.
    pub fn force_unmount(&self) -> Result<(), MountError> {
        let unmounted = match self.0.unmount(false) {
            Err(MountError::Busy(dir)) => {
                // Fetches what has been written through memory maps.
                if let Err(error) = std::fs::File::open(&dir).and_then(|dir| Ok(rustix::fs::syncfs(dir)?)) {
                    tracing::warn!("{}: mapped files could not be written back: {error}", dir.display());
                }
                self.0.unmount(true)
            }
            other => other,
        };
        wait(self.0.served.close())?;
        unmounted
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.is_mounted()
            && let Err(error) = self.force_unmount()
        {
            tracing::error!("{}: {error}", self.dir().display());
        }
    }
}

impl Live {
    /// Removes the mount from wherever it now is, and never another that has taken its place.
    fn unmount(&self, lazy: bool) -> Result<(), MountError> {
        if self.served.is_closed() {
            return Ok(());
        }
        let mounts = table::mounts().map_err(MountError::system("unmount", &self.dir))?;
        let is_ours = |mounted: &table::Mounted| mounted.is_holdfast && Some(&mounted.device) == self.device.as_ref();
        let Some(at) = mounts.iter().position(is_ours) else { return Ok(()) };
        let dir = &mounts[at].dir;
        if mounts[at + 1..].iter().any(|other| other.dir == *dir && !is_ours(other)) {
            return Err(MountError::system("unmount", dir)(std::io::Error::other("another mount covers it")));
        }
        table::unmount(dir, lazy)
    }

    async fn keep(&self, mut ended: oneshot::Receiver<()>, mut detached: BoxFuture<'static, ()>) {
        let was_detached = loop {
            tokio::select! {
                _ = &mut ended => break false,
                () = &mut detached => break true,
                () = tokio::time::sleep(RETRY_EVERY) => {
                    let tidy = async |trees: &mut Trees| {
                        trees.snapshots.close_unused();
                        trees.live.catch_up().await
                    };
                    if let Err(error) = self.served.run(tidy).await {
                        tracing::debug!("{}: {error}", self.dir.display());
                    }
                }
            }
        };
        if was_detached && let Err(error) = self.unmount(true) {
            tracing::error!("{error}");
        }
        if let Err(error) = self.served.close().await {
            tracing::warn!("{} was unmounted without a sync: {error}", self.dir.display());
        }
    }
}

fn config(options: &MountOptions, fs: &FileSystem) -> Config {
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(format!("{}{}", table::SOURCE, options.name)),
        MountOption::Subtype("holdfast".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        if fs.is_read_only() { MountOption::RO } else { MountOption::RW },
    ];
    config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
    config
}
