//! Volume keys: encrypting blocks with AEGIS-256X2, and wrapping a key under secrets with Argon2id. No I/O.
//!
//! Keys, salts and nonces come from the system's generator, and nothing here can be given another.
//! `docs/encryption.md` has the threat model, and `docs/format.md` the bytes.

mod key;
mod slots;
#[cfg(test)]
mod tests;

pub use holdfast_format::{KdfCost, KeyId, KeySlot, Keys, MAX_KEY_SLOTS, SecretKind, SlotId};
pub use key::VolumeKey;
use rand::TryRng;
use rand::rngs::SysRng;
pub use slots::Secret;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the system gives no random numbers: {0}")]
    NoRandomness(String),
    #[error("there is too little memory to work with a key")]
    NoMemory,
    #[error("a key slot has parameters that cannot be used")]
    BadSlot,
}

fn fill_randomly(bytes: &mut [u8]) -> Result<()> {
    SysRng.try_fill_bytes(bytes).map_err(|error| Error::NoRandomness(error.to_string()))
}

/// Does work that leaves copies of a key on the stack, and then wipes so many bytes of that.
fn wiping_stack<const BYTES: usize, T>(work: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn in_own_frame<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    let result = in_own_frame(work);
    zeroize::zeroize_stack::<BYTES>();
    result
}

/// Enough for the cipher, and for the hashes.
const CIPHER_STACK_BYTES: usize = 4 << 10;
const HASH_STACK_BYTES: usize = 64 << 10;
