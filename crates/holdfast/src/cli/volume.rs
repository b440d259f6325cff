//! `holdfast volume`.

use std::path::PathBuf;

use holdfast_cluster::{Change, Error, Replicate, VolumeStatus};
use holdfast_text::{format_size, parse_size};
use serde::Serialize;

use super::terminal::{self, count, say_json, say_table};
use super::{Globals, bytes, keys, parse};
use crate::admin::Link;
use crate::failure::{Failure, Result};
use crate::host::Host;

/// Create, list, resize, rename, delete, promote, lock, read and write volumes
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  holdfast volume create vm 20G
  holdfast volume create vault 100G --encrypt
  holdfast volume write vm < disk.img
  holdfast volume rename vm web
  holdfast volume read vm@monday --length 1M | xxd | less

A name has 1 to 64 of A-Z, a-z, 0-9, `.`, `_` and `-`, and starts with a letter or digit.
In a size, K, M, G, T and KiB, MiB... are powers of 1024, and KB, MB, GB, TB are powers of 1000.")]
pub enum Command {
    /// Create a volume that reads as zeros
    Create {
        #[arg(value_parser = parse::volume_name)]
        name: String,
        /// A multiple of 512 bytes, such as 512M or 1.5GiB
        #[arg(value_parser = parse::volume_size)]
        size: u64,
        /// Reserve no space: the volume may be larger than the pool, and writes fail when the pool is full
        #[arg(long)]
        thin: bool,
        /// Encrypt it, under a passphrase that is asked for. Its size is then a multiple of 4K
        #[arg(long)]
        encrypt: bool,
        /// Use this file's contents in place of a passphrase
        #[arg(long, value_name = "PATH", requires = "encrypt")]
        key_file: Option<PathBuf>,
    },
    /// Give the running cluster the key of an encrypted volume, which its snapshots and clones share
    Unlock {
        #[arg(value_parser = parse::volume_name)]
        name: String,
        /// [default: the volume's key file in the topology, or else a passphrase is asked for]
        #[arg(long, value_name = "PATH")]
        key_file: Option<PathBuf>,
    },
    /// Wipe that key from the running cluster
    Lock {
        #[arg(value_parser = parse::volume_name)]
        name: String,
        /// Disconnect its clients first
        #[arg(long)]
        force: bool,
    },
    #[command(subcommand)]
    Key(keys::Command),
    /// List the volumes, with what deleting each would free
    #[command(visible_alias = "ls")]
    List {
        /// Print one JSON array
        #[arg(long)]
        json: bool,
    },
    /// Grow or shrink a volume
    Resize {
        #[arg(value_parser = parse::volume_name)]
        name: String,
        /// The new size. Shrinking destroys what lies past it
        #[arg(value_parser = parse::volume_size)]
        size: u64,
        /// Disconnect its clients first, if it is to shrink
        #[arg(long)]
        force: bool,
    },
    /// Rename a volume. Its snapshots and its entry in the topology follow, and its clients stay connected
    Rename {
        #[arg(value_parser = parse::volume_name)]
        old: String,
        #[arg(value_parser = parse::volume_name)]
        new: String,
    },
    /// Delete a volume and its snapshots. Its clones stay
    Delete {
        #[arg(value_parser = parse::volume_name)]
        name: String,
        /// Disconnect its clients first
        #[arg(long)]
        force: bool,
    },
    /// Make a replica writable, with the contents of its newest snapshot. It then receives no more
    Promote {
        #[arg(value_parser = parse::volume_name)]
        name: String,
        /// End a receive that is running
        #[arg(long)]
        force: bool,
    },
    /// Make a volume a read-only replica, so that it can receive. Its newest snapshot must hold all that it does
    Demote {
        #[arg(value_parser = parse::volume_name)]
        name: String,
        /// Disconnect its clients first
        #[arg(long)]
        force: bool,
    },
    /// Copy a volume or snapshot to standard output
    Read {
        #[arg(value_name = "VOL[@SNAP]", value_parser = parse::volume_or_snapshot)]
        name: String,
        /// Where to start
        #[arg(long, value_name = "N", default_value = "0", value_parser = parse_size)]
        offset: u64,
        /// How much to read [default: to the end]
        #[arg(long, value_name = "N", value_parser = parse_size)]
        length: Option<u64>,
    },
    /// Copy standard input into a volume, and flush it
    Write {
        #[arg(value_parser = parse::volume_or_snapshot)]
        name: String,
        /// Where to start
        #[arg(long, value_name = "N", default_value = "0", value_parser = parse_size)]
        offset: u64,
    },
}

pub fn run(globals: &Globals, command: Command) -> Result<()> {
    match command {
        Command::Create { name, size, thin, encrypt: true, key_file } => {
            globals.operate_undeclared(|host, link| keys::create(host, link, &name, size, thin, key_file.as_deref()))
        }
        Command::Unlock { name, key_file } => keys::unlock(globals, &name, key_file.as_deref()),
        Command::Lock { name, force } => keys::lock(globals, &name, force),
        Command::Key(command) => keys::run(globals, command),
        Command::Create { name, size, thin, .. } => globals.operate_undeclared(|_, link| {
            apply(link, Change::CreateVolume { name: name.clone(), size, thin })?;
            say!("Created volume {name} of {}.", format_size(size))
        }),
        Command::List { json } => globals.inspect(|host, link| list(host, link, json)),
        Command::Resize { name, size, force } => globals.operate(|_, link| {
            let old = find(link, &name)?.size_bytes;
            if size < old {
                globals.confirm(&format!("shrinking `{name}` destroys its last {}", format_size(old - size)))?;
            }
            apply_forcible(link, Change::ResizeVolume { name: name.clone(), size, force })?;
            say!("Resized volume {name} from {} to {}.", format_size(old), format_size(size))
        }),
        Command::Rename { old, new } => globals.operate_undeclared(|_, link| {
            let clients = find(link, &old)?.clients;
            apply(link, Change::RenameVolume { name: old.clone(), new: new.clone() })?;
            if !clients.is_empty() {
                terminal::note(format_args!(
                    "still connected: {}. An NBD client that connects again must ask for `{new}`",
                    clients.join(", ")
                ));
            }
            say!("Renamed volume {old} to {new}.")
        }),
        Command::Delete { name, force } => globals.operate(|_, link| {
            let snapshots = match find(link, &name)?.snapshots.len() {
                0 => String::new(),
                number => format!(" and its {}", count(number, "snapshot")),
            };
            globals.confirm(&format!("this destroys the volume `{name}`{snapshots}"))?;
            apply_forcible(link, Change::DeleteVolume { name: name.clone(), force })?;
            say!("Deleted volume {name}{snapshots}.")
        }),
        Command::Promote { name, force } => globals.operate(|_, link| {
            apply_forcible(link, Change::Replicate { volume: name.clone(), step: Replicate::Promote { force } })?;
            say!("Promoted {name}, which can now be written.")
        }),
        Command::Demote { name, force } => globals.operate(|_, link| {
            apply_forcible(link, Change::Replicate { volume: name.clone(), step: Replicate::Demote { force } })?;
            say!("Demoted {name} to a replica.")
        }),
        Command::Read { name, offset, length } => {
            globals.operate_on(&name, |link| bytes::read(link, &name, offset, length))
        }
        Command::Write { name, offset } => globals.operate_on(&name, |link| {
            if find(link, &name).is_ok_and(|volume| volume.replica) {
                let why =
                    format!("`{name}` is a read-only replica; `holdfast volume promote {name}` makes it writable");
                return Err(Failure::Other(why));
            }
            bytes::write(link, &name, offset)
        }),
    }
}

pub fn find(link: &mut Link, name: &str) -> Result<VolumeStatus> {
    let found = link.status()?.volumes.into_iter().find(|volume| volume.name == name);
    found.ok_or_else(|| Failure::not_found("volume", name))
}

/// Makes a change, and passes on what the host has to say of it.
pub fn apply(link: &mut Link, change: Change) -> Result<()> {
    link.change(change)?.into_iter().for_each(terminal::note);
    Ok(())
}

/// For a command that takes `--force`.
pub fn apply_forcible(link: &mut Link, change: Change) -> Result<()> {
    apply(link, change).map_err(suggest_force)
}

pub fn suggest_force(failure: Failure) -> Failure {
    match failure {
        Failure::Engine(Error::InUse { .. }) => Failure::Other(format!("{failure}; --force disconnects clients first")),
        failure => failure,
    }
}

/// For a table.
pub fn name_and_lock(volume: &VolumeStatus) -> String {
    match (volume.encrypted, volume.locked) {
        (false, _) => volume.name.clone(),
        (true, false) => format!("{} (unlocked)", volume.name),
        (true, true) => format!("{} (locked)", volume.name),
    }
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    volume: VolumeStatus,
    frees_bytes: u64,
    is_counting: bool,
}

/// Marks a figure that has yet to catch up.
pub fn size_so_far(bytes: u64, is_counting: bool) -> String {
    format!("{}{}", if is_counting { "~" } else { "" }, format_size(bytes))
}

pub fn explain_marks(host: &Host) {
    let when = if host.is_lasting() { "in the background" } else { "when the cluster next runs" };
    terminal::note(format_args!("the figures marked ~ are not exact yet; they are brought up to date {when}"));
}

fn list(host: &Host, link: &mut Link, json: bool) -> Result<()> {
    let usage: Vec<_> = link.usage()?.into_iter().filter(|usage| usage.snapshot.is_none()).collect();
    let row = |volume: VolumeStatus| {
        // A volume that has only just got its name has no figure yet.
        let usage = usage.iter().find(|usage| usage.volume == volume.name);
        let (frees_bytes, is_counting) = usage.map_or((0, true), |usage| (usage.frees_bytes, usage.is_counting));
        Row { volume, frees_bytes, is_counting }
    };
    let rows: Vec<Row> = link.status()?.volumes.into_iter().map(row).collect();
    if json {
        return say_json(&rows);
    }
    let cells = rows.iter().map(|Row { volume, frees_bytes, is_counting }| {
        [
            name_and_lock(volume),
            match (volume.replica, volume.thin) {
                (true, _) => "replica",
                (_, true) => "thin",
                _ => "reserved",
            }
            .to_owned(),
            format_size(volume.size_bytes),
            size_so_far(volume.used_bytes, *is_counting),
            size_so_far(*frees_bytes, *is_counting),
            volume.snapshots.len().to_string(),
            volume.clients.len().to_string(),
        ]
    });
    say_table(2, ["VOLUME", "SPACE", "SIZE", "USED", "DELETING FREES", "SNAPSHOTS", "CLIENTS"], cells)?;
    if rows.iter().any(|row| row.is_counting) {
        explain_marks(host);
    }
    Ok(())
}
