//! Values that several tables share.

use std::fmt;

use holdfast_text::{exact_size, parse_size, quoted};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A volume's size: bytes, or a share of the capacity that the pool has when it is created.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Amount {
    Bytes(u64),
    Percent(u16),
}

impl Amount {
    pub fn bytes(self, capacity: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (capacity * u64::from(percent) / 100 / 4096).max(1) * 4096,
        }
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes(bytes) => f.write_str(&exact_size(*bytes)),
            Self::Percent(percent) => write!(f, "{percent}%"),
        }
    }
}

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text,
            other => other.to_string(),
        };
        let amount = match text.trim().strip_suffix('%').map(|number| number.trim().parse()) {
            Some(Ok(percent @ 1..=400)) => Ok(Self::Percent(percent)),
            Some(_) => Err(format!("{} is not a share of the capacity: use a whole 1% to 400%", quoted(&text))),
            None => parse_size(&text).map(Self::Bytes),
        };
        amount.map_err(de::Error::custom)
    }
}

/// A part of a member disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Region {
    Labels,
    Roots,
    Log,
    Map,
    /// User data and parity.
    Data,
    All,
}

/// A figure that a run reports, and that a scenario can set bounds on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Counter {
    Requests,
    FailedRequests,
    NoSpaceErrors,
    LongestWaitMs,
    MostRequestOperations,
    MostRequestBytes,
    LostBlocks,
    FileOperations,
    FileChecks,
    Changes,
    DiffRanges,
    ReplicatedSnapshots,
    ResumedSnapshots,
    Locks,
    KeySlotChanges,
    Restarts,
    Repairs,
    ReadErrors,
    WriteErrors,
    ChecksumErrors,
    RetiredBytes,
    ReconstructedBlocks,
    HedgedBlocks,
    DefragmentedBlocks,
    RebuiltBytes,
    CleanedBlocks,
    Recoveries,
    HostBytes,
}

/// One of a scenario's two pools.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Side {
    #[default]
    Pool,
    Backup,
}

impl Counter {
    /// Whether it is the highest of some values, and not their sum.
    pub fn is_maximum(self) -> bool {
        matches!(self, Self::LongestWaitMs | Self::MostRequestOperations | Self::MostRequestBytes)
    }
}

/// The word that stands for a value in a file.
pub fn word(value: &impl Serialize) -> String {
    toml::Value::try_from(value).ok().and_then(|value| value.as_str().map(str::to_owned)).unwrap_or_default()
}
