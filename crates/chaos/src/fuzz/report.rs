//! The outcome of a campaign: its totals, and its failures by kind.

use std::fmt;
use std::path::PathBuf;

use serde::Serialize;

use super::Family;
use crate::run::Counters;
use crate::scenario::word;
use crate::{Failure, Promise, Report};

/// How many seeds are listed for each kind of failure.
const SEEDS_LISTED: usize = 8;

/// The outcome of a campaign.
#[derive(Debug, Clone, PartialEq, Default, Serialize)]
#[non_exhaustive]
pub struct FuzzReport {
    pub seed: u64,
    pub family: Family,
    pub keep_going: bool,
    /// How many runs were made. Without `keep_going` they end with the first that failed.
    pub runs: u64,
    pub passed: bool,
    pub faults_injected: u64,
    pub blocks_verified: u64,
    /// The runs that `every_op` made of the scenarios.
    pub cuts: u64,
    pub counters: Counters,
    pub elapsed_ms: u64,
    /// This and the next three fields are about the first run that failed.
    pub failed_seed: Option<u64>,
    pub failure: Option<Failure>,
    /// The shrunk scenario.
    pub saved: Option<PathBuf>,
    pub replay: Option<String>,
    pub failed_runs: u64,
    /// In the order in which the kinds first appeared.
    pub failures: Vec<FailureKind>,
}

/// The runs that broke one promise.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FailureKind {
    pub promise: Promise,
    pub count: u64,
    /// The seeds of the first few.
    pub seeds: Vec<u64>,
    /// How the first failed, before it was shrunk.
    pub message: String,
    /// The first one's shrunk scenario.
    pub saved: Option<PathBuf>,
    pub replay: Option<String>,
}

impl FuzzReport {
    pub(super) fn add(&mut self, report: &Report) {
        self.runs += 1;
        self.faults_injected += report.faults_injected;
        self.blocks_verified += report.blocks_verified;
        self.cuts += report.cuts.unwrap_or(0);
        for (&counter, &count) in &report.counters {
            let total = self.counters.entry(counter).or_default();
            *total = if counter.is_maximum() { count.max(*total) } else { *total + count };
        }
    }

    /// Yields whether the failure is the first of its kind.
    pub(super) fn add_failure(&mut self, seed: u64, failure: &Failure) -> bool {
        self.failed_runs += 1;
        if let Some(kind) = self.failures.iter_mut().find(|kind| kind.promise == failure.promise) {
            kind.count += 1;
            if kind.seeds.len() < SEEDS_LISTED {
                kind.seeds.push(seed);
            }
            return false;
        }
        let Failure { promise, message } = failure.clone();
        self.failures.push(FailureKind { promise, count: 1, seeds: vec![seed], message, saved: None, replay: None });
        true
    }
}

impl fmt::Display for FuzzReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { runs, family, seed, faults_injected, blocks_verified, failed_runs, .. } = self;
        if let (Some(failure), Some(seed), Some(replay)) = (&self.failure, self.failed_seed, &self.replay)
            && !self.keep_going
        {
            return write!(f, "FAIL  run {runs}, seed {seed}: {}\n      replay with: {replay}", failure.message);
        }
        let verdict = if self.passed { "PASS  ".to_owned() } else { format!("FAIL  {failed_runs} of ") };
        let cuts = if self.cuts > 0 { format!("{} cuts, ", self.cuts) } else { String::new() };
        let seconds = self.elapsed_ms as f64 / 1000.0;
        let plural = if *runs == 1 { "" } else { "s" };
        write!(f, "{verdict}{runs} run{plural} of `{family}` from seed {seed} in {seconds:.1} s: ")?;
        write!(f, "{cuts}{faults_injected} faults, {blocks_verified} blocks verified")?;
        self.failures.iter().try_for_each(|kind| write!(f, "\n{kind}"))
    }
}

impl fmt::Display for FailureKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seeds = self.seeds.iter().map(u64::to_string).collect::<Vec<_>>().join(", ");
        let plural = if self.count == 1 { "" } else { "s" };
        let more = if self.count > self.seeds.len() as u64 { ", ..." } else { "" };
        write!(f, "{:>5} {}: seed{plural} {seeds}{more}\n      {}", self.count, word(&self.promise), self.message)?;
        if let Some(replay) = &self.replay {
            write!(f, "\n      replay with: {replay}")?;
        }
        Ok(())
    }
}
