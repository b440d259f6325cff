//! One step of the timeline, as it is written.

use std::fmt;

use holdfast_cluster::{DiskState, Health};
use holdfast_device::sim::Cut;
use holdfast_text::{Size, TimeSpan};
use serde::{Deserialize, Serialize};

use super::{Amount, Region, Side};

/// Each verb takes a few of these keys: see [`Step::action`].
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Step {
    /// The time since the step before.
    pub after: Option<TimeSpan>,
    #[serde(rename = "do")]
    pub verb: String,
    pub on: Option<Side>,
    pub target: Option<String>,
    pub volume: Option<String>,
    pub name: Option<String>,
    pub with: Option<String>,
    pub size: Option<Amount>,
    pub thin: Option<bool>,
    pub encrypted: Option<bool>,
    pub spare: Option<bool>,
    pub fast: Option<bool>,
    pub layout: Option<String>,
    pub copies: Option<u64>,
    pub refused: Option<bool>,
    pub rate: Option<f64>,
    pub count: Option<u64>,
    #[serde(rename = "for")]
    pub lasting: Option<TimeSpan>,
    pub delay: Option<TimeSpan>,
    pub region: Option<Region>,
    pub range: Option<[Size; 2]>,
    pub after_messages: Option<u32>,
    pub in_commit: Option<u8>,
    pub writes: Option<Cut>,
    pub after_ops: Option<u64>,
    pub every_op: Option<bool>,
    pub again_after_ops: Option<u64>,
    pub lose: Option<Vec<String>>,
    pub health: Option<Health>,
    pub state: Option<DiskState>,
    pub lost: Option<bool>,
    pub within: Option<TimeSpan>,
    pub cut_after: Option<Size>,
    pub flip_at: Option<Size>,
    pub accept_diverged: Option<bool>,
    pub keep: Option<u64>,
}

impl Step {
    pub fn new(verb: &str) -> Self {
        Self { verb: verb.to_owned(), ..Self::default() }
    }

    pub fn side(&self) -> Side {
        self.on.unwrap_or_default()
    }

    /// The keys that are set, other than `after` and `do`.
    pub(super) fn arguments(&self) -> toml::Table {
        let mut table = toml::Table::try_from(self).unwrap_or_default();
        table.retain(|key, _| key != "after" && key != "do");
        table
    }
}

/// One line for the timeline: `read-error disk:a, rate 0.1`.
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bare = |value: &toml::Value| value.to_string().replace('"', "");
        let mut arguments = self.arguments();
        f.write_str(&self.verb)?;
        for subject in ["target", "volume"].into_iter().filter_map(|key| arguments.remove(key)) {
            write!(f, " {}", bare(&subject))?;
        }
        arguments.iter().try_for_each(|(key, value)| write!(f, ", {key} {}", bare(value)))
    }
}
