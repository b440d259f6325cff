//! What every connection to a node shares, and the changes that go through it.

use std::path::PathBuf;

use futures_util::FutureExt;
use holdfast_cluster::{Access, Change, Cluster, DiskSpec, DiskState, Error, Status, Volume, VolumeId};
use tokio::sync::Mutex;

use super::Opening;
use super::declared_mounts::Unmounted;
use super::inject::Chaos;
use super::key_files::KeyTroubles;
use super::mounts::Mounts;
use super::upkeep::Duties;
use super::write_back::WriteBack;
use crate::admin::Role;
use crate::failure::{Failure, Result};
use crate::home::Home;
use crate::topology::location::{Identity, host_path, resolve, uses_tls};
use crate::topology::{Endpoint, Topology};

pub struct Service {
    pub home: Home,
    pub cluster: Cluster,
    pub role: Role,
    pub write_back: WriteBack,
    pub mounts: Mounts,
    pub unmounted: Unmounted,
    pub duties: Duties,
    pub key_troubles: KeyTroubles,
    /// The topology and the sockets, which a mount must not cover.
    pub own_files: Vec<PathBuf>,
    /// Present where the topology allows faults.
    pub chaos: Option<Chaos>,
    /// Held from the look at a name until the pool and the topology have been changed, so that no rename comes between.
    changing: Mutex<()>,
}

impl Service {
    pub fn new(
        home: Home,
        topology: &Topology,
        cluster: Cluster,
        opening: &Opening,
        chaos: Option<Chaos>,
        key_troubles: KeyTroubles,
    ) -> Result<Self> {
        let write_back = WriteBack::new(home.clone(), cluster.clone(), !opening.read_only)?;
        let sockets = topology.nbd.iter().filter_map(|endpoint| match endpoint {
            Endpoint::Unix(path) => Some(path.clone()),
            Endpoint::Tcp(_) => None,
        });
        let own_files = sockets.chain([home.file.clone()]).collect();
        let (mounts, unmounted, duties, changing) = Default::default();
        Ok(Self {
            home,
            cluster,
            role: opening.role,
            write_back,
            mounts,
            unmounted,
            duties,
            key_troubles,
            own_files,
            chaos,
            changing,
        })
    }

    /// Changes the pool and then the topology. Yields a warning if only the pool could be changed.
    pub async fn change(&self, mut change: Change) -> Result<Option<String>> {
        let _changing = self.changing.lock().await;
        let mut rewritten = None;
        match &mut change {
            Change::RenameVolume { name, new } => return self.write_back.rename_volume(name, new).await,
            Change::Rollback { volume: name, .. }
            | Change::ResizeVolume { name, .. }
            | Change::DeleteVolume { name, .. } => {
                // The volume's entry in the topology may have to change, so it must have the right name.
                self.write_back.finish_rename().await?;
                rewritten = self.id_for_chaos(name).await;
            }
            Change::CreateVolume { name, .. } if self.names_with_key_files().await.contains(name) => {
                return Err(Failure::Other(format!(
                    "the topology gives `{name}` a key file, so create it with --encrypt"
                )));
            }
            Change::AddDisk { disk, .. } => self.prepare_disk(disk, true).await?,
            Change::ReplaceDisk { disk, .. } => self.prepare_disk(disk, false).await?,
            Change::RemoveDisk { .. } | Change::Convert { .. } => {
                drop(self.write_back.with_files(Topology::load).await?)
            }
            _ => {}
        }
        match (self.cluster.change(change.clone()).await, &change) {
            (Ok(()), _) => {}
            (Err(Error::NotFound { .. }), Change::RemoveDisk { name }) if self.write_back.unlist_disk(name).await? => {
                return Ok(Some(format!("`{name}` was not a member, so only its entry in the topology was removed")));
            }
            (Err(error), _) => return Err(error.into()),
        }
        if let (Some(chaos), Some(volume)) = (&self.chaos, rewritten) {
            chaos.unflushed.forget(volume);
        }
        let recorded = self.write_back.record(&change).await;
        Ok(recorded.err().map(|error| format!("the pool was changed, but not the topology: {error}")))
    }

    /// The volumes that the topology wants encrypted, if it can be read.
    pub async fn names_with_key_files(&self) -> Vec<String> {
        let volumes = self.write_back.with_files(Topology::load).await.map(|it| it.volumes).unwrap_or_default();
        volumes.into_iter().filter(|it| it.key_file.is_some()).map(|it| it.name).collect()
    }

    pub async fn snapshot(&self, volume: &Volume, snapshot: String) -> Result<()> {
        let _changing = self.changing.lock().await;
        // The name may have passed to another volume since this one was detached by force.
        let volume = check_attached(volume)?.name();
        Ok(self.cluster.change(Change::CreateSnapshot { volume, snapshot }).await?)
    }

    async fn id_for_chaos(&self, name: &str) -> Option<VolumeId> {
        self.chaos.as_ref()?;
        self.cluster.attach(name, Access::Stored, "a change").await.ok().map(|volume| volume.id())
    }

    /// A power cut can no longer undo a volume's writes once something other than NBD has changed it.
    pub fn forget_unflushed(&self, volume: &Volume) {
        if let Some(chaos) = &self.chaos {
            chaos.unflushed.forget(volume.id());
        }
    }

    async fn prepare_disk(&self, disk: &mut DiskSpec, is_added: bool) -> Result<()> {
        let (given, status) = (disk.clone(), self.cluster.status().await?);
        let (complete, path) =
            self.write_back.with_files(move |home| complete_disk(home, given, is_added, &status)).await?;
        if path.is_some_and(|path| self.mounts.covers(&path)) {
            return Err(Failure::Other(format!("{} lies on a volume of this same pool", complete.location)));
        }
        *disk = complete;
        Ok(())
    }
}

pub fn check_attached(volume: &Volume) -> Result<&Volume> {
    if volume.detached().now_or_never().is_some() { Err(Error::Detached.into()) } else { Ok(volume) }
}

/// Checks a new disk against the members, and completes it from its entry if the topology lists it already. Also
/// yields its path without links.
fn complete_disk(
    home: &Home,
    mut disk: DiskSpec,
    is_added: bool,
    status: &Status,
) -> Result<(DiskSpec, Option<PathBuf>)> {
    let identity = Identity::of(&disk.location, &home.folder);
    let is_same = |location: &str| Identity::of(location, &home.folder) == identity;
    if let Some(entry) = Topology::load(home)?.options.disks.iter().find(|entry| is_same(&entry.location)) {
        if uses_tls(&disk.location) && !uses_tls(&entry.location) {
            let name = &entry.name;
            return Err(Failure::Other(format!(
                "the topology lists this export without TLS, as `{name}`; change its `path` there"
            )));
        }
        disk.location.clone_from(&entry.location);
        disk.size = disk.size.or(entry.size);
        if is_added && disk.takes_data() {
            (disk.spare, disk.fast) = (entry.spare, entry.fast);
        }
    }
    // A disk that has died or vanished may be replaced by a new one in the same place.
    let is_vacated = |name: &str, state| name == disk.name && matches!(state, DiskState::Missing | DiskState::Failed);
    if let Some(twin) = status.disks.iter().find(|old| is_same(&old.path) && !is_vacated(&old.name, old.state)) {
        return Err(Failure::Other(format!("{} is already in the pool, as disk `{}`", disk.location, twin.name)));
    }
    let path = host_path(&disk.location, &home.folder).map(|path| resolve(&path));
    Ok((disk, path))
}
