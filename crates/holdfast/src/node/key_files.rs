//! Creates and unlocks the declared volumes that have a key file. A key that cannot be had leaves only its own volume
//! absent or locked.

use std::collections::HashSet;
use std::time::Duration;

use holdfast_cluster::{Change, Cluster, Status};

use super::worker::Worker;
use crate::failure::{Failure, Result};
use crate::secrets;
use crate::topology::DeclaredVolume;

/// A key file may lie on a file system that hangs, or be a pipe that nobody writes.
const PATIENCE: Duration = Duration::from_secs(20);

/// The volumes whose key files were of no use when the pool was opened, each with the reason.
#[derive(Default)]
pub struct KeyTroubles(Vec<(String, String)>);

impl KeyTroubles {
    /// Those that nobody has put right since.
    pub fn notes<'a>(&'a self, status: &Status) -> impl Iterator<Item = String> + use<'a> {
        let usable: HashSet<_> = status.volumes.iter().filter(|it| !it.locked).map(|it| it.name.clone()).collect();
        self.0.iter().filter(move |(name, _)| !usable.contains(name)).map(|(_, note)| note.clone())
    }
}

#[derive(Clone, Copy)]
pub struct Duties {
    pub creates: bool,
    pub unlocks: bool,
}

pub async fn attend(cluster: &Cluster, volumes: &[DeclaredVolume], duties: Duties) -> KeyTroubles {
    let mut troubles = KeyTroubles::default();
    for volume in volumes {
        if let Err(note) = attend_to(cluster, volume, duties).await {
            tracing::error!("{note}");
            troubles.0.push((volume.name.clone(), note));
        }
    }
    troubles
}

async fn attend_to(cluster: &Cluster, volume: &DeclaredVolume, duties: Duties) -> Result<(), String> {
    let DeclaredVolume { name, size, thin, key_file: Some(path) } = volume.clone() else { return Ok(()) };
    let shown = path.display().to_string();
    match cluster.keys(&name).await {
        Ok(Some(keys)) if duties.unlocks => {
            let unlock = async {
                let (key, _) = off_thread(&shown, move || secrets::open_with_key_file(&name, &keys, &path)).await?;
                Ok::<_, Failure>(cluster.unlock(&volume.name, key).await?)
            };
            unlock.await.map_err(|why| format!("`{}` stays locked: {why}", volume.name))
        }
        Err(_) if duties.creates => {
            let create = async {
                let (key, keys) = off_thread(&shown, move || secrets::new_key(&secrets::read_key_file(&path)?)).await?;
                cluster.change(Change::CreateEncryptedVolume { name, size, thin, keys }).await?;
                Ok::<_, Failure>(cluster.unlock(&volume.name, key).await?)
            };
            create.await.map_err(|why| format!("cannot create the declared volume `{}`: {why}", volume.name))
        }
        _ => Ok(()),
    }
}

/// Each file gets a thread of its own, so that one which hangs does not hold up the others for good.
async fn off_thread<T: Send + 'static>(file: &str, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let done = tokio::time::timeout(PATIENCE, Worker::start("key file")?.submit(work)).await;
    done.ok().and_then(Result::ok).ok_or_else(|| Failure::Other(format!("the key file {file} does not answer")))?
}
