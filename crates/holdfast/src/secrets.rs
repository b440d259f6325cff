//! Key files, and getting a volume's key with a secret.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use holdfast_cluster::Timestamp;
use holdfast_crypto::{KeySlot, Keys, Secret, SecretKind, SlotId, VolumeKey};
use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::Zeroizing;

use crate::failure::{Context, Failure, Result};
use crate::shell;

const MOST_KEY_FILE_BYTES: usize = 1 << 20;

/// From now on the process leaves no core dump, and only root can look into its memory.
pub fn hide_memory() -> Result<()> {
    set_dumpable_behavior(DumpableBehavior::NotDumpable).context("cannot turn off core dumps")
}

/// All of the file is the secret, a last newline included.
pub fn read_key_file(path: &Path) -> Result<Secret> {
    hide_memory()?;
    let (shown, word) = (path.display(), shell::word(&path.to_string_lossy()));
    let doing = format!("cannot read the key file {shown}");
    let mut file = File::open(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound => Failure::Other(format!("the key file {shown} does not exist")),
        _ => Failure::Other(format!("{doing}: {error}")),
    })?;
    let metadata = file.metadata().context(&doing)?;
    if !metadata.is_file() && !metadata.file_type().is_fifo() {
        return Err(Failure::Other(format!("{doing}: it is neither a regular file nor a pipe")));
    }
    if metadata.mode() & 0o066 != 0 {
        let why = format!("others can read or write the key file {shown}; `chmod 600 {word}` makes it private");
        return Err(Failure::Other(why));
    }
    // A buffer that grew would leave copies behind.
    let (mut bytes, mut length) = (Zeroizing::new(vec![0; MOST_KEY_FILE_BYTES + 1]), 0);
    while let more @ 1.. = file.read(&mut bytes[length..]).context(&doing)? {
        length += more;
    }
    if !(1..=MOST_KEY_FILE_BYTES).contains(&length) {
        return Err(Failure::Other(format!(
            "the key file {shown} is {}; `(umask 077; head -c 32 /dev/urandom > FILE)` makes one",
            if length == 0 { "empty" } else { "longer than 1 MiB" }
        )));
    }
    bytes.truncate(length);
    Ok(Secret::new(SecretKind::KeyFile, bytes))
}

pub fn new_slot(secret: &Secret, key: &VolumeKey) -> Result<KeySlot> {
    secret.wrap(key, secret.usual_cost(), Timestamp::now().unix_seconds()).context("cannot make a key slot")
}

/// A key for a new volume, and its first slot.
pub fn new_key(secret: &Secret) -> Result<(VolumeKey, Keys)> {
    let key = VolumeKey::generate().context("cannot make a key")?;
    let keys = Keys::new(key.id(), new_slot(secret, &key)?);
    Ok((key, keys))
}

/// Also yields the slot that the file opens.
pub fn open_with_key_file(volume: &str, keys: &Keys, path: &Path) -> Result<(VolumeKey, SlotId)> {
    open(volume, keys, &read_key_file(path)?, &format!("the key file {}", path.display()))
}

/// `what` names the secret in an error.
pub fn open(volume: &str, keys: &Keys, secret: &Secret, what: &str) -> Result<(VolumeKey, SlotId)> {
    let opened = secret.unwrap(keys).context(format_args!("cannot try {what}"))?;
    opened.ok_or_else(|| Failure::Other(format!("wrong key: {what} opens no key slot of `{volume}`")))
}
