//! Creates and unlocks the declared volumes that have a key file. A key that cannot be had leaves only its own volume
//! absent or locked.

use std::time::Duration;

use holdfast_cluster::{Change, Cluster, Status};

use super::worker::Worker;
use crate::failure::{Failure, Result};
use crate::secrets;
use crate::topology::DeclaredVolume;

/// A key file may lie on a file system that hangs, or be a pipe that nobody writes.
const PATIENCE: Duration = Duration::from_secs(20);

/// A declared volume whose key file was of no use when the pool was opened.
struct Trouble {
    name: String,
    existed: bool,
    note: String,
}

#[derive(Default)]
pub struct KeyTroubles(Vec<Trouble>);

impl KeyTroubles {
    /// Those that nobody has put right since.
    pub fn notes(&self, status: &Status) -> Vec<String> {
        let stands = |trouble: &&Trouble| match status.volumes.iter().find(|volume| volume.name == trouble.name) {
            Some(volume) => trouble.existed && volume.locked,
            None => !trouble.existed,
        };
        self.0.iter().filter(stands).map(|trouble| trouble.note.clone()).collect()
    }
}

pub async fn attend(cluster: &Cluster, volumes: &[DeclaredVolume], may_create: bool) -> KeyTroubles {
    let mut troubles = KeyTroubles::default();
    for volume in volumes {
        if let Err(note) = attend_to(cluster, volume, may_create).await {
            tracing::error!("{note}");
            let existed = cluster.keys(&volume.name).await.is_ok();
            troubles.0.push(Trouble { name: volume.name.clone(), existed, note });
        }
    }
    troubles
}

async fn attend_to(cluster: &Cluster, volume: &DeclaredVolume, may_create: bool) -> Result<(), String> {
    let DeclaredVolume { name, size, thin, key_file: Some(path), .. } = volume.clone() else { return Ok(()) };
    let shown = path.display().to_string();
    match cluster.keys(&name).await {
        Ok(Some(keys)) => {
            let unlock = async {
                let (key, _) = off_thread(&shown, move || secrets::open_with_key_file(&name, &keys, &path)).await?;
                Ok::<_, Failure>(cluster.unlock(&volume.name, key).await?)
            };
            unlock.await.map_err(|why| format!("`{}` stays locked: {why}", volume.name))
        }
        Err(_) if may_create => {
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
