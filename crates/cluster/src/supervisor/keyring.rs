//! The keys of the families that are unlocked. They outlive the managers, and not the process.

use std::collections::BTreeMap;

use holdfast_crypto::VolumeKey;
use holdfast_format::FamilyId;

use crate::api::{Error, Result};
use crate::protocol::{Directory, Listing};

#[derive(Default)]
pub(super) struct Keyring(BTreeMap<FamilyId, VolumeKey>);

impl Keyring {
    /// Wipes the keys of the families that have gone.
    pub fn follow(&mut self, directory: &Directory) {
        self.0.retain(|&family, key| directory.keys(family).is_some_and(|keys| keys.id == key.id()));
    }

    /// `None` if it is not encrypted.
    pub fn key_for(&self, listing: &Listing) -> Result<Option<VolumeKey>> {
        let Some(id) = listing.key else { return Ok(None) };
        let key = self.0.get(&listing.family).filter(|key| key.id() == id);
        key.cloned().map(Some).ok_or_else(|| Error::locked(&listing.name))
    }

    pub fn is_unlocked(&self, listing: &Listing) -> bool {
        matches!(self.key_for(listing), Ok(Some(_)))
    }

    pub fn insert(&mut self, listing: &Listing, key: VolumeKey) -> Result<()> {
        if listing.key.ok_or_else(|| Error::not_encrypted(&listing.name))? != key.id() {
            return Err(Error::Invalid(format!("that is not the key of `{}`", listing.name)));
        }
        self.0.entry(listing.family).or_insert(key);
        Ok(())
    }

    pub fn remove(&mut self, family: FamilyId) {
        self.0.remove(&family);
    }
}
