//! Creating, unlocking and locking encrypted volumes, and `holdfast volume key`.
//!
//! A secret never leaves the command that reads it. The cluster gets only slots and volume keys.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use holdfast_cluster::{Change, Error, Timestamp, check_encrypted_size};
use holdfast_crypto::{Keys, Secret, SecretKind, SlotId, VolumeKey};
use holdfast_text::format_size;
use serde::Serialize;

use super::terminal::{self, say_json, say_table};
use super::volume::{apply, find, suggest_force};
use super::{Globals, parse, passphrase};
use crate::admin::{Link, Request};
use crate::failure::{Failure, Result};
use crate::host::Host;
use crate::secrets;
use crate::topology::Topology;

/// Add, list and remove the passphrases and key files that unlock a volume
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  holdfast volume key add vault --new-key-file spare.key
  holdfast volume key list vault
  holdfast volume key remove vault 3fa85f64 --key-file spare.key

To change a secret, add the new one and then remove the old. A volume, its origin and its clones share their slots.
Where standard input is no terminal, each passphrase is one line of it, and the one that works now comes first.")]
pub enum Command {
    /// Add a slot. It takes a secret that works now, and then the new one
    Add {
        #[arg(value_parser = parse::volume_name)]
        name: String,
        /// One that works now [default: the volume's key file in the topology, or else a passphrase is asked for]
        #[arg(long, value_name = "PATH")]
        key_file: Option<PathBuf>,
        /// The one to add [default: a passphrase is asked for]
        #[arg(long, value_name = "PATH")]
        new_key_file: Option<PathBuf>,
    },
    /// List the slots, oldest first
    #[command(visible_alias = "ls")]
    List {
        #[arg(value_parser = parse::volume_name)]
        name: String,
        /// Print one JSON array
        #[arg(long)]
        json: bool,
    },
    /// Remove a slot. It takes the secret of another, to show that the volume can still be unlocked
    Remove {
        #[arg(value_parser = parse::volume_name)]
        name: String,
        /// As `volume key list` shows it
        slot: SlotId,
        /// One that stays [default: the volume's key file in the topology, or else a passphrase is asked for]
        #[arg(long, value_name = "PATH")]
        key_file: Option<PathBuf>,
    },
}

pub fn run(globals: &Globals, command: Command) -> Result<()> {
    match command {
        Command::Add { name, key_file, new_key_file } => globals.operate(|_, link| {
            let new = new_key_file.as_deref().map(secrets::read_key_file).transpose()?;
            let (key, _) = obtain(globals, &name, &link.keys(&name)?, key_file.as_deref())?;
            let slot = secrets::new_slot(&new.map_or_else(|| passphrase::ask_new(&name), Ok)?, &key)?;
            let (id, kind) = (slot.id(), slot.kind);
            apply(link, Change::AddKeySlot { volume: name.clone(), key: key.id(), slot })?;
            say!("Added a {kind} to {}, as slot {id}.", family(link, &name)?)
        }),
        Command::List { name, json } => globals.inspect(|_, link| list(&link.keys(&name)?, json)),
        Command::Remove { name, slot, key_file } => {
            globals.operate(|_, link| remove(globals, link, &name, slot, key_file.as_deref()))
        }
    }
}

pub fn create(host: &Host, link: &mut Link, name: &str, size: u64, thin: bool, key_file: Option<&Path>) -> Result<()> {
    // These would be refused anyway, but only after the passphrase has been typed.
    check_encrypted_size(size).map_err(|error| Failure::Usage(error.to_string()))?;
    if find(link, name).is_ok() {
        return Err(Error::Exists { kind: "volume".to_owned(), name: name.to_owned() }.into());
    }
    let secret: Secret = key_file.map_or_else(|| passphrase::ask_new(name), secrets::read_key_file)?;
    let (key, keys) = secrets::new_key(&secret)?;
    apply(link, Change::CreateEncryptedVolume { name: name.to_owned(), size, thin, keys })?;
    if host.is_lasting() {
        link.perform(Request::Unlock(name.to_owned(), key))?;
    }
    terminal::note(format_args!("nothing can read `{name}` without its {}, so keep that safe", secret.kind));
    say!("Created encrypted volume {name} of {}.", format_size(size))
}

pub fn unlock(globals: &Globals, name: &str, key_file: Option<&Path>) -> Result<()> {
    let (_, mut link) = Host::join(&globals.home()?)?;
    let (key, _) = obtain(globals, name, &link.keys(name)?, key_file)?;
    link.perform(Request::Unlock(name.to_owned(), key))?;
    say!("Unlocked {name}.")
}

pub fn lock(globals: &Globals, name: &str, force: bool) -> Result<()> {
    let (_, mut link) = Host::join(&globals.home()?)?;
    link.perform(Request::Lock { name: name.to_owned(), force }).map_err(suggest_force)?;
    say!("Locked {name}.")
}

/// `name` is `VOL` or `VOL@SNAP`.
pub fn unlock_if_declared(globals: &Globals, link: &mut Link, name: &str) -> Result<()> {
    let name = name.split('@').next().unwrap_or(name);
    if find(link, name).is_ok_and(|volume| volume.locked)
        && let Some(path) = declared_key_file(globals, name)
    {
        let (key, _) = secrets::open_with_key_file(name, &link.keys(name)?, &path)?;
        link.perform(Request::Unlock(name.to_owned(), key))?;
    }
    Ok(())
}

fn declared_key_file(globals: &Globals, name: &str) -> Option<PathBuf> {
    Topology::load(&globals.home().ok()?).ok()?.volumes.into_iter().find(|volume| volume.name == name)?.key_file
}

/// Opens one of the slots with the given key file, or else with the topology's or a passphrase.
fn obtain(globals: &Globals, name: &str, keys: &Keys, key_file: Option<&Path>) -> Result<(VolumeKey, SlotId)> {
    if let Some(path) = key_file {
        return secrets::open_with_key_file(name, keys, path);
    }
    let has_passphrase = keys.slots.iter().any(|slot| slot.kind == SecretKind::Passphrase);
    // Which line of a pipe is which passphrase must not depend on whether a file can be read.
    let declared = declared_key_file(globals, name).filter(|_| !has_passphrase || std::io::stdin().is_terminal());
    match declared.map(|path| secrets::open_with_key_file(name, keys, &path)) {
        Some(Err(why)) if has_passphrase => terminal::note(why),
        Some(outcome) => return outcome,
        None if has_passphrase => {}
        None => return Err(Failure::Usage(format!("this takes a key file of `{name}`; name it with --key-file"))),
    }
    secrets::open(name, keys, &passphrase::ask(&format!("Passphrase for {name}: "))?, "that passphrase")
}

const AT_UP: &str = "; it is the topology's key file, so `up` needs another `key_file`";

/// Names the volumes that share this one's slots: itself, its origin and its clones.
fn family(link: &mut Link, name: &str) -> Result<String> {
    let (keys, mut names) = (link.keys(name)?, Vec::new());
    for volume in link.status()?.volumes.into_iter().filter(|volume| volume.encrypted) {
        if link.keys(&volume.name).is_ok_and(|theirs| theirs == keys) {
            names.push(format!("`{}`", volume.name));
        }
    }
    Ok(names.join(" and "))
}

fn remove(globals: &Globals, link: &mut Link, name: &str, slot: SlotId, key_file: Option<&Path>) -> Result<()> {
    let (keys, family) = (link.keys(name)?, family(link, name)?);
    let mut others = keys.clone();
    if !others.has(slot) {
        return Err(Failure::Other(format!("`{name}` has no key slot {slot}; see `holdfast volume key list {name}`")));
    }
    others.remove(slot);
    if others.slots.is_empty() {
        let why =
            format!("{slot} is the last key slot of `{name}`; first add one with `holdfast volume key add {name}`");
        return Err(Failure::Other(why));
    }
    let declared =
        declared_key_file(globals, name).and_then(|path| secrets::open_with_key_file(name, &keys, &path).ok());
    let at_up = if declared.is_some_and(|(_, opened)| opened == slot) { AT_UP } else { "" };
    globals.confirm(&format!("the secret of slot {slot} will no longer unlock {family}{at_up}"))?;
    let (_, kept) = obtain(globals, name, &others, key_file).map_err(|failure| match failure {
        Failure::Other(why) => Failure::Other(format!("{why}; removing {slot} takes the secret of a slot that stays")),
        failure => failure,
    })?;
    apply(link, Change::RemoveKeySlot { volume: name.to_owned(), slot, kept })?;
    terminal::note(
        "the volume's key is unchanged. The removed secret still opens replicas, earlier streams and copies of the \
         disks, and may be used on what the disks have not yet overwritten. If it has leaked, copy the data to a new volume",
    );
    say!("Removed slot {slot} of {family}{at_up}.")
}

#[derive(Serialize)]
struct Row {
    slot: String,
    kind: SecretKind,
    created: Option<Timestamp>,
}

fn list(keys: &Keys, json: bool) -> Result<()> {
    let rows = keys.slots.iter().map(|slot| Row {
        slot: slot.id().to_string(),
        kind: slot.kind,
        created: Timestamp::from_unix_seconds(slot.created),
    });
    if json {
        return say_json(&rows.collect::<Vec<_>>());
    }
    let cells = |row: Row| [row.slot, row.kind.to_string(), row.created.map(String::from).unwrap_or_default()];
    say_table(3, ["SLOT", "KIND", "CREATED"], rows.map(cells))
}
