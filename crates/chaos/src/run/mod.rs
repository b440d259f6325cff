//! Runs one scenario and gives the verdict.
//!
//! A director task starts the engine, works through the steps and ends with the final checks, while client tasks
//! keep the volumes busy. Each file here is one of the director's jobs.

mod backup;
mod boot;
mod diff;
mod director;
mod faults;
mod finish;
mod holds;
mod keys;
mod ledger;
mod link;
mod members;
mod meter;
mod panics;
mod record;
mod repair;
mod replicas;
mod replication;
mod report;
mod scene;
mod stalls;
#[cfg(test)]
mod tests;
mod verify;
mod volumes;

use std::hash::Hasher;
use std::rc::Rc;

use director::Director;
pub(crate) use ledger::Excuse;
pub(crate) use report::{Counters, replay_command};
pub use report::{Entry, Failure, Promise, Report};
pub(crate) use scene::Scene;
use tokio::task::LocalSet;
use twox_hash::XxHash3_64;

use crate::Scenario;
use crate::stage::Stage;

/// How to run a scenario.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct RunOptions {
    /// In place of the scenario's own.
    pub seed: Option<u64>,
    /// Use real files, threads and time, in a temporary folder.
    pub real: bool,
}

/// Runs a scenario on a scratch pool. It blocks, and must be called outside any async runtime.
pub fn run(scenario: &Scenario, options: &RunOptions) -> Report {
    let seed = options.seed.unwrap_or(scenario.seed);
    let mut report = match scenario.steps.iter().any(|step| step.every_op == Some(true)) {
        true => run_every_cut(scenario, seed, options.real),
        false => run_once(scenario, seed, options.real, 0).0,
    };
    report.scenario = scenario.path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    report.passed = report.failure.is_none();
    report.replay = (!report.passed).then(|| replay_command(&scenario.path, seed, options.real));
    Report { seed, real: options.real, ..report }
}

/// Cuts after one operation, then two, and so on until the timeline ends before the cut.
fn run_every_cut(scenario: &Scenario, seed: u64, real: bool) -> Report {
    let (mut total, mut trace) = (Report::default(), XxHash3_64::new());
    for cut_after in 1.. {
        let (report, was_cut) = run_once(scenario, seed, real, cut_after);
        trace.write(report.trace_hash.as_bytes());
        total.faults_injected += report.faults_injected;
        total.blocks_verified += report.blocks_verified;
        total.elapsed_ms += report.elapsed_ms;
        if was_cut || report.failure.is_some() || cut_after == 1 {
            (total.timeline, total.counters, total.failure) = (report.timeline, report.counters, report.failure);
            total.cuts = Some(cut_after);
        }
        if !was_cut || total.failure.is_some() {
            break;
        }
    }
    Report { trace_hash: format!("{:016x}", trace.finish()), ..total }
}

/// Also yields whether the step with `every_op`, if there is one, got to cut.
fn run_once(scenario: &Scenario, seed: u64, real: bool, cut_after: u64) -> (Report, bool) {
    let (outcome, panic) = panics::watch(|| {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = if real { builder.enable_all() } else { builder.enable_time().start_paused(true) }.build()?;
        LocalSet::new().block_on(&runtime, async {
            let of_backup = scenario.of_backup();
            let mut director = direct(scenario, seed, real, cut_after)?;
            if let Some(scenario) = &of_backup {
                director.add_backup(direct(scenario, !seed, real, cut_after)?);
            }
            std::io::Result::Ok(director.run().await)
        })
    });
    let (mut report, was_cut) = match outcome {
        Some(Ok(outcome)) => outcome,
        Some(Err(error)) => (Report { failure: Some(scratch_failure(&error)), ..Report::default() }, false),
        None => (Report::default(), false),
    };
    // A panic is the likely cause of whatever else went wrong.
    report.failure = panic.map(|message| Failure { promise: Promise::NoPanic, message }).or(report.failure);
    (report, was_cut)
}

fn direct(scenario: &Scenario, seed: u64, real: bool, cut_after: u64) -> std::io::Result<Director<'_>> {
    let stage = if real { Stage::real(seed)? } else { Stage::simulated(seed) };
    let stage = stage.with_ram(scenario.pool.ring_bytes());
    let stage = if scenario.pool.host_cache == Some(true) { stage.with_host_cache() } else { stage };
    stage.has_shortcuts.set(scenario.pool.shortcuts == Some(true));
    stage.has_hard_disks.set(scenario.pool.rotates == Some(true));
    Ok(Director::new(scenario, Rc::new(stage), seed, cut_after))
}

fn scratch_failure(error: &std::io::Error) -> Failure {
    let folder = std::env::temp_dir();
    let message = format!("cannot use scratch files in {}: {error}; set TMPDIR to another folder", folder.display());
    Failure { promise: Promise::Scratch, message }
}
