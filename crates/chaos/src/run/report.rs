//! The timeline and verdict of a run.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use serde::Serialize;

use crate::scenario::Counter;

pub type Counters = BTreeMap<Counter, u64>;

/// What a failure broke.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Promise {
    /// A read, a listing or a file system showed something that no allowed history gives.
    RightBytes,
    /// An error that the faults do not excuse.
    NoLoss,
    /// Something waited for ever.
    Progress,
    /// A request waited for more work of the disks than its bound allows.
    Bounded,
    /// The pool did not return to full redundancy, or its parity or space accounts are wrong.
    Repair,
    /// A panic that was not injected.
    NoPanic,
    /// The scenario's own expectations.
    Expectation,
    /// The scratch files could not be used.
    Scratch,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Failure {
    pub promise: Promise,
    pub message: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Entry {
    pub at_ms: u64,
    pub text: String,
}

/// The outcome of a run. It serialises as one line of `chaos run --json`.
#[derive(Debug, Clone, PartialEq, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub scenario: String,
    pub seed: u64,
    pub real: bool,
    pub passed: bool,
    /// How many times a fault really struck.
    pub faults_injected: u64,
    pub blocks_verified: u64,
    /// Covers every disk operation and every answer, with its time. In the simulator it depends only on the seed.
    pub trace_hash: String,
    pub elapsed_ms: u64,
    /// For a step with `every_op`, how many runs were cut. The last of them is the one that failed, if any did.
    pub cuts: Option<u64>,
    pub counters: Counters,
    pub timeline: Vec<Entry>,
    pub failure: Option<Failure>,
    /// The command that repeats a failed run.
    pub replay: Option<String>,
}

/// The command that runs a scenario file again.
pub fn replay_command(path: &Path, seed: u64, real: bool) -> String {
    let path = path.to_string_lossy();
    let path = if path.starts_with('-') { format!("./{path}") } else { path.into_owned() };
    let plain = path.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    let path = if plain { path } else { format!("'{}'", path.replace('\'', "'\\''")) };
    format!("holdfast chaos run {path} --seed {seed}{}", if real { " --real" } else { "" })
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} (seed {}, {})", self.scenario, self.seed, if self.real { "real files" } else { "simulated" })?;
        for Entry { at_ms, text } in &self.timeline {
            writeln!(f, "{:>6}.{:03} s  {text}", at_ms / 1000, at_ms % 1000)?;
        }
        let Some(failure) = &self.failure else {
            let cuts = self.cuts.map(|cuts| format!("{cuts} cuts, ")).unwrap_or_default();
            let Self { faults_injected, blocks_verified, trace_hash, .. } = self;
            return write!(
                f,
                "PASS  {cuts}{faults_injected} faults, {blocks_verified} blocks verified, trace {trace_hash}"
            );
        };
        let cut = self.cuts.map(|cuts| format!("with the cut after operation {cuts}: ")).unwrap_or_default();
        write!(f, "FAIL  {cut}{}", failure.message)?;
        self.replay.iter().try_for_each(|replay| write!(f, "\n      replay with: {replay}"))
    }
}
