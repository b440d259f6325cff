//! `holdfast snapshot`.

use std::collections::HashMap;

use holdfast_cluster::{Change, Usage};
use holdfast_text::format_size;
use serde::Serialize;

use super::parse::{self, SnapshotName};
use super::terminal::{say_json, say_table};
use super::volume::{self, apply, apply_forcible, explain_marks, size_so_far};
use super::{Globals, diff};
use crate::admin::Link;
use crate::failure::{Failure, Result};
use crate::host::Host;

/// Take, list, compare, rename, hold, delete, roll back to and clone snapshots
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  holdfast snapshot create vm@monday
  holdfast snapshot diff vm@monday vm@tuesday --json
  holdfast snapshot rename vm@monday vm@before-upgrade
  holdfast snapshot clone vm@monday test
  holdfast snapshot rollback vm@monday

Each snapshot is also a read-only NBD export named VOL@SNAP.")]
pub enum Command {
    /// Keep a volume as it is now. No data is copied
    Create {
        #[arg(value_name = "VOL@SNAP", value_parser = parse::snapshot_name)]
        name: SnapshotName,
    },
    /// List snapshots, oldest first, with their times, identities and what deleting each would free
    #[command(visible_alias = "ls")]
    List {
        /// Only this volume's
        #[arg(value_name = "VOL", value_parser = parse::volume_name)]
        volume: Option<String>,
        /// Print one JSON array
        #[arg(long)]
        json: bool,
    },
    Diff(diff::Args),
    /// Rename a snapshot. It keeps its identity, and its clients stay connected
    Rename {
        #[arg(value_name = "VOL@OLD", value_parser = parse::snapshot_name)]
        old: SnapshotName,
        #[arg(value_name = "VOL@NEW", value_parser = parse::snapshot_name)]
        new: SnapshotName,
    },
    /// Keep a snapshot from being deleted, by a schedule or by anyone without --force
    Hold {
        #[arg(value_name = "VOL@SNAP", value_parser = parse::snapshot_name)]
        name: SnapshotName,
        /// Tells this hold from others
        #[arg(default_value = "keep", value_parser = parse::hold_name)]
        tag: String,
    },
    /// End a hold on a snapshot
    Release {
        #[arg(value_name = "VOL@SNAP", value_parser = parse::snapshot_name)]
        name: SnapshotName,
        /// The hold to end [default: all, with those for replicas in other pools]
        #[arg(value_parser = parse::hold_name)]
        tag: Option<String>,
    },
    /// Delete a snapshot. Other snapshots and its clones stay
    Delete {
        #[arg(value_name = "VOL@SNAP", value_parser = parse::snapshot_name)]
        name: SnapshotName,
        /// Disconnect its clients first, and override its holds
        #[arg(long)]
        force: bool,
    },
    /// Give the volume the snapshot's contents and size. Every snapshot stays
    Rollback {
        #[arg(value_name = "VOL@SNAP", value_parser = parse::snapshot_name)]
        name: SnapshotName,
        /// Disconnect the volume's clients first
        #[arg(long)]
        force: bool,
    },
    /// Create a thin, writable volume from a snapshot. No data is copied
    Clone {
        #[arg(value_name = "VOL@SNAP", value_parser = parse::snapshot_name)]
        name: SnapshotName,
        #[arg(value_parser = parse::volume_name)]
        new: String,
    },
}

pub fn run(globals: &Globals, command: Command) -> Result<()> {
    match command {
        Command::Create { name } => globals.operate(|_, link| {
            let SnapshotName { volume, snapshot } = name.clone();
            apply(link, Change::CreateSnapshot { volume, snapshot })?;
            say!("Created snapshot {name}.")
        }),
        Command::List { volume, json } => globals.inspect(|host, link| list(host, link, volume, json)),
        Command::Diff(args) => globals.inspect(|_, link| diff::run(link, &args)),
        Command::Rename { old, new } if old.volume != new.volume => Err(Failure::Usage(format!(
            "a snapshot stays with its volume, so the new name must begin with `{}@`; `holdfast volume rename` \
             renames a volume",
            old.volume
        ))),
        Command::Rename { old, new } => globals.operate(|_, link| {
            let SnapshotName { volume, snapshot } = old.clone();
            apply(link, Change::RenameSnapshot { volume, snapshot, new: new.snapshot.clone() })?;
            say!("Renamed snapshot {old} to {new}.")
        }),
        Command::Hold { name, tag } => globals.operate(|_, link| {
            let SnapshotName { volume, snapshot } = name.clone();
            apply(link, Change::Hold { volume, snapshot, tag })?;
            say!("Holding snapshot {name}.")
        }),
        Command::Release { name, tag } => globals.operate(|_, link| {
            let SnapshotName { volume, snapshot } = name.clone();
            apply(link, Change::Release { volume, snapshot, tag })?;
            say!("Released snapshot {name}.")
        }),
        Command::Delete { name, force } => globals.operate(|_, link| {
            let SnapshotName { volume, snapshot } = existing(link, &name)?;
            globals.confirm(&format!("this destroys the snapshot `{name}`"))?;
            apply_forcible(link, Change::DeleteSnapshot { volume, snapshot, force })?;
            say!("Deleted snapshot {name}.")
        }),
        Command::Rollback { name, force } => globals.operate(|_, link| {
            let SnapshotName { volume, snapshot } = existing(link, &name)?;
            globals.confirm(&format!("rolling back destroys whatever `{volume}` holds that is in no snapshot"))?;
            apply_forcible(link, Change::Rollback { volume, snapshot, force })?;
            say!("Rolled {} back to {name}.", name.volume)
        }),
        Command::Clone { name, new } => globals.operate(|_, link| {
            let SnapshotName { volume, snapshot } = name.clone();
            apply(link, Change::Clone { volume, snapshot, name: new.clone() })?;
            say!("Created volume {new} from {name}.")
        }),
    }
}

/// Nobody is asked to confirm the loss of something that is not there.
fn existing(link: &mut Link, name: &SnapshotName) -> Result<SnapshotName> {
    let exists = volume::find(link, &name.volume)?.snapshots.contains(&name.snapshot);
    if exists { Ok(name.clone()) } else { Err(Failure::not_found("snapshot", &name.to_string())) }
}

#[derive(Serialize)]
struct Row {
    name: String,
    #[serde(flatten)]
    usage: Usage,
    schedule: Option<String>,
    holds: Vec<String>,
}

fn list(host: &Host, link: &mut Link, only: Option<String>, json: bool) -> Result<()> {
    if let Some(name) = &only {
        volume::find(link, name)?;
    }
    let wanted = link.usage()?.into_iter().filter(|usage| only.as_ref().is_none_or(|only| *only == usage.volume));
    let mut details = HashMap::new();
    for volume in link.status()?.volumes {
        details.extend(volume.snapshot_details.into_iter().map(|it| (format!("{}@{}", volume.name, it.name), it)));
    }
    let row = |usage: Usage| {
        let name = format!("{}@{}", usage.volume, usage.snapshot.as_ref()?);
        let (mark, holds) = details.remove(&name).map(|it| (it.schedule, it.holds)).unwrap_or_default();
        Some(Row { name, usage, schedule: mark.map(|mark| mark.name), holds })
    };
    let rows: Vec<Row> = wanted.filter_map(row).collect();
    if json {
        return say_json(&rows);
    }
    let is_counting = rows.iter().any(|row| row.usage.is_counting);
    let cells = rows.iter().map(|Row { name, usage, .. }| {
        [
            name.clone(),
            format_size(usage.size_bytes),
            size_so_far(usage.used_bytes, usage.is_counting),
            size_so_far(usage.frees_bytes, usage.is_counting),
            usage.created.map_or("unknown".to_owned(), String::from),
            usage.id.map_or("unknown".to_owned(), String::from),
        ]
    });
    say_table(1, ["SNAPSHOT", "SIZE", "USED", "DELETING FREES", "CREATED", "ID"], cells)?;
    for Row { name, holds, .. } in rows.iter().filter(|row| !row.holds.is_empty()) {
        say!("  {name} is held: {}", holds.join(", "))?;
    }
    if is_counting {
        explain_marks(host);
    }
    Ok(())
}
