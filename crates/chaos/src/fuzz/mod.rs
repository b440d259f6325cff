//! Draws scenarios from seeds, runs them, and shrinks the first that fails in each way.

mod draw;
mod encryption;
mod episodes;
mod long_faults;
mod operations;
mod replication;
mod report;
mod shrink;
mod workers;

use std::fmt;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Instant;

pub use draw::draw;
pub use report::{FailureKind, FuzzReport};
use serde::Serialize;
use shrink::shrink;

use crate::run::replay_command;
use crate::scenario::word;
use crate::{Failure, Promise, Scenario};

const STUCK: &str = "the run does not end: something loops while simulated time stands still";

/// Which operations are mixed with the faults.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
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
    /// Read errors, slowness, hangs and absence for up to hours, on any number of disks. Nothing may be lost.
    LongFaults,
    /// As `Volumes`, while a second pool with faults of its own receives the snapshots.
    Replication,
    /// As one of the others, on encrypted volumes that are locked and whose key slots change.
    Encryption,
}

impl Family {
    pub const ALL: [Self; 9] = [
        Self::Base,
        Self::Volumes,
        Self::Reshape,
        Self::Files,
        Self::All,
        Self::Outages,
        Self::LongFaults,
        Self::Replication,
        Self::Encryption,
    ];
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
    /// Run every seed, even after one has failed.
    pub keep_going: bool,
    /// How many threads to use. The outcome does not depend on it.
    pub jobs: usize,
    /// The folder for the scenario of a failure.
    pub save_in: PathBuf,
}

/// Runs a campaign, and tells `progress` how many runs are done. It blocks, and must be called outside any runtime.
pub fn fuzz(options: &FuzzOptions, progress: &mut dyn FnMut(u64)) -> FuzzReport {
    let FuzzOptions { seed, family, every_op, .. } = *options;
    campaign(options, move |index| draw(seed.wrapping_add(index), family, every_op), progress)
}

/// `scenario` makes the scenario of each run from its index.
fn campaign(
    options: &FuzzOptions,
    scenario: impl Fn(u64) -> Scenario + Copy + Send + 'static,
    progress: &mut dyn FnMut(u64),
) -> FuzzReport {
    let began = Instant::now();
    let FuzzOptions { seed, family, keep_going, .. } = *options;
    let mut total = FuzzReport { seed, family, keep_going, ..FuzzReport::default() };
    let mut first_of_each_kind = Vec::new();
    workers::run_in_order(options.runs, options.jobs, scenario, |index, report| {
        total.add(report.as_ref().unwrap_or(&Default::default()));
        progress(total.runs);
        let failure = match &report {
            Some(report) => report.failure.clone(),
            None => Some(Failure { promise: Promise::Progress, message: STUCK.to_owned() }),
        };
        let Some(failure) = failure else { return ControlFlow::Continue(()) };
        if total.add_failure(seed.wrapping_add(index), &failure) {
            first_of_each_kind.push((scenario(index), report, failure));
        }
        if keep_going { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    total.elapsed_ms = began.elapsed().as_millis() as u64;
    total.passed = total.failures.is_empty();
    for (kind, (mut scenario, report, mut failure)) in total.failures.iter_mut().zip(first_of_each_kind) {
        let drawn_from = scenario.seed;
        // A run that is stuck cannot be shrunk, as each try would be stuck too.
        if let Some(report) = report {
            let (shrunk, report) = shrink(scenario, report);
            (scenario, failure) = (shrunk, report.failure.unwrap_or(failure));
        }
        let (saved, replay) = save(&scenario, drawn_from, &failure, options);
        (kind.saved, kind.replay) = (saved, Some(replay));
        if total.failure.is_none() {
            (total.failed_seed, total.failure) = (Some(drawn_from), Some(failure));
            (total.saved, total.replay) = (kind.saved.clone(), kind.replay.clone());
        }
    }
    total
}

/// Yields the file, if it could be written, and the command that repeats the failure. Shrinking may have given the
/// scenario another seed than the one that it was drawn from.
fn save(scenario: &Scenario, drawn_from: u64, failure: &Failure, options: &FuzzOptions) -> (Option<PathBuf>, String) {
    let mode = if options.every_op { " --every-op" } else { "" };
    let found = format!("holdfast chaos fuzz --family {}{mode} --seed {drawn_from} --runs 1", options.family);
    let comment: String = failure.message.lines().map(|line| format!("# {}\n", line.escape_debug())).collect();
    let path = options.save_in.join(format!("fuzz-{}-{drawn_from}.toml", options.family));
    match std::fs::write(&path, format!("# Shrunk from: {found}\n{comment}\n{}", scenario.to_toml())) {
        Ok(()) => (Some(path.clone()), replay_command(&path, scenario.seed, false)),
        Err(error) => (None, format!("{found}  # {} could not be written: {error}", path.display())),
    }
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

    /// Of every three scenarios one passes, one misses its expectation and one loses data without saying so.
    fn passing_and_failing(index: u64) -> Scenario {
        let steps = [
            "",
            "{ do = 'scrub', refused = true }",
            "{ do = 'settle' }, { do = 'damage', target = 'a', region = 'data' }, { do = 'restart' }",
        ];
        let pool = "pool = { layout = 'linear', disks = ['2M'] }\nvolume = [{ name = 'vm', size = '16K' }]";
        let text = format!("{pool}\nworkload = {{ clients = 0 }}\nstep = [{}]", steps[index as usize % 3]);
        Scenario { seed: 10 + index, ..Scenario::parse(&text, "x".as_ref()).unwrap() }
    }

    #[test]
    fn keeping_going_counts_failures_by_kind_and_saves_the_first_of_each() {
        let folder = tempfile::tempdir().unwrap();
        let (family, save_in) = (Family::Base, folder.path().to_owned());
        let options = FuzzOptions { seed: 10, runs: 7, family, every_op: false, keep_going: true, jobs: 2, save_in };
        let all = campaign(&options, passing_and_failing, &mut |_| {});
        let kinds: Vec<_> = all.failures.iter().map(|kind| (kind.promise, kind.count, &kind.seeds[..])).collect();
        assert_eq!(kinds, [(Promise::Expectation, 2, &[11, 14][..]), (Promise::NoLoss, 2, &[12, 15][..])]);
        assert!(!all.passed && all.to_string().starts_with("FAIL  4 of 7 runs"), "{all}");
        for kind in &all.failures {
            let saved = Scenario::load(kind.saved.as_ref().unwrap()).unwrap();
            assert_eq!(run(&saved, &RunOptions::default()).failure.unwrap().promise, kind.promise);
        }

        let first = campaign(&FuzzOptions { keep_going: false, ..options }, passing_and_failing, &mut |_| {});
        assert_eq!((first.runs, first.failed_runs, first.failed_seed), (2, 1, Some(11)));
        assert_eq!((first.failed_seed, first.failure, first.saved), (all.failed_seed, all.failure, all.saved));
    }

    #[test]
    fn a_failure_shrinks_to_its_cause() {
        let mut scenario = draw(1, Family::Base, false);
        let culprit = Step { refused: Some(true), ..Step::new("scrub") };
        scenario.steps.insert(0, culprit.clone());
        let report = run(&scenario, &RunOptions::default());
        let (shrunk, report) = shrink(scenario, report);
        assert_eq!((&shrunk.steps[..], shrunk.workload.clients), (&[culprit][..], 0));
        assert_eq!(run(&shrunk, &RunOptions::default()), report);
    }
}
