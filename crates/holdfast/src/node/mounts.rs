//! The `fs` commands as the host carries them out, and its table of mounts.

use std::cell::RefCell;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use holdfast_cluster::{Access, VolumeId};
use holdfast_fs::{Depth, Mount, MountOptions, Owner, Report, Time};
use tokio::task::spawn_blocking;

use super::service::Service;
use crate::admin::{FsRequest, Reply, Role};
use crate::failure::{Context, Failure, Result};
use crate::topology::location::host_path;

/// Each mount, with its volume or snapshot.
#[derive(Default)]
pub struct Mounts(RefCell<Vec<(VolumeId, Arc<Mount>)>>);

impl Mounts {
    pub fn covers(&self, path: &Path) -> bool {
        self.find(|_, mount| path.starts_with(mount.dir())).is_some()
    }

    pub async fn unmount_all(&self) {
        for (_, mount) in self.0.take().into_iter().rev() {
            let dir = mount.dir().to_owned();
            if let Err(error) = off_thread(move || mount.force_unmount().context("cannot unmount")).await {
                tracing::error!("{}: {error}", dir.display());
            }
        }
    }

    fn find(&self, matches: impl Fn(VolumeId, &Mount) -> bool) -> Option<Arc<Mount>> {
        let mut mounts = self.0.borrow_mut();
        let ended: Vec<_> = mounts.extract_if(.., |(_, mount)| !mount.is_mounted()).collect();
        if !ended.is_empty() {
            spawn_blocking(|| drop(ended));
        }
        mounts.iter().rev().find(|(volume, mount)| matches(*volume, mount)).map(|(_, mount)| mount.clone())
    }
}

pub async fn answer(service: &Service, request: FsRequest) -> Result<Reply> {
    match request {
        FsRequest::Format { volume, erase, uid, gid } => {
            format(service, &volume, erase, Owner { uid, gid }).await.map(Reply::Answer)
        }
        FsRequest::Mount { name, dir, allow_other } => {
            mount(service, name, dir.into(), allow_other).await.map(|()| Reply::Done)
        }
        FsRequest::Unmount { dir } => {
            let Some(mount) = service.mounts.find(|_, mount| mount.dir() == dir) else {
                return Ok(Reply::Answer(false));
            };
            off_thread(move || mount.unmount().context("cannot unmount")).await.map(|()| Reply::Answer(true))
        }
        FsRequest::Check { name, quick } => {
            check(service, name, if quick { Depth::Structure } else { Depth::Data }).await.map(Reply::FsReport)
        }
    }
}

async fn format(service: &Service, name: &str, erase: bool, owner: Owner) -> Result<bool> {
    let volume = service.cluster.attach(name, Access::Exclusive, "fs format").await?;
    let doing = format!("cannot format `{name}`");
    if !erase && holdfast_fs::holds_data(&volume).await.context(&doing)? {
        return Ok(false);
    }
    service.forget_unflushed(&volume);
    holdfast_fs::format(&volume, owner, Time::now(), crate::random()).await.context(doing).map(|()| true)
}

async fn mount(service: &Service, name: String, dir: PathBuf, allow_other: bool) -> Result<()> {
    if service.role != Role::Server {
        return Err(Failure::NotRunning(service.home.shown.clone()));
    }
    let disks = service.cluster.status().await?.disks;
    let members = disks.iter().filter_map(|disk| host_path(&disk.path, &service.home.folder));
    let members = members.chain(service.own_files.iter().cloned()).collect();
    let options = MountOptions { name: name.clone(), allow_other, members };
    let volume = service.cluster.attach(&name, Access::Exclusive, &format!("the mount at {}", dir.display())).await?;
    service.forget_unflushed(&volume);
    let (id, doing) = (volume.id(), format!("cannot mount `{name}`"));
    let mount = off_thread(move || Mount::start(volume, &dir, &options).context(doing)).await?;
    service.mounts.0.borrow_mut().push((id, Arc::new(mount)));
    Ok(())
}

async fn check(service: &Service, name: String, depth: Depth) -> Result<Report> {
    let lost = service.cluster.status().await?.lost.into_iter().filter(|range| range.volume == name);
    let lost: Vec<Range<u64>> = lost.map(|range| range.offset..range.offset + range.length).collect();
    let doing = format!("cannot check `{name}`");
    let id = service.cluster.attach(&name, Access::Read, "fs check").await?.id();
    if let Some(mount) = service.mounts.find(|mounted, _| mounted == id) {
        return off_thread(move || mount.check(&lost, depth).context(doing)).await;
    }
    let volume = service.cluster.attach(&name, Access::Exclusive, "fs check").await?;
    let runtime = tokio::runtime::Handle::current();
    off_thread(move || runtime.block_on(holdfast_fs::check(volume, &lost, depth)).context(doing)).await
}

/// Runs work that blocks or computes for long, while the engine's thread serves it.
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    spawn_blocking(work).await.context("the file system failed")?
}
