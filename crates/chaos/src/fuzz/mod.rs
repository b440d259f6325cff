//! Draws scenarios from seeds, runs them, and shrinks the first that fails.

mod draw;
mod episodes;
mod operations;
mod shrink;
mod workers;

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Instant;

pub use draw::draw;
use serde::Serialize;
use shrink::shrink;

use crate::run::{Counters, replay_command};
use crate::scenario::{Counter, word};
use crate::{Failure, Promise, Report, Scenario};

/// Which operations are mixed with the faults.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    /// Only reads, writes, trims, batches and flushes.
    Base,
    /// Volumes, snapshots, rollback, clones and a full pool.
    Volumes,
    /// Replace, add, remove, convert, spares and snapshots.
    Reshape,
    /// A file system, and snapshots of it.
    Files,
    #[default]
    All,
    /// As `Reshape`, while more disks come and go than the layout tolerates. Nothing may be lost.
    Outages,
}

impl Family {
    pub const ALL: [Self; 6] = [Self::Base, Self::Volumes, Self::Reshape, Self::Files, Self::All, Self::Outages];
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&word(self))
    }
}

impl FromStr for Family {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let names = Self::ALL.map(|family| family.to_string());
        let found = names.iter().position(|name| name.eq_ignore_ascii_case(text.trim()));
        found
            .map(|index| Self::ALL[index])
            .ok_or_else(|| holdfast_text::unknown("family", text, &names.each_ref().map(String::as_str)))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FuzzOptions {
    /// The first run's seed. Each later run has the next.
    pub seed: u64,
    pub runs: u64,
    pub family: Family,
    /// Draw short workloads, and cut the power after each of their disk operations in turn.
    pub every_op: bool,
    /// How many threads to use. The outcome does not depend on it.
    pub jobs: usize,
    /// The folder for the scenario of a failure.
    pub save_in: PathBuf,
}

/// The outcome of a campaign.
#[derive(Debug, Clone, PartialEq, Default, Serialize)]
#[non_exhaustive]
pub struct FuzzReport {
    pub seed: u64,
    pub family: Family,
    /// How many runs were made, up to and including the first that failed.
    pub runs: u64,
    pub passed: bool,
    pub faults_injected: u64,
    pub blocks_verified: u64,
    /// The runs that `every_op` made of the scenarios.
    pub cuts: u64,
    pub counters: Counters,
    pub elapsed_ms: u64,
    pub failed_seed: Option<u64>,
    pub failure: Option<Failure>,
    /// The shrunk scenario.
    pub saved: Option<PathBuf>,
    pub replay: Option<String>,
}

impl FuzzReport {
    fn add(&mut self, report: &Report) {
        self.runs += 1;
        self.faults_injected += report.faults_injected;
        self.blocks_verified += report.blocks_verified;
        self.cuts += report.cuts.unwrap_or(0);
        for (&counter, &count) in &report.counters {
            let total = self.counters.entry(counter).or_default();
            *total = if counter == Counter::LongestWaitMs { count.max(*total) } else { *total + count };
        }
    }

    fn save(&mut self, scenario: &Scenario, failure: Failure, options: &FuzzOptions) {
        let mode = if options.every_op { " --every-op" } else { "" };
        let found = format!("holdfast chaos fuzz --family {}{mode} --seed {} --runs 1", options.family, scenario.seed);
        let comment: String = failure.message.lines().map(|line| format!("# {}\n", line.escape_debug())).collect();
        let path = options.save_in.join(format!("fuzz-{}-{}.toml", options.family, scenario.seed));
        let saved = std::fs::write(&path, format!("# Shrunk from: {found}\n{comment}\n{}", scenario.to_toml()));
        (self.saved, self.replay) = match saved {
            Ok(()) => (Some(path.clone()), Some(replay_command(&path, scenario.seed, false))),
            Err(error) => (None, Some(format!("{found}  # {} could not be written: {error}", path.display()))),
        };
        (self.failed_seed, self.failure) = (Some(scenario.seed), Some(failure));
    }
}

impl fmt::Display for FuzzReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { runs, family, seed, faults_injected, blocks_verified, .. } = self;
        if let (Some(failure), Some(seed), Some(replay)) = (&self.failure, self.failed_seed, &self.replay) {
            return write!(f, "FAIL  run {runs}, seed {seed}: {}\n      replay with: {replay}", failure.message);
        }
        let cuts = if self.cuts > 0 { format!("{} cuts, ", self.cuts) } else { String::new() };
        let seconds = self.elapsed_ms as f64 / 1000.0;
        let plural = if *runs == 1 { "" } else { "s" };
        write!(f, "PASS  {runs} run{plural} of `{family}` from seed {seed} in {seconds:.1} s: ")?;
        write!(f, "{cuts}{faults_injected} faults, {blocks_verified} blocks verified")
    }
}

/// Runs a campaign, and tells `progress` how many runs are done. It blocks, and must be called outside any runtime.
pub fn fuzz(options: &FuzzOptions, progress: &mut dyn FnMut(u64)) -> FuzzReport {
    let began = Instant::now();
    let mut total = FuzzReport { seed: options.seed, family: options.family, ..FuzzReport::default() };
    let failed = workers::run_in_order(options, |report| {
        total.add(report);
        progress(total.runs);
    });
    total.elapsed_ms = began.elapsed().as_millis() as u64;
    total.passed = failed.is_none();
    match failed {
        Some((scenario, Some(report))) => {
            let (scenario, report) = shrink(scenario, report);
            report.failure.into_iter().for_each(|failure| total.save(&scenario, failure, options));
        }
        Some((scenario, None)) => {
            let message = "the run does not end: something loops while simulated time stands still".to_owned();
            total.runs += 1;
            total.save(&scenario, Failure { promise: Promise::Progress, message }, options);
        }
        None => {}
    }
    total
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::Step;
    use crate::{RunOptions, run};

    #[test]
    fn a_drawn_scenario_is_valid_and_survives_being_saved() {
        for (seed, family) in (0..500).zip(Family::ALL.into_iter().cycle()) {
            let drawn = draw(seed, family, seed % 7 == 0);
            assert_eq!(Scenario::parse(&drawn.to_toml(), &drawn.path), Ok(drawn));
        }
    }

    #[test]
    fn a_failure_shrinks_to_its_cause() {
        let mut scenario = draw(1, Family::Base, false);
        let culprit = Step { refused: Some(true), ..Step::new("scrub") };
        scenario.steps.insert(1, culprit.clone());
        let report = run(&scenario, &RunOptions::default());
        let (shrunk, report) = shrink(scenario, report);
        assert_eq!((&shrunk.steps[..], shrunk.workload.clients), (&[culprit][..], 0));
        assert_eq!(run(&shrunk, &RunOptions::default()), report);
    }
}
