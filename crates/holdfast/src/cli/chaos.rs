//! `holdfast chaos`.

use holdfast_cluster::Target;

use super::{Globals, inject};
use crate::failure::Result;

/// Break a pool on purpose, and see whether it keeps its promises
#[derive(clap::Subcommand)]
pub enum Command {
    Inject(inject::Args),
}

pub fn run(globals: &Globals, Command::Inject(args): Command) -> Result<()> {
    inject::run(globals, args)
}

pub fn parse_target(text: &str) -> Result<Target, String> {
    match text {
        "parity" => Ok(Target::Parity),
        "cache" => Ok(Target::Cache),
        "volumes" => Ok(Target::Volumes),
        "coordinator" => Ok(Target::Coordinator),
        _ => text.strip_prefix("disk:").map(|name| Target::Disk(name.to_owned())).ok_or_else(|| {
            holdfast_text::unknown("target", text, &["disk:NAME", "parity", "cache", "volumes", "coordinator"])
        }),
    }
}
