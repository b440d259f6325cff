//! Mounts the volumes to which the topology gives a mount point. One that cannot be mounted stops nothing else, and is
//! tried again when a volume is unlocked or formatted.

use std::cell::RefCell;

use super::mounts::mount;
use super::service::Service;
use crate::failure::{Context, Failure, Result};
use crate::topology::{DeclaredMount, DeclaredVolume, Topology};

/// The volumes that have yet to be mounted, each with a note of why.
#[derive(Default)]
pub struct Unmounted(RefCell<Vec<(DeclaredMount, String)>>);

impl Unmounted {
    /// Leaves out those that somebody has mounted since.
    pub fn notes(&self, service: &Service) -> Vec<String> {
        self.0.borrow_mut().retain(|(declared, _)| !service.mounts.is_at(&declared.dir));
        self.0.borrow().iter().map(|(_, note)| note.clone()).collect()
    }
}

pub async fn mount_all(service: &Service, volumes: &[DeclaredVolume]) {
    let mut declared: Vec<_> = volumes.iter().filter_map(|it| Some((it.mount.as_ref()?, &it.name))).collect();
    // One may lie within another.
    declared.sort_by_key(|(mount, _)| &mount.dir);
    for (declared, name) in declared {
        if let Err(why) = mount_one(service, name, declared.clone()).await {
            let note = format!("`{name}` is not mounted at {}: {why}", declared.dir.display());
            tracing::error!("{note}");
            service.unmounted.0.borrow_mut().push((declared.clone(), note));
        }
    }
}

/// The topology is read again, since a volume may have been renamed.
pub async fn retry(service: &Service) {
    if !service.unmounted.notes(service).is_empty()
        && let Ok(Topology { mut volumes, .. }) = service.write_back.with_files(Topology::load).await
    {
        let waiting = service.unmounted.0.take();
        volumes.retain(|volume| waiting.iter().any(|(declared, _)| volume.mount.as_ref() == Some(declared)));
        mount_all(service, &volumes).await;
    }
}

async fn mount_one(service: &Service, name: &str, DeclaredMount { dir, allow_other }: DeclaredMount) -> Result<()> {
    if let Some((outer, _)) = service.unmounted.0.borrow().iter().find(|(outer, _)| dir.starts_with(&outer.dir)) {
        return Err(Failure::Other(format!("it waits for the mount at {}, which would hide it", outer.dir.display())));
    }
    let point = dir.clone();
    let prepare = move |_: &_| {
        // A dead mount that an earlier process left is in the way of anything else, and the mount clears it.
        match std::fs::symlink_metadata(&point) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => std::fs::create_dir_all(&point),
            _ => Ok(()),
        }
        .context("cannot make the directory")
    };
    service.write_back.with_files(prepare).await?;
    mount(service, name.to_owned(), dir, allow_other).await
}
