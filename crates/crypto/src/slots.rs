//! Wraps a volume key under a passphrase or a key file, and gets it back.

use aegis::aegis256x2::Aegis256X2;
use argon2::{Algorithm, Argon2, Block, Params, Version};
use holdfast_format::{KdfCost, KeyId, KeySlot, Keys, SecretKind, SlotId};
use zeroize::Zeroizing;

use crate::key::KEY_BYTES;
use crate::{Error, HASH_STACK_BYTES, Result, VolumeKey, fill_randomly, wiping_stack};

/// The second choice of RFC 9106. A key file may be as short as a passphrase, so it is stretched too.
const KEY_FILE_COST: KdfCost = KdfCost { memory_kib: 64 << 10, passes: 3, lanes: 4 };
const PASSPHRASE_COST: KdfCost = KdfCost { memory_kib: 256 << 10, ..KEY_FILE_COST };

/// A passphrase, or the contents of a key file. It is wiped when it is dropped.
pub struct Secret {
    pub kind: SecretKind,
    bytes: Zeroizing<Vec<u8>>,
}

impl Secret {
    pub fn new(kind: SecretKind, bytes: Zeroizing<Vec<u8>>) -> Self {
        Self { kind, bytes }
    }

    /// What a new slot for it should cost.
    pub fn usual_cost(&self) -> KdfCost {
        if self.kind == SecretKind::Passphrase { PASSPHRASE_COST } else { KEY_FILE_COST }
    }

    /// Makes a slot. `created` is in seconds since 1970.
    pub fn wrap(&self, key: &VolumeKey, cost: KdfCost, created: u64) -> Result<KeySlot> {
        let mut salt = [0; 16];
        fill_randomly(&mut salt)?;
        wiping_stack::<HASH_STACK_BYTES, _>(|| {
            let (cipher, mut wrapped) = (self.cipher(cost, &salt)?, *key.bytes());
            let tag = cipher.encrypt_in_place(&mut wrapped, &key.id().0);
            Ok(KeySlot { kind: self.kind, cost, salt, wrapped, tag, created })
        })
    }

    /// Tries the slots of its kind, the newest first. Yields the key and the slot that gave it, or `None` if none does.
    pub fn unwrap(&self, keys: &Keys) -> Result<Option<(VolumeKey, SlotId)>> {
        let mut failure = None;
        for slot in keys.slots.iter().rev().filter(|slot| slot.kind == self.kind) {
            match self.open(keys.id, slot) {
                Ok(Some(key)) => return Ok(Some((key, slot.id()))),
                Ok(None) => {}
                // A slot that needs more memory than there is must not hide the others.
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or(Ok(None), Err)
    }

    fn open(&self, id: KeyId, slot: &KeySlot) -> Result<Option<VolumeKey>> {
        let mut is_authentic = false;
        let key = VolumeKey::filled_by(|key| {
            let cipher = self.cipher(slot.cost, &slot.salt)?;
            key.copy_from_slice(&slot.wrapped);
            is_authentic = cipher.decrypt_in_place(key, &slot.tag, &id.0).is_ok();
            Ok(())
        })?;
        Ok((is_authentic && key.id() == id).then_some(key))
    }

    /// Each salt gives a key that encrypts one message, so the nonce is zeros.
    fn cipher(&self, cost: KdfCost, salt: &[u8]) -> Result<Aegis256X2<32>> {
        let params = Params::new(cost.memory_kib, cost.passes.into(), cost.lanes.into(), Some(KEY_BYTES));
        let params = params.ok().filter(|_| cost.is_sane()).ok_or(Error::BadSlot)?;
        let (mut memory, mut derived) = (Zeroizing::new(Vec::new()), Zeroizing::new([0; KEY_BYTES]));
        memory.try_reserve_exact(params.block_count()).map_err(|_| Error::NoMemory)?;
        memory.resize(params.block_count(), Block::default());
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(&self.bytes, salt, &mut derived[..], &mut memory[..])
            .map_err(|_| Error::BadSlot)?;
        Ok(Aegis256X2::new(&derived, &[0; 32]))
    }
}
