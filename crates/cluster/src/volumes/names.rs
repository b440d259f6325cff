//! The names of volumes and snapshots, and the identities that snapshots keep under any name.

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
    // Whoever names a snapshot means to keep it.
    if let Some(tags) = catalog.tags.get_mut(&view.id) {
        tags.schedule = None;
    }
    Ok(())
}

/// For the snapshot that is about to be taken. A seeded pool does not use the system's random numbers.
pub(super) fn new_identity(env: &Env, catalog: &Catalog) -> Result<Identity> {
    let mut rng = match env.options.seed {
        Some(seed) => ChaCha12Rng::seed_from_u64(seed),
        None => ChaCha12Rng::try_from_rng(&mut SysRng)
            .map_err(|error| Error::Unavailable(format!("the system gives no random numbers: {error}")))?,
    };
    rng.set_stream(catalog.last_id + 1);
    Ok(Identity { id: rng.random(), created: Some(env.unix_seconds()) })
}
