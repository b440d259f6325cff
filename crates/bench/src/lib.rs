//! Holdfast's benchmarks and simulated experiments.
//!
//! `model` runs the real actors on simulated hard disks and a simulated clock. `real` starts this very program as a
//! server and measures it from outside. Both yield the same tables, which print as text, JSON or graphs.

mod error;
mod figures;
mod html;
mod model;
mod real;

pub use error::Error;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
/// The pool's block, and the page of workloads and traces.
const PAGE: u64 = 4 * KIB;

/// Run experiments on simulated hard disks, or benchmark this machine
#[derive(Debug, clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_value_name = "BENCHMARK")]
#[command(subcommand_help_heading = "Benchmarks of this machine, each on a scratch pool")]
#[command(after_help = "Examples:
  holdfast bench --report report.html     Simulated experiments, with graphs
  holdfast bench --trace pages.txt        The same experiments on your own trace
  holdfast bench race --against nbdkit    Real throughput beside an unprotected file
  holdfast bench steady --dir /mnt/ssd    Real random writes on a well-filled pool")]
pub struct Args {
    #[command(subcommand)]
    benchmark: Option<real::Benchmark>,
    #[command(flatten)]
    experiments: model::Experiments,
}

/// Runs the chosen benchmark and prints its figures. Call it outside any async runtime, from the `holdfast` binary.
pub fn run(args: Args) -> Result<(), Error> {
    match args.benchmark {
        Some(benchmark) => benchmark.run(),
        None => args.experiments.run(),
    }
}

/// Says what is being measured, if somebody is watching.
fn progress(step: impl std::fmt::Display) {
    use std::io::{IsTerminal, Write};
    if std::io::stderr().is_terminal() {
        let _ = writeln!(std::io::stderr(), "{step}...");
    }
}
