//! The top level of the command line. Each command's own arguments are in its module.

use std::path::PathBuf;

use clap::{Parser, Subcommand, ValueHint};
use tracing::level_filters::LevelFilter;

use super::{alert, chaos, disk, fs, init, pool, snapshot, status, tls, transfer, up, volume, work};

/// Checksummed, redundant, snapshotted volumes on unequal disks or files, served over NBD and FUSE
#[derive(Parser)]
#[command(
    name = "holdfast",
    version,
    after_help = "Examples:
  holdfast init                        Write a starter topology and a sample scenario
  holdfast up                          Create or open the pool, and serve it
  holdfast status                      See how it is doing
  holdfast snapshot create vm@monday   Keep the volume `vm` as it is now

A command talks to the running cluster, or opens the pool itself when none runs.
It exits 0 for success, 1 for a failed operation or verdict, and 2 for wrong usage or a bad file.
HOLDFAST_LOG sets the log level: off, error, warn, info, debug or trace."
)]
pub struct Cli {
    /// The topology file [default: ./cluster.toml]
    #[arg(short, long, global = true, value_name = "TOPOLOGY", value_hint = ValueHint::FilePath, display_order = 900)]
    pub config: Option<PathBuf>,
    /// Destroy data without asking first
    #[arg(short, long, global = true, display_order = 901)]
    pub yes: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    Init(init::Args),
    Up(up::Args),
    Status(status::Args),
    #[command(subcommand)]
    Volume(volume::Command),
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    Send(transfer::SendArgs),
    Receive(transfer::ReceiveArgs),
    Replicate(transfer::ReplicateArgs),
    #[command(subcommand)]
    Alert(alert::Command),
    #[command(subcommand)]
    Tls(tls::Command),
    #[command(subcommand)]
    Disk(disk::Command),
    #[command(subcommand)]
    Pool(pool::Command),
    Scrub(work::ScrubArgs),
    #[command(subcommand)]
    Fs(fs::Command),
    #[command(subcommand)]
    Chaos(chaos::Command),
    Stats(holdfast_observe::StatsArgs),
    Bench(holdfast_bench::Args),
    /// Print a completion script for a shell
    #[command(after_help = "Examples:
  holdfast completions bash > ~/.local/share/bash-completion/completions/holdfast
  holdfast completions fish > ~/.config/fish/completions/holdfast.fish")]
    Completions {
        shell: clap_complete::Shell,
    },
}

impl Command {
    pub fn log_level(&self) -> LevelFilter {
        match self {
            Self::Up(_) => LevelFilter::INFO,
            // Their pools are made to fail, and their reports say how.
            Self::Chaos(_) | Self::Bench(_) | Self::Status(_) => LevelFilter::OFF,
            _ => LevelFilter::WARN,
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_definitions_are_consistent() {
        super::Cli::command().debug_assert();
    }
}
