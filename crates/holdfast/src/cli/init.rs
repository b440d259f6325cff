//! `holdfast init`.

use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use clap::ValueHint;

use super::Globals;
use crate::failure::{Context, Failure, Result};
use crate::shell;

const STARTER_TOPOLOGY: &str = include_str!("starter.toml");

/// Write a commented starter topology and a sample chaos scenario
#[derive(clap::Args)]
#[command(after_help = "Examples:
  holdfast init          Write ./cluster.toml and ./chaos/sample.toml
  holdfast init ~/tank   The same in a new folder")]
pub struct Args {
    /// Where to write them [default: the current directory]
    #[arg(value_hint = ValueHint::DirPath)]
    folder: Option<PathBuf>,
}

pub fn run(globals: &Globals, args: Args) -> Result<()> {
    let topology = args.folder.unwrap_or_default().join(globals.topology());
    let scenario = topology.with_file_name("chaos").join("sample.toml");
    if topology.symlink_metadata().is_ok() {
        return Err(Failure::Other(format!("{} already exists, and was left as it is", topology.display())));
    }
    for (path, text) in [(&topology, STARTER_TOPOLOGY), (&scenario, holdfast_chaos::SAMPLE_SCENARIO)] {
        if path.symlink_metadata().is_ok() {
            say!("Kept {}, which already exists.", path.display())?;
        } else {
            create(path, text).context(format!("cannot write {}", path.display()))?;
            say!("Wrote {}.", path.display())?;
        }
    }
    let [topology, scenario] = [topology, scenario].map(|path| shell::word(&path.to_string_lossy()));
    say!("\nCreate the pool and serve it:    holdfast up {topology}")?;
    say!("Watch a scratch pool recover:    holdfast chaos run {scenario}")
}

fn create(path: &Path, text: &str) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    File::options().write(true).create_new(true).mode(0o600).open(path)?.write_all(text.as_bytes())
}
