//! `holdfast fs`.

use std::path::{Path, PathBuf};

use clap::ValueHint;
use rustix::process::{getgid, getuid};

use super::terminal::say_json;
use super::{Globals, parse};
use crate::admin::{FsRequest, Request};
use crate::failure::{Context, Failure, Result};
use crate::host::Host;

/// Keep ordinary files on a volume
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  holdfast fs format home
  holdfast fs mount home ~/files
  holdfast fs mount home@monday ~/monday   A snapshot, read-only
  holdfast fs unmount ~/files
  holdfast fs check home --repair

A mounted volume shows its snapshots under .snapshots.")]
pub enum Command {
    /// Make an empty file system on a volume
    Format {
        #[arg(value_name = "VOL", value_parser = parse::volume_name)]
        volume: String,
    },
    /// Mount a volume or snapshot through the running cluster
    Mount {
        #[arg(value_name = "VOL[@SNAP]", value_parser = parse::volume_or_snapshot)]
        name: String,
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
        /// Let other users in, as the files' modes allow
        #[arg(long)]
        allow_other: bool,
    },
    /// Flush and unmount, or clear a mount that a killed cluster left
    #[command(visible_alias = "umount")]
    Unmount {
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
    },
    /// Verify a file system, and name the files that have lost blocks
    Check {
        #[arg(value_name = "VOL[@SNAP]", value_parser = parse::volume_or_snapshot)]
        name: String,
        /// Verify the structure only, without reading the files
        #[arg(long)]
        quick: bool,
        /// Take a snapshot, and then rebuild what can be after lost metadata. The volume must not be mounted
        #[arg(long)]
        repair: bool,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

pub fn run(globals: &Globals, command: Command) -> Result<()> {
    match command {
        Command::Format { volume } => globals.operate_on(&volume, |link| {
            let (uid, gid) = (getuid().as_raw(), getgid().as_raw());
            let format = |erase| Request::Fs(FsRequest::Format { volume: volume.clone(), erase, uid, gid });
            if !link.ask(format(false))? {
                globals.confirm(&format!("`{volume}` holds data, which formatting destroys"))?;
                link.ask(format(true))?;
            }
            say!("Made a file system on {volume}.")
        }),
        Command::Mount { name, dir, allow_other } => {
            let (_, mut link) = Host::join(&globals.home()?)?;
            let absolute = std::path::absolute(&dir).context(dir.display())?.into();
            link.perform(Request::Fs(FsRequest::Mount { name: name.clone(), dir: absolute, allow_other }))?;
            say!("Mounted {name} at {}.", dir.display())
        }
        Command::Unmount { dir } => unmount(globals, &dir),
        Command::Check { name, quick, repair, json } => globals.operate_on(&name, |link| {
            let request = match repair {
                true => {
                    FsRequest::Repair { volume: name.clone(), quick, uid: getuid().as_raw(), gid: getgid().as_raw() }
                }
                false => FsRequest::Check { name: name.clone(), quick },
            };
            let report = link.fs_report(Request::Fs(request))?;
            if json { say_json(&report) } else { say!("{}", report.to_string().trim_end()) }?;
            if report.is_clean() {
                Ok(())
            } else {
                let may_help = report.needs_repair() && !repair && !name.contains('@');
                let hint = if may_help { format!("; see `holdfast fs check {name} --repair`") } else { String::new() };
                Err(Failure::Other(format!("the file system on `{name}` is damaged{hint}")))
            }
        }),
    }
}

/// A dead mount is cleared with no cluster, and even with no topology.
fn unmount(globals: &Globals, dir: &Path) -> Result<()> {
    let doing = format!("cannot unmount {}", dir.display());
    let resolved = holdfast_fs::resolve_mount_point(dir).context(&doing)?;
    if holdfast_fs::clear_stale_mount(&resolved).context(&doing)? {
        return say!("Cleared the dead mount at {}.", dir.display());
    }
    let home = globals.home()?;
    let unmounted = match Host::join(&home) {
        Err(Failure::NotRunning(_)) => false,
        joined => joined?.1.ask(Request::Fs(FsRequest::Unmount { dir: resolved.into() }))?,
    };
    if !unmounted {
        return Err(Failure::Other(format!("{doing}: the cluster of {} has nothing mounted there", home.shown)));
    }
    say!("Unmounted {}.", dir.display())
}
