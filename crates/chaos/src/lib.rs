//! Holdfast's fault scenarios, simulator, checker and fuzzer.
//!
//! [`run`] plays a [`Scenario`] on the production actors, with simulated disks and time or with real files. [`fuzz`]
//! draws scenarios from seeds. Neither touches any pool but its own scratch one.

mod checker;
mod fuzz;
mod pattern;
mod run;
mod scenario;
mod signal;
mod stage;
mod workload;

pub use fuzz::{FailureKind, Family, FuzzOptions, FuzzReport, draw, fuzz};
pub use run::{Entry, Failure, Promise, Report, RunOptions, run};
pub use scenario::{Counter, Scenario, ScenarioError, parse_target};

/// A commented scenario to start from.
pub const SAMPLE_SCENARIO: &str = include_str!("sample.toml");
