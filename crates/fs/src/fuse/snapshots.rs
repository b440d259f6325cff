//! The file systems in a volume's snapshots, opened as they are looked at.
//!
//! Each has a number for as long as the kernel knows any of its inodes, but is open only while it is in use. So looking
//! at a snapshot keeps it from its schedule only for a while, and never from a command that deletes it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use holdfast_cluster::{Access, Cluster, SnapshotId, Volume};

use crate::{Error, FileSystem, Result, Time};

/// Each has a cache of its own.
const MOST_OPEN: usize = 4;
const IDLE_FOR: Duration = Duration::from_secs(60);

/// Where a mount finds its volume's snapshots.
#[derive(Clone)]
pub struct SnapshotSource {
    pub cluster: Cluster,
    /// What is mounted. Its name follows a rename.
    pub volume: Volume,
    /// Names the mount in the pool's status.
    pub client: String,
}

impl SnapshotSource {
    fn volume_name(&self) -> String {
        self.volume.name().split('@').next().unwrap_or_default().to_owned()
    }

    /// Oldest first.
    async fn list(&self) -> Result<Vec<(String, SnapshotId)>> {
        let (volumes, name) = (self.cluster.status().await?.volumes, self.volume_name());
        let snapshots = volumes.into_iter().filter(|it| it.name == name).flat_map(|it| it.snapshot_details);
        Ok(snapshots.filter_map(|it| Some((it.name, it.id?))).collect())
    }

    async fn attach(&self, name: &str) -> Result<(SnapshotId, Volume)> {
        match self.cluster.attach(&format!("{}@{name}", self.volume_name()), Access::Browse, &self.client).await {
            Err(holdfast_cluster::Error::NotFound { .. }) => Err(Error::NotFound),
            attached => attached.map_err(Error::from).and_then(|it| Ok((it.identity().ok_or(Error::NotFound)?, it))),
        }
    }
}

/// Tells the snapshots of one mount apart. It is never 0 or [`u16::MAX`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Number(pub u16);

struct Known {
    id: SnapshotId,
    /// The kernel's lookups of all its inodes.
    lookups: u64,
}

struct Open {
    id: SnapshotId,
    volume: Volume,
    fs: FileSystem,
    used: Instant,
}

#[derive(Default)]
pub struct Snapshots {
    source: Option<SnapshotSource>,
    known: HashMap<Number, Known>,
    /// The last one used is last.
    open: Vec<Open>,
}

impl Snapshots {
    pub fn new(source: Option<SnapshotSource>) -> Self {
        Self { source, ..Self::default() }
    }

    pub async fn names(&self) -> Result<Vec<String>> {
        let Some(source) = &self.source else { return Ok(Vec::new()) };
        Ok(source.list().await?.into_iter().map(|(name, _)| name).collect())
    }

    pub async fn has_any(&mut self) -> Result<bool> {
        self.close_unused();
        Ok(!self.open.is_empty() || !self.names().await?.is_empty())
    }

    /// Opens the snapshot of this name. The caller must [`Self::hold`] it before the next is looked for.
    pub async fn find(&mut self, name: &[u8]) -> Result<Number> {
        let (Some(source), Ok(name)) = (&self.source, str::from_utf8(name)) else { return Err(Error::NotFound) };
        let (id, volume) = source.attach(name).await?;
        self.close_unused();
        if self.open.iter().all(|open| open.id != id) {
            self.add(id, volume).await?;
        }
        if let Some((&number, _)) = self.known.iter().find(|(_, known)| known.id == id) {
            return Ok(number);
        }
        // Starting from its identity gives a snapshot's files the same numbers at each mount, as a rule.
        let mut numbers = (0..=u16::MAX).map(|step| Number(step.wrapping_add(id.0 as u16)));
        let number = numbers.find(|it| ![0, u16::MAX].contains(&it.0) && !self.known.contains_key(it));
        let number = number.ok_or(Error::TooManyLinks)?;
        self.known.insert(number, Known { id, lookups: 0 });
        Ok(number)
    }

    async fn add(&mut self, id: SnapshotId, volume: Volume) -> Result<()> {
        let fs = FileSystem::open(volume.clone(), Time::now).await?;
        self.open.drain(..(self.open.len() + 1).saturating_sub(MOST_OPEN));
        self.open.push(Open { id, volume, fs, used: Instant::now() });
        Ok(())
    }

    pub fn identity(&self, number: Number) -> Result<SnapshotId> {
        self.known.get(&number).map(|known| known.id).ok_or(Error::Stale)
    }

    /// Opens it again if need be, under whatever name it has by now.
    pub async fn get(&mut self, number: Number) -> Result<&mut FileSystem> {
        let id = self.identity(number)?;
        self.close_unused();
        if let Some(index) = self.open.iter().position(|open| open.id == id) {
            self.open[index..].rotate_left(1);
        } else {
            let source = self.source.as_ref().ok_or(Error::Stale)?;
            let (name, _) = source.list().await?.into_iter().find(|it| it.1 == id).ok_or(Error::Stale)?;
            let (_, volume) = source.attach(&name).await.ok().filter(|it| it.0 == id).ok_or(Error::Stale)?;
            self.add(id, volume).await?;
        }
        let open = self.open.last_mut().expect("it has just been put there");
        open.used = Instant::now();
        Ok(&mut open.fs)
    }

    pub fn hold(&mut self, number: Number) {
        self.known.entry(number).and_modify(|known| known.lookups += 1);
    }

    pub fn release(&mut self, number: Number, lookups: u64) {
        let Some(known) = self.known.get_mut(&number) else { return };
        known.lookups = known.lookups.saturating_sub(lookups);
        if known.lookups == 0 {
            self.known.remove(&number);
        }
    }

    /// Closes those that are idle, or have been deleted.
    pub fn close_unused(&mut self) {
        self.open.retain(|open| open.used.elapsed() < IDLE_FOR && open.volume.detached().now_or_never().is_none());
    }
}
