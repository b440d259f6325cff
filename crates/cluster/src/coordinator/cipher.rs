//! Encrypts a write before it takes effect, and decrypts a read as it is answered.
//!
//! Nothing below the coordinator, the cache and the replay ring included, ever holds an encrypted volume's plaintext or
//! needs its key.

use bytes::Bytes;
use holdfast_crypto::VolumeKey;
use holdfast_format::{BLOCK, BLOCK_BYTES, Piece, Seal, StoredBlock, ZEROS};

use super::Coordinator;
use crate::api::{Error, Result};
use crate::protocol::{Attachment, Severity};

/// Encrypts the pieces that have data and no seals, if the volume is encrypted.
pub(super) fn encrypt(attachment: &Attachment, pieces: &mut [Piece]) -> Result<()> {
    for piece in pieces.iter_mut().filter(|piece| attachment.is_encrypted && piece.seals.is_none()) {
        if let Some(data) = &piece.data
            && let Some(key) = attachment.key()?
        {
            let (data, seals) = key.seal(piece.block, data).map_err(|error| Error::Unavailable(error.to_string()))?;
            (piece.data, piece.seals) = (Some(data.into()), Some(seals.into()));
        }
    }
    Ok(())
}

/// Turns a stored block into what the client wrote, and says whether it could. Only a hole needs no seal.
pub(super) fn open(key: Option<&VolumeKey>, number: u64, seal: Option<Seal>, block: &mut [u8]) -> bool {
    match (key, seal) {
        (Some(key), Some(seal)) => key.open(number, &seal, block),
        (Some(_), None) => *block == ZEROS,
        (None, seal) => seal.is_none(),
    }
}

impl Coordinator {
    /// What the client wrote to blocks that follow one another from `first` on, in pieces.
    pub(super) fn decrypt(&self, attachment: &Attachment, first: u64, blocks: Vec<StoredBlock>) -> Result<Vec<Bytes>> {
        let key = attachment.key()?;
        if key.is_none() && blocks.iter().all(|block| block.seal.is_none()) {
            return Ok(blocks.into_iter().map(|block| block.data).collect());
        }
        let mut plaintext = Vec::with_capacity(blocks.len() * BLOCK);
        for (number, StoredBlock { data, seal }) in (first..).zip(blocks) {
            let start = plaintext.len();
            plaintext.extend_from_slice(&data);
            if !open(key.as_ref(), number, seal, &mut plaintext[start..]) {
                return Err(self.not_authentic(attachment, number));
            }
        }
        Ok(vec![plaintext.into()])
    }

    pub(super) fn not_authentic(&self, attachment: &Attachment, block: u64) -> Error {
        let error = Error::NotAuthentic { name: attachment.name(), offset: block * BLOCK_BYTES };
        self.env.stats().authentication_failures += 1;
        let failures = self.env.stats().authentication_failures;
        if failures <= 16 || failures.is_power_of_two() {
            self.env.event(Severity::Error, error.to_string());
        }
        error
    }
}
