//! Keeps the topology file in step with the pool.
//!
//! The pool changes first. If the file then misses a change, through a crash or because it cannot be written, the
//! engine still finds a new member by the path it remembers, and the entry is made at the next chance.

use std::cell::{Cell, RefCell};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use holdfast_cluster::{Change, Cluster, Error, Health, Replicate, Status, check_name};
use holdfast_text::exact_size;

use super::worker::Worker;
use crate::failure::{Failure, Result};
use crate::home::Home;
use crate::topology::location::Identity;
use crate::topology::{Editor, List, Member, PendingRename, follow_members};

/// How long a look at the status waits for the file, and how long a change does.
const STATUS_PATIENCE: Duration = Duration::from_secs(3);
const CHANGE_PATIENCE: Duration = Duration::from_secs(60);

pub struct WriteBack {
    home: Home,
    cluster: Cluster,
    enabled: bool,
    worker: Worker,
    /// The members when the file last agreed with them. Only the worker uses it.
    written: Arc<Mutex<Vec<Member>>>,
    /// The same, as far as the worker has answered.
    confirmed: RefCell<Vec<Member>>,
    complained: Cell<bool>,
    /// A [`PendingRename`] may lie beside the topology.
    is_renaming: Cell<bool>,
}

impl WriteBack {
    pub fn new(home: Home, cluster: Cluster, enabled: bool) -> Result<Self> {
        let (worker, (written, confirmed, complained)) = (Worker::start("topology")?, Default::default());
        let is_renaming = Cell::new(enabled && home.pending_rename().exists());
        Ok(Self { home, cluster, enabled, worker, written, confirmed, complained, is_renaming })
    }

    /// Does work that looks at the topology or at the paths in it, which may block.
    pub async fn with_files<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Home) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.within(CHANGE_PATIENCE, work).await
    }

    async fn within<T: Send + 'static>(
        &self,
        limit: Duration,
        work: impl FnOnce(&Home) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let stuck = || Failure::Other(format!("the file system under {} does not answer", self.home.shown));
        if self.worker.is_stuck(limit) {
            return Err(stuck());
        }
        let home = self.home.clone();
        let done = tokio::time::timeout(limit, self.worker.submit(move || work(&home))).await;
        done.ok().and_then(Result::ok).ok_or_else(stuck)?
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
        let outcome = self.write_members(&status, STATUS_PATIENCE).await;
        if !self.complained.replace(outcome.is_err())
            && let Err(error) = outcome
        {
            tracing::warn!("the topology no longer follows the pool's disks: {error}");
        }
        Ok(status)
    }

    pub async fn record(&self, change: &Change) -> Result<()> {
        match change.clone() {
            Change::AddDisk { .. } | Change::ReplaceDisk { .. } | Change::RemoveDisk { .. } => {
                self.write_members(&self.cluster.status().await?, CHANGE_PATIENCE).await
            }
            Change::Convert { layout } => self.edit(move |editor| editor.set_layout(layout)).await,
            Change::DeleteVolume { name, .. } => {
                let unlist = move |editor: &mut Editor| {
                    if let Some(index) = editor.named(List::Volumes, &name) {
                        editor.remove(List::Volumes, index);
                    }
                };
                self.edit(unlist).await
            }
            Change::ResizeVolume { name, .. }
            | Change::Rollback { volume: name, .. }
            | Change::Replicate { volume: name, step: Replicate::Promote { .. } } => {
                let volumes = self.cluster.status().await?.volumes;
                let Some(size) = volumes.iter().find(|it| it.name == name).map(|it| it.size_bytes) else {
                    return Ok(());
                };
                let resize = move |editor: &mut Editor| {
                    if let Some(index) =
                        editor.original.volumes.iter().position(|it| it.name == name && it.size != size)
                    {
                        editor.set(List::Volumes, index, "size", Some(exact_size(size).into()));
                    }
                };
                self.edit(resize).await
            }
            _ => Ok(()),
        }
    }

    /// Renames a volume in the pool and in the file. Yields a warning if only the pool could be changed.
    pub async fn rename_volume(&self, old: &str, new: &str) -> Result<Option<String>> {
        if self.enabled {
            check_name("volume", new)?;
            self.finish_rename().await?;
            let rename = PendingRename { old: old.to_owned(), new: new.to_owned() };
            // If the worker does not answer, it may still make the record later.
            self.is_renaming.set(true);
            self.is_renaming.set(self.with_files(move |home| rename.begin(home)).await?);
        }
        let renamed = self.cluster.change(Change::RenameVolume { name: old.to_owned(), new: new.to_owned() }).await;
        let finished = self.finish_rename().await;
        renamed?;
        Ok(finished.err().map(|error| format!("the pool was changed, but not yet the topology: {error}")))
    }

    /// Brings the file up to a rename that has been begun, if there is one. No change may be under way.
    pub async fn finish_rename(&self) -> Result<()> {
        if !self.is_renaming.get() {
            return Ok(());
        }
        let status = self.cluster.status().await?;
        if status.health == Health::Failed {
            return Err(Failure::Other("the outcome of a rename is not known until the pool can write".to_owned()));
        }
        let finish = move |home: &Home| PendingRename::load(home)?.map_or(Ok(()), |it| it.finish(home, &status));
        self.with_files(finish).await?;
        self.is_renaming.set(false);
        Ok(())
    }

    /// Removes an entry that leads to no member, and yields whether there was one.
    pub async fn unlist_disk(&self, name: &str) -> Result<bool> {
        let (status, name, enabled) = (self.cluster.status().await?, name.to_owned(), self.enabled);
        let unlist = move |home: &Home| {
            let mut editor = Editor::open(home)?;
            let identity = |location: &str| Identity::of(location, &home.folder);
            let is_member = |location: &str| status.disks.iter().any(|disk| identity(&disk.path) == identity(location));
            let listed = &editor.original.options.disks;
            match listed.iter().position(|disk| disk.name == name && !is_member(&disk.location)) {
                Some(index) if enabled => editor.remove(List::Disks, index),
                _ => return Ok(false),
            }
            editor.save().map(|()| true)
        };
        self.with_files(unlist).await
    }

    async fn write_members(&self, status: &Status, limit: Duration) -> Result<()> {
        let now = Member::all(status);
        if !self.enabled || now.is_empty() || now == *self.confirmed.borrow() {
            return Ok(());
        }
        self.confirmed.take();
        let written = self.written.clone();
        let write = move |home: &Home| {
            let mut written = written.lock().unwrap_or_else(PoisonError::into_inner);
            if *written != now {
                edit(home, |editor| follow_members(editor, &written, &now))?;
                written.clone_from(&now);
            }
            Ok(now)
        };
        self.confirmed.replace(self.within(limit, write).await?);
        Ok(())
    }

    async fn edit(&self, change: impl FnOnce(&mut Editor) + Send + 'static) -> Result<()> {
        self.with_files(|home| edit(home, change)).await
    }
}

fn edit(home: &Home, change: impl FnOnce(&mut Editor)) -> Result<()> {
    let mut editor = Editor::open(home)?;
    change(&mut editor);
    editor.save()
}
