//! The names of volumes and snapshots, and the identities that snapshots keep under any name.

use std::time::SystemTime;

use holdfast_format::{Catalog, Identity};
use rand::rngs::SysRng;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha12Rng;

use crate::api::{Error, Result, check_name};
use crate::protocol::Env;

pub(super) fn rename_volume(catalog: &mut Catalog, name: &str, new: String) -> Result<()> {
    check_name("volume", &new)?;
    if catalog.volumes.contains_key(name) && catalog.volumes.contains_key(&new) {
        return Err(Error::Exists { kind: "volume".to_owned(), name: new });
    }
    let volume = catalog.volumes.remove(name).ok_or_else(|| Error::not_found(name))?;
    catalog.volumes.insert(new, volume);
    Ok(())
}

pub(super) fn rename_snapshot(catalog: &mut Catalog, volume: &str, name: &str, new: String) -> Result<()> {
    check_name("snapshot", &new)?;
    let snapshots = &mut catalog.volumes.get_mut(volume).ok_or_else(|| Error::not_found(volume))?.snapshots;
    if snapshots.contains_key(name) && snapshots.contains_key(&new) {
        return Err(Error::Exists { kind: "snapshot".to_owned(), name: format!("{volume}@{new}") });
    }
    let view = snapshots.remove(name).ok_or_else(|| Error::not_found(&format!("{volume}@{name}")))?;
    snapshots.insert(new, view);
    Ok(())
}

/// For the snapshot that is about to be taken. A seeded pool uses neither the system's random numbers nor its clock.
pub(super) fn new_identity(env: &Env, catalog: &Catalog) -> Result<Identity> {
    if let Some(seed) = env.options.seed {
        let mut rng = ChaCha12Rng::seed_from_u64(seed);
        rng.set_stream(catalog.last_id + 1);
        return Ok(Identity { id: rng.random(), created: Some(env.now().0.as_secs()) });
    }
    let mut rng = ChaCha12Rng::try_from_rng(&mut SysRng)
        .map_err(|error| Error::Unavailable(format!("the system gives no random numbers: {error}")))?;
    Ok(Identity { id: rng.random(), created: SystemTime::UNIX_EPOCH.elapsed().ok().map(|since| since.as_secs()) })
}
