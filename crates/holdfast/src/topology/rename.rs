//! Renaming a declared volume, which changes both the pool and the topology.
//!
//! If a crash left one changed and not the other, the next opening would create the declared volume again, empty. So
//! the rename is first recorded in a file beside the topology, which stays until the two agree.

use std::io::ErrorKind;

use holdfast_cluster::{Status, check_name};

use super::{DeclaredVolume, Editor, List, Topology};
use crate::failure::{Context, Failure, Result};
use crate::home::Home;

pub struct PendingRename {
    pub old: String,
    pub new: String,
}

impl PendingRename {
    /// Comes before the change to the pool. Yields false, and records nothing, if the topology does not name the volume.
    pub fn begin(&self, home: &Home) -> Result<bool> {
        let Self { old, new } = self;
        let topology = Topology::load(home)?;
        let scheduled = topology.upkeep.schedules.iter().flat_map(|schedule| schedule.volumes.iter().flatten());
        if !topology.volumes.iter().map(|volume| &volume.name).chain(scheduled).any(|name| name == old) {
            return Ok(false);
        }
        home.replace(&home.pending_rename(), format!("{old} {new}\n").as_bytes()).map_err(|error| {
            Failure::Other(format!(
                "`{old}` is declared in {}, whose folder cannot be written: {error}; change its name there first, and \
                 then run this again",
                home.shown
            ))
        })?;
        Ok(true)
    }

    pub fn load(home: &Home) -> Result<Option<Self>> {
        let path = home.pending_rename();
        let text = match std::fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.context(format!("cannot read {}", path.display()))?,
        };
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            [old, new] if [old, new].iter().all(|name| check_name("volume", name).is_ok()) => {
                Ok(Some(Self { old: old.to_owned(), new: new.to_owned() }))
            }
            _ => Err(Failure::Other(format!(
                "{} is damaged; compare the topology's volumes with `holdfast volume list`, and delete that file",
                path.display()
            ))),
        }
    }

    fn has_happened(&self, status: &Status) -> bool {
        let exists = |name: &str| status.volumes.iter().any(|volume| volume.name == name);
        exists(&self.new) && !exists(&self.old)
    }

    /// Makes the declared volumes what they will be when the rename is finished.
    pub fn foresee(&self, volumes: &mut Vec<DeclaredVolume>, status: &Status) {
        if !self.has_happened(status) {
            return;
        }
        if volumes.iter().any(|volume| volume.name == self.new) {
            volumes.retain(|volume| volume.name != self.old);
        } else if let Some(volume) = volumes.iter_mut().find(|volume| volume.name == self.old) {
            volume.name.clone_from(&self.new);
        }
    }

    /// Has the topology follow the pool, whose status must show what is durable, and deletes the record.
    pub fn finish(&self, home: &Home, status: &Status) -> Result<()> {
        if self.has_happened(status) {
            let mut editor = Editor::open(home)?;
            match (editor.named(List::Volumes, &self.old), editor.named(List::Volumes, &self.new)) {
                (Some(index), None) => editor.set(List::Volumes, index, "name", Some(self.new.as_str().into())),
                (Some(index), Some(_)) => editor.remove(List::Volumes, index),
                (None, _) => {}
            }
            editor.rename_scheduled(&self.old, &self.new);
            editor.save()?;
        }
        let path = home.pending_rename();
        let removed = std::fs::remove_file(&path).and_then(|()| std::fs::File::open(&home.folder)?.sync_all());
        removed.context(format!("cannot delete {}", path.display()))
    }
}
