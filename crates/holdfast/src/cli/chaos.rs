//! `holdfast chaos`.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::ValueHint;
use holdfast_chaos::{Family, FuzzOptions, RunOptions, Scenario};

use super::terminal::{Progress, count, say_json};
use super::{Globals, inject};
use crate::failure::{Failure, Result};

/// Break a pool on purpose, and see whether it keeps its promises
#[derive(clap::Subcommand)]
pub enum Command {
    /// Run scenarios on a scratch pool, and give a verdict. Your own pool is not touched
    #[command(after_help = "Examples:
  holdfast chaos run chaos/*.toml
  holdfast chaos run chaos/sample.toml --seed 7 --real")]
    Run {
        #[arg(value_name = "SCENARIO", required = true, value_hint = ValueHint::FilePath)]
        scenarios: Vec<PathBuf>,
        /// In place of each scenario's own. In the simulator the same seed gives the same run
        #[arg(long, value_name = "N")]
        seed: Option<u64>,
        /// Use real files, threads and time in a scratch folder, in place of the simulator
        #[arg(long)]
        real: bool,
        /// Print one JSON object a line, one for each scenario
        #[arg(long)]
        json: bool,
    },
    /// Generate and run scenarios, and save a shrunk one in the current directory on failure
    #[command(after_help = "Examples:
  holdfast chaos fuzz --runs 1000
  holdfast chaos fuzz --family long-faults --runs 1000 --keep-going
  holdfast chaos fuzz --seed 7 --runs 3 --every-op")]
    Fuzz {
        /// The first run's seed [default: drawn at random]
        #[arg(long, value_name = "N")]
        seed: Option<u64>,
        /// How many scenarios to run
        #[arg(long, value_name = "N", default_value_t = 200, value_parser = clap::value_parser!(u64).range(1..))]
        runs: u64,
        /// Which operations to draw: base, volumes, reshape, files, all, outages, long-faults, replication or
        /// encryption
        #[arg(long, default_value_t)]
        family: Family,
        /// Cut the power after every single disk operation of a short workload
        #[arg(long)]
        every_op: bool,
        /// Run every seed, count the failures by kind, and save the first of each kind
        #[arg(long)]
        keep_going: bool,
        /// How many runs go at once [default: one for each core]
        #[arg(long, value_name = "N")]
        jobs: Option<NonZeroUsize>,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    Inject(inject::Args),
}

pub fn run(globals: &Globals, command: Command) -> Result<()> {
    match command {
        Command::Run { scenarios, seed, real, json } => run_scenarios(&scenarios, &RunOptions { seed, real }, json),
        Command::Fuzz { seed, runs, family, every_op, keep_going, jobs, json } => {
            let seed = seed.unwrap_or_else(|| crate::random() % 1_000_000_000);
            let jobs = jobs.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
            fuzz(&FuzzOptions { seed, runs, family, every_op, keep_going, jobs, save_in: PathBuf::from(".") }, json)
        }
        Command::Inject(args) => inject::run(globals, args),
    }
}

/// One bad file keeps all of them from running.
fn run_scenarios(paths: &[PathBuf], options: &RunOptions, json: bool) -> Result<()> {
    let load = |path: &PathBuf| Scenario::load(path).map_err(|error| Failure::Usage(error.to_string()));
    let mut failed = 0;
    for scenario in paths.iter().map(load).collect::<Result<Vec<_>>>()? {
        let report = holdfast_chaos::run(&scenario, options);
        if json { say_json(&report) } else { say!("{}\n", report.to_string().trim_end()) }?;
        failed += usize::from(!report.passed);
    }
    match failed {
        0 if json || paths.len() == 1 => Ok(()),
        0 => say!("All {} scenarios passed.", paths.len()),
        _ => Err(Failure::Other(format!("{failed} of {} failed", count(paths.len(), "scenario")))),
    }
}

fn fuzz(options: &FuzzOptions, json: bool) -> Result<()> {
    let mut progress = Progress::new();
    let report =
        holdfast_chaos::fuzz(options, &mut |done| progress.show(format_args!("{done} of {} runs", options.runs)));
    drop(progress);
    if json { say_json(&report) } else { say!("{}", report.to_string().trim_end()) }?;
    match report.failed_runs {
        0 => Ok(()),
        1 => Err(Failure::Other("a run failed".to_owned())),
        failed => Err(Failure::Other(format!("{failed} runs failed"))),
    }
}
