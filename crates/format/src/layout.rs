//! The five layouts.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How new data is protected.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    Linear,
    Mirror { copies: u8 },
    Raid4,
    Raid5,
    Raid6,
}

impl Layout {
    /// How many disks may be lost.
    pub fn redundancy(self) -> usize {
        match self {
            Self::Linear => 0,
            Self::Mirror { copies } => usize::from(copies).saturating_sub(1),
            Self::Raid4 | Self::Raid5 => 1,
            Self::Raid6 => 2,
        }
    }

    /// The copies of a log record, or of a record on fast disks. Even a layout with no redundancy has two, since the
    /// loss of the last record could not be noticed.
    pub fn record_copies(self) -> usize {
        (self.redundancy() + 1).max(2)
    }

    /// The fewest disks, spares aside, that a pool of this layout has.
    pub fn min_disks(self) -> usize {
        match self {
            Self::Linear | Self::Mirror { .. } => self.redundancy() + 1,
            Self::Raid4 | Self::Raid5 | Self::Raid6 => self.redundancy() + 2,
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Linear => "linear",
            Self::Mirror { .. } => "mirror",
            Self::Raid4 => "raid4",
            Self::Raid5 => "raid5",
            Self::Raid6 => "raid6",
        })
    }
}
