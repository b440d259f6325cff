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
    /// The host has no free space. Writes succeed where the disk has space already, or once it has given some back.
    HostFills,
    /// The disk is asleep, and sleeps again whenever it has been idle for [`Fault::delay`]. It takes that long to wake.
    Sleep,
}

impl FaultKind {
    pub const ALL: [Self; 14] = [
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
        Self::HostFills,
        Self::Sleep,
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
            Self::HostFills => "host-fills",
            Self::Sleep => "sleep",
        }
    }

    /// Whether it leaves wrong bytes behind without reporting an error.
    pub fn is_silent(self) -> bool {
        matches!(self, Self::Flip | Self::LostWrite | Self::MisdirectedWrite | Self::TornWrite)
    }

    /// Whether it is a state of the disk, with no rate, count or range.
    pub fn is_of_whole_disk(self) -> bool {
        matches!(self, Self::Die | Self::Vanish | Self::HostFills | Self::Sleep)
    }

    fn concerns(self, op: &Op) -> bool {
        match self {
            Self::Die | Self::Vanish | Self::Hang | Self::Slow | Self::Sleep => true,
            Self::ReadError | Self::Flip => matches!(op, Op::Read { .. }),
            Self::FlushError => matches!(op, Op::Flush),
            Self::HostFull => matches!(op, Op::Write { .. } | Op::Allocate { .. }),
            Self::HostFills => !matches!(op, Op::Read { .. } | Op::Flush),
            Self::WriteError | Self::LostWrite | Self::MisdirectedWrite | Self::TornWrite => {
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
    /// For [`FaultKind::Slow`] and [`FaultKind::Sleep`].
    pub delay: Duration,
}

impl Fault {
    /// A silent fault strikes once; any other strikes everything until it is healed.
    pub fn new(kind: FaultKind) -> Self {
        let count = kind.is_silent().then_some(1);
        let delay = if kind == FaultKind::Sleep { Duration::from_secs(8) } else { Duration::from_millis(100) };
        Self { kind, rate: 1.0, range: None, count, duration: None, delay }
    }

    pub(super) fn concerns(&self, op: &Op) -> bool {
        let touches = |range: &Range<u64>| op.span().is_some_and(|op| op.start < range.end && range.start < op.end);
        self.kind.concerns(op) && self.range.as_ref().is_none_or(touches)
    }
}
