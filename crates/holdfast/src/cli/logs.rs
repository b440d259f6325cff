//! Logs, on standard error.

use std::io::{IsTerminal, stderr};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use super::terminal;

/// `HOLDFAST_LOG`, or else `RUST_LOG`, overrides the command's own level.
pub fn start(level: LevelFilter) {
    let asked = ["HOLDFAST_LOG", "RUST_LOG"].into_iter().find_map(|name| {
        let text = std::env::var(name).ok().filter(|text| !text.is_empty())?;
        text.parse::<Targets>().inspect_err(|error| terminal::note(format_args!("ignoring {name}: {error}"))).ok()
    });
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(stderr)
        .with_ansi(stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .with_target(asked.is_some())
        .log_internal_errors(false);
    let filter = asked.unwrap_or_else(|| Targets::new().with_default(level));
    let _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
}
