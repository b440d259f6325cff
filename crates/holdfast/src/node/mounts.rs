//! The `fs` commands as the host carries them out, and its table of mounts.

use std::cell::RefCell;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use holdfast_cluster::{Access, Error, Timestamp, Volume, VolumeId};
use holdfast_fs::{Depth, Mount, MountOptions, Owner, Report, SnapshotSource, Time};
use tokio::task::spawn_blocking;

use super::declared_mounts;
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

    pub fn is_at(&self, dir: &Path) -> bool {
        self.find(|_, mount| mount.dir() == dir).is_some()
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
            let is_formatted = format(service, &volume, erase, Owner { uid, gid }).await?;
            if is_formatted {
                declared_mounts::retry(service).await;
            }
            Ok(Reply::Answer(is_formatted))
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
        FsRequest::Check { name, quick } => check(service, name, depth(quick)).await.map(Reply::FsReport),
        FsRequest::Repair { volume, quick, uid, gid } => {
            repair(service, volume, depth(quick), Owner { uid, gid }).await.map(Reply::FsReport)
        }
    }
}

fn depth(quick: bool) -> Depth {
    if quick { Depth::Structure } else { Depth::Data }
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

pub async fn mount(service: &Service, name: String, dir: PathBuf, allow_other: bool) -> Result<()> {
    if service.role != Role::Server {
        return Err(Failure::NotRunning(service.home.shown.clone()));
    }
    let disks = service.cluster.status().await?.disks;
    let members = disks.iter().filter_map(|disk| host_path(&disk.path, &service.home.folder));
    let members = members.chain(service.own_files.iter().cloned()).collect();
    let (cluster, client) = (service.cluster.clone(), format!("the mount at {}", dir.display()));
    let volume = cluster.attach(&name, Access::Exclusive, &client).await?;
    let snapshots = (!name.contains('@')).then(|| SnapshotSource { cluster, volume: volume.clone(), client });
    let options = MountOptions { name: name.clone(), allow_other, members, snapshots };
    service.forget_unflushed(&volume);
    let (id, doing) = (volume.id(), format!("cannot mount `{name}`"));
    let mount = off_thread(move || Mount::start(volume, &dir, &options).context(doing)).await?;
    service.mounts.0.borrow_mut().push((id, Arc::new(mount)));
    Ok(())
}

async fn lost_ranges(service: &Service, name: &str) -> Result<Vec<Range<u64>>> {
    let lost = service.cluster.status().await?.lost.into_iter().filter(|range| range.volume == name);
    Ok(lost.map(|range| range.offset..range.offset + range.length).collect())
}

async fn check(service: &Service, name: String, depth: Depth) -> Result<Report> {
    let (lost, doing) = (lost_ranges(service, &name).await?, format!("cannot check `{name}`"));
    let id = service.cluster.attach(&name, Access::Read, "fs check").await?.id();
    if let Some(mount) = service.mounts.find(|mounted, _| mounted == id) {
        return off_thread(move || mount.check(&lost, depth).context(doing)).await;
    }
    let volume = service.cluster.attach(&name, Access::Exclusive, "fs check").await?;
    check_attached(service, volume, depth).await
}

async fn check_attached(service: &Service, volume: Volume, depth: Depth) -> Result<Report> {
    let (lost, doing) = (lost_ranges(service, &volume.name()).await?, format!("cannot check `{}`", volume.name()));
    let runtime = tokio::runtime::Handle::current();
    off_thread(move || runtime.block_on(holdfast_fs::check(volume, &lost, depth)).context(doing)).await
}

async fn repair(service: &Service, name: String, depth: Depth, owner: Owner) -> Result<Report> {
    let volume =
        service.cluster.attach(&name, Access::Exclusive, "fs check --repair").await.map_err(|error| match error {
            Error::InUse { .. } => Failure::Other(format!("{error}; a repair needs it unmounted and unused")),
            error => error.into(),
        })?;
    if volume.is_read_only() {
        return Err(Failure::Other(format!("`{name}` is read-only, so it cannot be repaired; a clone of it can")));
    }
    if !check_attached(service, volume.clone(), Depth::Structure).await?.needs_repair() {
        return check_attached(service, volume, depth).await;
    }
    let status = service.cluster.status().await?;
    if !status.waiting.is_empty() && (status.lost_is_partial || status.lost.iter().any(|range| range.volume == name)) {
        let disks = status.waiting.iter().map(|it| format!("`{}`", it.disk)).collect::<Vec<_>>().join(", ");
        return Err(Failure::Other(format!(
            "what `{name}` has lost may read again once the pool hears from {disks}, and a repair would drop it for good; \
             bring the disks back, or run `holdfast pool give-up` first"
        )));
    }
    let time = Timestamp::now().to_string().replace([':', '-'], "");
    let snapshot = format!("before-repair-{time}");
    let mut repairs = vec![format!("took the snapshot {name}@{snapshot}; delete it once you have what you need")];
    service.snapshot(&volume, snapshot).await?;
    service.forget_unflushed(&volume);
    let (runtime, store) = (tokio::runtime::Handle::current(), volume.clone());
    let work = move || runtime.block_on(holdfast_fs::repair(store, owner, Time::now()));
    repairs.extend(off_thread(move || work().context(format!("cannot finish repairing `{name}`"))).await?);
    Ok(Report { repairs, ..check_attached(service, volume, depth).await? })
}

/// Runs work that blocks or computes for long, while the engine's thread serves it.
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    spawn_blocking(work).await.context("the file system failed")?
}
