//! The key slots of encrypted families.
//!
//! A family's slots are one record of the manifest, so a cut leaves them as they were before a change or after it.

use holdfast_format::{Catalog, KeyId, KeySlot, Keys, MAX_KEY_SLOTS, SlotId};

use super::changes::volume;
use crate::api::{Error, Result};

fn keys_of<'a>(catalog: &'a mut Catalog, name: &str) -> Result<&'a mut Keys> {
    let family = volume(catalog, name)?.head.family;
    catalog.keys.get_mut(&family).ok_or_else(|| Error::not_encrypted(name))
}

pub(super) fn check(keys: &Keys) -> Result<()> {
    if keys.is_sane() { Ok(()) } else { Err(Error::Invalid("the key slots are not valid".to_owned())) }
}

/// What a volume's slots would be with more of them.
fn with_slots(name: &str, keys: &Keys, key: KeyId, more: impl Iterator<Item = KeySlot>) -> Result<Keys> {
    if keys.id != key {
        return Err(Error::conflict(format!("`{name}` is encrypted with another key")));
    }
    let mut keys = keys.clone();
    keys.slots.extend(more);
    if keys.slots.len() > MAX_KEY_SLOTS {
        return Err(Error::conflict(format!(
            "`{name}` would have more than {MAX_KEY_SLOTS} key slots; remove some with `holdfast volume key remove`"
        )));
    }
    check(&keys).map(|()| keys)
}

/// What a replica's slots would be with the sender's. A stream cannot be checked without the key, so it takes none away
/// unless they would be too many. Then the oldest that the sender has removed make room, but half always stay.
pub(super) fn merged(name: &str, ours: &Keys, theirs: &Keys) -> Result<Keys> {
    let (mut kept, new) = (ours.clone(), ours.lacks(theirs).count());
    while kept.slots.len() > (MAX_KEY_SLOTS - new.min(MAX_KEY_SLOTS / 2))
        && let Some(retired) = kept.slots.iter().position(|slot| theirs.removed.contains(&slot.id()))
    {
        kept.slots.remove(retired);
    }
    with_slots(name, &kept, theirs.id, ours.lacks(theirs).cloned())
}

pub(super) fn merge(catalog: &mut Catalog, name: &str, theirs: &Keys) -> Result<()> {
    let keys = keys_of(catalog, name)?;
    merged(name, keys, theirs).map(|merged| *keys = merged)
}

pub(super) fn add_slot(catalog: &mut Catalog, name: &str, key: KeyId, slot: KeySlot) -> Result<()> {
    let keys = keys_of(catalog, name)?;
    with_slots(name, keys, key, [slot].into_iter()).map(|more| *keys = more)
}

pub(super) fn remove_slot(catalog: &mut Catalog, name: &str, slot: SlotId, kept: SlotId) -> Result<()> {
    let keys = keys_of(catalog, name)?;
    if !keys.has(slot) {
        return Err(Error::Invalid(format!("`{name}` has no key slot {slot}; see `holdfast volume key list {name}`")));
    }
    if kept == slot || !keys.has(kept) {
        return Err(Error::conflict(format!(
            "no other slot of `{name}` is known to work, so {slot} stays; add one with `holdfast volume key add {name}`"
        )));
    }
    keys.remove(slot);
    Ok(())
}
