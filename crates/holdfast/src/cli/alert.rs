//! `holdfast alert`.

use super::Globals;
use crate::admin::Role;
use crate::failure::Result;
use crate::host::Host;
use crate::node::{Opening, upkeep};

/// Try the topology's alert command
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  holdfast alert test")]
pub enum Command {
    /// Run the alert command with an alert of the kind `test`, and exit 1 if that fails
    Test,
}

pub fn run(globals: &Globals, Command::Test: Command) -> Result<()> {
    let home = globals.home()?;
    // The command can be tried before there is a pool, whose health is then given as failed.
    let health = || {
        let opened =
            Host::join_or_open(&home, Opening { read_only: true, signals: false, ..Opening::new(Role::Command) });
        opened.and_then(|(_host, mut link)| link.status()).map(|status| status.health).unwrap_or_default()
    };
    upkeep::test_alert(&home, health)?;
    say!("The alert command succeeded.")
}
