//! Scenario files: a pool, a workload, a timeline and what to expect. `docs/chaos.md` is their reference.

mod action;
mod step;
mod tables;
#[cfg(test)]
mod tests;
mod validate;
mod values;

use std::path::{Path, PathBuf};

pub use action::{
    Action, Await, KeyChange, MemberChange, Outage, ReplicaChange, Replication, SnapshotCare, parse_target,
};
use holdfast_text::{TextFile, line_of, unknown};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
pub use step::Step;
pub use tables::{CacheMode, Expect, Mix, Pool, VolumeSpec, Workload, disk_name};
use toml::Spanned;
pub use values::{Amount, Counter, Region, Side, word};

/// A scenario that has been checked, and can be run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    #[serde(skip)]
    pub(crate) path: PathBuf,
    #[serde(default = "first_seed")]
    pub(crate) seed: u64,
    pub(crate) pool: Pool,
    /// A second pool, which only receives.
    pub(crate) backup: Option<Pool>,
    #[serde(default = "one_volume", rename = "volume")]
    pub(crate) volumes: Vec<VolumeSpec>,
    #[serde(default)]
    pub(crate) workload: Workload,
    #[serde(default, rename = "step", skip_serializing_if = "Vec::is_empty")]
    pub(crate) steps: Vec<Step>,
    #[serde(default)]
    pub(crate) expect: Expect,
}

fn first_seed() -> u64 {
    1
}

fn one_volume() -> Vec<VolumeSpec> {
    vec![VolumeSpec {
        name: "vm".to_owned(),
        size: Amount::Bytes(1 << 20),
        thin: false,
        encrypted: false,
        files: false,
    }]
}

/// Why a scenario file was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}{}: {message}", path.display(), line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub struct ScenarioError {
    path: PathBuf,
    line: Option<usize>,
    message: String,
}

impl Scenario {
    /// Reads a file in any encoding that an editor may have saved it in.
    pub fn load(path: &Path) -> Result<Self, ScenarioError> {
        let file = TextFile::read(path);
        let file = file.map_err(|error| ScenarioError { path: path.into(), line: None, message: error.to_string() })?;
        Self::parse(&file.text, path)
    }

    /// Reads a scenario that messages will call `path`.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ScenarioError> {
        let refuse = |offset: Option<usize>, message: String| ScenarioError {
            path: path.into(),
            line: offset.map(|offset| line_of(text, offset)),
            message,
        };
        let scenario: Self = toml::from_str(text)
            .map_err(|error| refuse(error.span().map(|span| span.start), reword(error.message())))?;
        scenario.validate().map_err(|(place, message)| refuse(offset_of(text, place), message))?;
        Ok(Self { path: path.into(), ..scenario })
    }

    /// The scenario as its backup pool sees it: with no volumes and no clients of its own.
    pub(crate) fn of_backup(&self) -> Option<Self> {
        Some(Self {
            pool: self.backup.clone()?,
            backup: None,
            volumes: Vec::new(),
            workload: Workload { clients: 0, ..Workload::default() },
            expect: Expect { strict: self.expect.strict, ..Expect::default() },
            ..self.clone()
        })
    }

    /// The scenario as a file.
    pub(crate) fn to_toml(&self) -> String {
        toml::to_string(self).expect("a scenario holds only tables, text and numbers")
    }
}

/// The table that a complaint is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Pool,
    Backup,
    Volume(usize),
    Workload,
    Step(usize),
}

fn offset_of(text: &str, place: Place) -> Option<usize> {
    #[derive(Deserialize, Default)]
    #[serde(default)]
    struct Tables {
        pool: Option<Spanned<IgnoredAny>>,
        backup: Option<Spanned<IgnoredAny>>,
        volume: Vec<Spanned<IgnoredAny>>,
        workload: Option<Spanned<IgnoredAny>>,
        step: Vec<Spanned<IgnoredAny>>,
    }
    let tables: Tables = toml::from_str(text).ok()?;
    let table = match place {
        Place::Pool => tables.pool.as_ref(),
        Place::Backup => tables.backup.as_ref(),
        Place::Volume(index) => tables.volume.get(index),
        Place::Workload => tables.workload.as_ref(),
        Place::Step(index) => tables.step.get(index),
    };
    table.map(|table| table.span().start)
}

/// Adds the nearest choice to serde's complaint about an unknown key or value.
fn reword(message: &str) -> String {
    let reworded =
        [("unknown field `", "key"), ("unknown variant `", "value")].into_iter().find_map(|(start, kind)| {
            let (word, choices) = message.strip_prefix(start)?.rsplit_once("`, expected ")?;
            Some(unknown(kind, word, &choices.split('`').skip(1).step_by(2).collect::<Vec<_>>()))
        });
    reworded.unwrap_or_else(|| message.replacen("missing field", "missing key", 1))
}
