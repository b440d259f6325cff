//! The steps that lock volumes and change their key slots, and what must hold of encrypted volumes.
//!
//! Every start finds them locked, so each recovery is made without keys. Slots are numbered in place of their time of
//! creation, and a slot's secret is its number.

use std::collections::BTreeSet;

use holdfast_cluster::{Access, Change, Error, Volume, VolumeStatus};
use holdfast_crypto::{KdfCost, KeyId, KeySlot, Keys, Secret, SecretKind, VolumeKey};

use super::Promise;
use super::director::{Director, Flow, broken};
use crate::pattern;
use crate::scenario::{Counter, KeyChange};

const CHEAP: KdfCost = KdfCost { memory_kib: 8, passes: 1, lanes: 1 };
const HAS_RANDOMNESS: &str = "the system has random numbers and some memory";

/// The numbers of one family's slots.
struct Slots {
    key: KeyId,
    certain: BTreeSet<u64>,
    possible: BTreeSet<u64>,
}

#[derive(Default)]
pub struct KeyModel {
    families: Vec<Slots>,
    slots_made: u64,
    /// The images whose clients wait for a step that unlocks them.
    pub locked: Vec<String>,
}

fn secret(number: u64) -> Secret {
    let kind = if number.is_multiple_of(2) { SecretKind::Passphrase } else { SecretKind::KeyFile };
    Secret::new(kind, number.to_le_bytes().to_vec().into())
}

fn numbers(keys: &Keys) -> BTreeSet<u64> {
    keys.slots.iter().map(|slot| slot.created).collect()
}

/// Every slot must open with its own secret.
fn key_in(name: &str, keys: &Keys) -> Flow<VolumeKey> {
    let open = |slot: &KeySlot| secret(slot.created).unwrap(&Keys::new(keys.id, slot.clone())).ok().flatten();
    match keys.slots.iter().map(open).collect::<Option<Vec<_>>>().and_then(|mut all| all.pop()) {
        Some((key, _)) => Ok(key),
        None => broken(Promise::NoLoss, format!("a key slot of `{name}` does not open with its secret")),
    }
}

impl KeyModel {
    fn new_slot(&mut self, key: &VolumeKey) -> KeySlot {
        self.slots_made += 1;
        secret(self.slots_made).wrap(key, CHEAP, self.slots_made).expect(HAS_RANDOMNESS)
    }

    pub fn new_family(&mut self) -> Keys {
        let key = VolumeKey::generate().expect(HAS_RANDOMNESS);
        let keys = Keys::new(key.id(), self.new_slot(&key));
        self.families.push(Slots { key: keys.id, certain: numbers(&keys), possible: numbers(&keys) });
        keys
    }

    /// What encrypted volumes with this much data may reserve for their seals.
    pub fn extra_bytes(&self, data_bytes: u64) -> u64 {
        if self.families.is_empty() { 0 } else { data_bytes / 64 }
    }

    /// The pool may have gone back to an earlier state.
    pub fn forget_slots(&mut self) {
        for slots in &mut self.families {
            (slots.certain, slots.possible) = (BTreeSet::new(), (1..=self.slots_made).collect());
        }
    }

    fn slots(&mut self, key: KeyId) -> &mut Slots {
        self.families.iter_mut().find(|it| it.key == key).expect("taking stock has checked the key")
    }
}

impl Director<'_> {
    async fn keys_of(&self, name: &str) -> Option<Keys> {
        self.scene.within(self.scene.patience, "listing key slots", self.cluster().keys(name)).await.ok().flatten()
    }

    /// Unlocks the image first, if it is locked.
    pub async fn attach(&self, name: &str, access: Access) -> Flow<Volume> {
        let (scene, cluster) = (&self.scene, self.cluster());
        let attach = || scene.within(scene.patience, "attaching", cluster.attach(name, access, "chaos"));
        let mut attached = attach().await;
        if let Err(Error::Locked { .. }) = attached
            && let Some(keys) = self.keys_of(name).await
        {
            let unlocked = scene.within(scene.patience, "unlocking", cluster.unlock(name, key_in(name, &keys)?)).await;
            attached = if let Err(error) = unlocked { Err(error) } else { attach().await };
        }
        attached.or_else(|error| broken(Promise::NoLoss, format!("attaching `{name}`: {error}")))
    }

    pub async fn unlock_all(&mut self) -> Flow {
        if self.keys.locked.is_empty() {
            return Ok(());
        }
        for name in std::mem::take(&mut self.keys.locked) {
            let (volume, trail) = (self.attach(&name, Access::Write).await?, self.trails.get(&name).cloned());
            self.clients.offer(name, volume, trail);
        }
        self.clients.resume();
        Ok(())
    }

    /// Yields why the change was not made, if it was not or may not have been.
    pub async fn change_keys(&mut self, volume: &str, change: KeyChange) -> Flow<Result<(), String>> {
        let is_settled = self.settle_doubt().await?;
        let Some(keys) = self.keys_of(volume).await.filter(|_| is_settled) else {
            return Ok(Err(format!("`{volume}` is not known to be an encrypted volume")));
        };
        let answer = match change {
            KeyChange::Lock => return self.lock(volume, keys.id).await.map(Ok),
            KeyChange::Unlock => return self.unlock_all().await.map(Ok),
            KeyChange::AddSlot => {
                let slot = self.keys.new_slot(&key_in(volume, &keys)?);
                let number = slot.created;
                self.keys.slots(keys.id).possible.insert(number);
                let answer = self.plain_change(Change::AddKeySlot { volume: volume.into(), key: keys.id, slot }).await;
                self.keys.slots(keys.id).certain.extend(answer.is_ok().then_some(number));
                answer
            }
            KeyChange::RemoveSlot => {
                let (oldest, kept) = (&keys.slots[0], keys.slots[keys.slots.len() - 1].id());
                if keys.slots.len() > 1 {
                    self.keys.slots(keys.id).certain.remove(&oldest.created);
                }
                let answer =
                    self.plain_change(Change::RemoveKeySlot { volume: volume.into(), slot: oldest.id(), kept });
                let answer = answer.await;
                self.keys.slots(keys.id).possible.retain(|&number| answer.is_err() || number != oldest.created);
                answer
            }
        };
        self.scene.count(Counter::KeySlotChanges, answer.is_ok().into());
        Ok(answer)
    }

    /// Takes the key from under the clients, who may be in the middle of their requests.
    async fn lock(&mut self, volume: &str, key: KeyId) -> Flow {
        let mut family = Vec::new();
        for name in self.clients.names() {
            if self.keys_of(&name).await.is_some_and(|keys| keys.id == key) {
                family.push(name);
            }
        }
        self.clients.withdraw(|name| family.iter().any(|it| it == name));
        self.keys.locked.extend(family.iter().cloned());
        let (scene, cluster) = (&self.scene, self.cluster());
        if let Err(error) = scene.within(scene.patience, "locking", cluster.lock(volume, true)).await {
            return broken(Promise::Progress, format!("`{volume}` cannot be locked: {error}"));
        }
        for name in family {
            let attached =
                scene.within(scene.patience, "attaching", cluster.attach(&name, Access::Read, "chaos")).await;
            if !matches!(attached, Err(Error::Locked { .. })) {
                return broken(Promise::RightBytes, format!("`{name}` was locked, and is not refused as such"));
            }
        }
        scene.count(Counter::Locks, 1);
        Ok(())
    }

    pub async fn check_key_slots(&mut self, volume: &VolumeStatus) -> Flow {
        let name = &volume.name;
        let keys = if volume.encrypted { self.keys_of(name).await } else { None };
        let Some(keys) = keys else { return Ok(()) };
        let (found, model) = (numbers(&keys), self.keys.families.iter().find(|it| it.key == keys.id));
        if !model.is_some_and(|it| it.certain.is_subset(&found) && found.is_subset(&it.possible)) {
            return broken(Promise::NoLoss, format!("`{name}` has the key slots {found:?}, which no history explains"));
        }
        key_in(name, &keys).map(drop)
    }

    /// Whatever unlocks a volume must unlock the replica that has just been brought up to it.
    pub async fn check_replicated_slots(&mut self, volume: &str, replica: &str) -> Flow {
        let Some(ours) = self.keys_of(volume).await else { return Ok(()) };
        match self.on_backup(async |backup| Ok(backup.keys_of(replica).await)).await?.flatten() {
            Some(theirs) if numbers(&ours).is_subset(&numbers(&theirs)) => Ok(()),
            _ => broken(Promise::NoLoss, format!("the replica `{replica}` lacks a key slot of `{volume}`")),
        }
    }

    /// Takes, for each volume that the scenario may create, whether it is encrypted.
    pub fn expect_ciphertext(&self, encryption: &[bool]) {
        self.stage.traces_no_data.set(encryption.contains(&true));
        self.stage.has_leaked.set((encryption.contains(&true) && !encryption.contains(&false)).then_some(false));
    }

    pub fn look_for_plaintext_in_the_ring(&self) {
        let is_in_ring = || self.stage.ram.contents().is_some_and(|ring| pattern::is_among(&ring));
        self.stage.has_leaked.update(|leaked| Some(leaked? || is_in_ring()));
    }

    pub fn check_for_plaintext(&self) -> Flow {
        self.look_for_plaintext_in_the_ring();
        match self.stage.has_leaked.get() {
            Some(true) => broken(Promise::RightBytes, "plaintext has reached a disk or the replay ring"),
            _ => Ok(()),
        }
    }
}
