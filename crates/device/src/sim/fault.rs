//! The ways in which a disk can misbehave, as plain values.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Op;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FaultKind {
    /// Every operation fails, and so does opening.
    Die,
    /// Open handles are gone for good, and the disk is absent until the fault ends.
    Vanish,
    /// Operations wait until the fault ends, and then take effect.
    Hang,
    /// Operations wait for [`Fault::delay`] first.
    Slow,
    ReadError,
    /// The write fails, and may have landed in part.
    WriteError,
    FlushError,
    /// A byte that is being read goes bad, and stays so until it is written again. The disk itself is not changed.
    Flip,
    /// The write is acknowledged and not made.
    LostWrite,
    /// The write is acknowledged and lands at another offset.
    MisdirectedWrite,
    /// The write is acknowledged and only some of its sectors land.
    TornWrite,
    /// Writes fail for lack of space on the host.
    HostFull,
}

impl FaultKind {
    pub const ALL: [Self; 12] = [
        Self::Die,
        Self::Vanish,
        Self::Hang,
        Self::Slow,
        Self::ReadError,
        Self::WriteError,
        Self::FlushError,
        Self::Flip,
        Self::LostWrite,
        Self::MisdirectedWrite,
        Self::TornWrite,
        Self::HostFull,
    ];

    /// The name in scenario files and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Die => "die",
            Self::Vanish => "vanish",
            Self::Hang => "hang",
            Self::Slow => "slow",
            Self::ReadError => "read-error",
            Self::WriteError => "write-error",
            Self::FlushError => "flush-error",
            Self::Flip => "flip",
            Self::LostWrite => "lost-write",
            Self::MisdirectedWrite => "misdirected-write",
            Self::TornWrite => "torn-write",
            Self::HostFull => "host-full",
        }
    }

    /// Whether it leaves wrong bytes behind without reporting an error.
    pub fn is_silent(self) -> bool {
        matches!(self, Self::Flip | Self::LostWrite | Self::MisdirectedWrite | Self::TornWrite)
    }

    fn concerns(self, op: &Op) -> bool {
        match self {
            Self::Die | Self::Vanish | Self::Hang | Self::Slow => true,
            Self::ReadError | Self::Flip => matches!(op, Op::Read { .. }),
            Self::FlushError => matches!(op, Op::Flush),
            Self::WriteError | Self::LostWrite | Self::MisdirectedWrite | Self::TornWrite | Self::HostFull => {
                matches!(op, Op::Write { .. })
            }
        }
    }
}

impl fmt::Display for FaultKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A name that is not a [`FaultKind`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` is not a disk fault; choose from {all}", all = FaultKind::ALL.map(FaultKind::name).join(", "))]
pub struct UnknownFault(String);

impl FromStr for FaultKind {
    type Err = UnknownFault;

    /// Ignores case, and takes `_` for `-`.
    fn from_str(text: &str) -> Result<Self, UnknownFault> {
        let name = text.trim().to_ascii_lowercase().replace('_', "-");
        Self::ALL.into_iter().find(|kind| kind.name() == name).ok_or_else(|| UnknownFault(text.to_owned()))
    }
}

/// A fault on one disk. It ends with its count or its duration, whichever runs out first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub kind: FaultKind,
    /// The chance that it strikes an operation, from 0 to 1.
    pub rate: f64,
    /// Strike only reads and writes that touch these bytes.
    pub range: Option<Range<u64>>,
    /// How many times it strikes.
    pub count: Option<u64>,
    pub duration: Option<Duration>,
    /// For [`FaultKind::Slow`].
    pub delay: Duration,
}

impl Fault {
    /// A silent fault strikes once; any other strikes everything until it is healed.
    pub fn new(kind: FaultKind) -> Self {
        let count = kind.is_silent().then_some(1);
        Self { kind, rate: 1.0, range: None, count, duration: None, delay: Duration::from_millis(100) }
    }

    pub(super) fn concerns(&self, op: &Op) -> bool {
        let touches = |range: &Range<u64>| span(op).is_some_and(|op| op.start < range.end && range.start < op.end);
        self.kind.concerns(op) && self.range.as_ref().is_none_or(touches)
    }
}

/// The bytes that a read or write covers.
pub(super) fn span(op: &Op) -> Option<Range<u64>> {
    match op {
        Op::Read { offset, length, .. } => Some(*offset..offset + *length as u64),
        Op::Write { offset, buffers, .. } => {
            Some(*offset..offset + buffers.iter().map(|buffer| buffer.len() as u64).sum::<u64>())
        }
        Op::Flush => None,
    }
}
