//! The key of one family of volumes.

use std::fmt;
use std::sync::Arc;

use aegis::aegis256x2::Aegis256X2;
use blake2::{Blake2b256, Digest};
use holdfast_format::{BLOCK, KeyId, Seal};
use memmap2::{Advice, MmapMut};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use zeroize::Zeroize;

use crate::{CIPHER_STACK_BYTES, Error, HASH_STACK_BYTES, Result, fill_randomly, wiping_stack};

pub(crate) const KEY_BYTES: usize = 32;
/// Two of a petabyte's blocks share a nonce with a chance of 2^-53.
const NONCE_BYTES: usize = 16;
const TAG_BYTES: usize = Seal::BYTES - NONCE_BYTES;
const ID_LABEL: &[u8] = b"holdfast key id";

/// Clones share one copy of the key, which is wiped with the last of them.
#[derive(Clone)]
pub struct VolumeKey {
    page: Arc<KeyPage>,
    id: KeyId,
}

/// Memory that is left out of core dumps and, where the limits allow, is never swapped out.
struct KeyPage(MmapMut);

impl Drop for KeyPage {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl VolumeKey {
    pub fn generate() -> Result<Self> {
        Self::filled_by(fill_randomly)
    }

    /// The key is written straight into its own memory.
    pub(crate) fn filled_by(fill: impl FnOnce(&mut [u8]) -> Result<()>) -> Result<Self> {
        let mut page = KeyPage(MmapMut::map_anon(KEY_BYTES).map_err(|_| Error::NoMemory)?);
        page.0.advise(Advice::DontDump).map_err(|_| Error::NoMemory)?;
        // A user's limit on locked memory may be zero, and must not keep them from their data.
        let _ = page.0.lock();
        let id = wiping_stack::<HASH_STACK_BYTES, _>(|| {
            fill(&mut page.0)?;
            let hash = Blake2b256::new_with_prefix(ID_LABEL).chain_update(&page.0[..]).finalize();
            Ok(KeyId(*hash.first_chunk().expect("the hash is longer than an id")))
        })?;
        Ok(Self { page: Arc::new(page), id })
    }

    pub fn id(&self) -> KeyId {
        self.id
    }

    pub(crate) fn bytes(&self) -> &[u8; KEY_BYTES] {
        self.page.0.first_chunk().expect("the page was made for a key")
    }

    fn cipher(&self, nonce: &[u8]) -> Aegis256X2<TAG_BYTES> {
        let mut padded = [0; 32];
        padded[..NONCE_BYTES].copy_from_slice(nonce);
        Aegis256X2::new(self.bytes(), &padded)
    }

    /// Encrypts whole blocks, the first of which has the number `first`. Yields them, and their seals end to end.
    pub fn seal(&self, first: u64, plaintext: &[u8]) -> Result<(Vec<u8>, Vec<u8>)> {
        assert!(plaintext.len().is_multiple_of(BLOCK), "only whole blocks are encrypted");
        let count = plaintext.len() / BLOCK;
        let (mut data, mut seals) = (Vec::with_capacity(plaintext.len()), vec![0; count * Seal::BYTES]);
        // The nonces are drawn with one call, into the second half. Each is moved to its place before that is reached.
        fill_randomly(&mut seals[count * TAG_BYTES..])?;
        wiping_stack::<CIPHER_STACK_BYTES, _>(|| {
            for (index, block) in plaintext.chunks(BLOCK).enumerate() {
                let (drawn, at) = (count * TAG_BYTES + index * NONCE_BYTES, index * Seal::BYTES);
                seals.copy_within(drawn..drawn + NONCE_BYTES, at);
                let (nonce, tag) = seals[at..at + Seal::BYTES].split_at_mut(NONCE_BYTES);
                data.extend_from_slice(block);
                let number = (first + index as u64).to_le_bytes();
                tag.copy_from_slice(&self.cipher(nonce).encrypt_in_place(&mut data[index * BLOCK..], &number));
            }
        });
        Ok((data, seals))
    }

    /// Decrypts a block where it lies, and says whether it is one that this key sealed under this number. If not, the
    /// block is left with nothing of use.
    #[must_use]
    pub fn open(&self, number: u64, seal: &Seal, block: &mut [u8]) -> bool {
        let (nonce, tag) = seal.0.split_last_chunk().expect("a seal ends with a tag");
        wiping_stack::<CIPHER_STACK_BYTES, _>(|| {
            self.cipher(nonce).decrypt_in_place(block, tag, &number.to_le_bytes()).is_ok()
        })
    }
}

impl PartialEq for VolumeKey {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl fmt::Debug for VolumeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("VolumeKey(..)")
    }
}

/// For the admin socket. Whoever holds the encoded bytes must wipe them.
impl Serialize for VolumeKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.bytes())
    }
}

impl<'de> Deserialize<'de> for VolumeKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = <&[u8]>::deserialize(deserializer)?;
        if bytes.len() != KEY_BYTES {
            return Err(de::Error::invalid_length(bytes.len(), &"a key"));
        }
        let copy = |key: &mut [u8]| {
            key.copy_from_slice(bytes);
            Ok(())
        };
        Self::filled_by(copy).map_err(de::Error::custom)
    }
}
