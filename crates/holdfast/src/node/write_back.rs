//! Keeps the topology file in step with the pool.
//!
//! The pool changes first. If the file then misses a change, through a crash or because it cannot be written, the
//! engine still finds a new member by the path it remembers, and the entry is made at the next chance.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use holdfast_cluster::{Change, Cluster, Error, Status};
use holdfast_text::exact_size;

use crate::failure::Result;
use crate::home::Home;
use crate::topology::location::Identity;
use crate::topology::{Editor, List, Member, follow_members};

pub struct WriteBack {
    home: Home,
    cluster: Cluster,
    enabled: bool,
    /// The members when the file last agreed with them.
    members: RefCell<Vec<Member>>,
    complained: Cell<bool>,
}

impl WriteBack {
    pub fn new(home: Home, cluster: Cluster, enabled: bool) -> Self {
        Self { home, cluster, enabled, members: RefCell::default(), complained: Cell::new(false) }
    }

    /// Members also come and go in the background. Returns if the engine stops.
    pub async fn keep_following(&self) {
        loop {
            let is_busy = match self.follow().await {
                Err(Error::Stopped) => return,
                status => status.is_ok_and(|status| !status.work.is_empty()),
            };
            tokio::time::sleep(Duration::from_millis(if is_busy { 250 } else { 2000 })).await;
        }
    }

    /// Takes the status and brings the file up to it, so that whoever sees a change there also finds it in the file.
    pub async fn follow(&self) -> Result<Status, Error> {
        let status = self.cluster.status().await?;
        let outcome = self.write_members(&status);
        if !self.complained.replace(outcome.is_err())
            && let Err(error) = outcome
        {
            tracing::warn!("the topology no longer follows the pool's disks: {error}");
        }
        Ok(status)
    }

    pub async fn record(&self, change: &Change) -> Result<()> {
        match change {
            Change::AddDisk { .. } | Change::ReplaceDisk { .. } | Change::RemoveDisk { .. } => {
                self.write_members(&self.cluster.status().await?)
            }
            Change::Convert { layout } => self.edit(|editor| editor.set_layout(*layout)),
            Change::DeleteVolume { name, .. } => self.edit(|editor| {
                if let Some(index) = editor.named(List::Volumes, name) {
                    editor.remove(List::Volumes, index);
                }
            }),
            Change::ResizeVolume { name, .. } | Change::Rollback { volume: name, .. } => {
                let status = self.cluster.status().await?;
                let Some(volume) = status.volumes.iter().find(|volume| volume.name == *name) else { return Ok(()) };
                self.edit(|editor| {
                    let declared = &editor.original.volumes;
                    let differs =
                        declared.iter().position(|entry| entry.name == *name && entry.size != volume.size_bytes);
                    if let Some(index) = differs {
                        editor.set(List::Volumes, index, "size", Some(exact_size(volume.size_bytes).into()));
                    }
                })
            }
            _ => Ok(()),
        }
    }

    /// Removes an entry that leads to no member, and yields whether there was one.
    pub async fn unlist_disk(&self, name: &str) -> Result<bool> {
        let status = self.cluster.status().await?;
        let mut editor = Editor::open(&self.home)?;
        let identity = |location: &str| Identity::of(location, &self.home.folder);
        let is_member = |location: &str| status.disks.iter().any(|disk| identity(&disk.path) == identity(location));
        let listed = &editor.original.options.disks;
        match listed.iter().position(|disk| disk.name == name && !is_member(&disk.location)) {
            Some(index) if self.enabled => editor.remove(List::Disks, index),
            _ => return Ok(false),
        }
        editor.save().map(|()| true)
    }

    fn write_members(&self, status: &Status) -> Result<()> {
        let now = Member::all(status);
        if self.enabled && !now.is_empty() && now != *self.members.borrow() {
            self.edit(|editor| follow_members(editor, &self.members.borrow(), &now))?;
            self.members.replace(now);
        }
        Ok(())
    }

    fn edit(&self, change: impl FnOnce(&mut Editor)) -> Result<()> {
        let mut editor = Editor::open(&self.home)?;
        change(&mut editor);
        editor.save()
    }
}
