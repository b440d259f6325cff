//! One entry of the ledger: what a fault may have done to one disk.

use holdfast_device::sim::{FaultId, Faults};
use tokio::time::Instant;

use crate::scenario::Region;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The disk is absent or refuses writes for a while, and keeps what was flushed to it.
    Away,
    /// Reads fail, and the stored bytes are intact.
    Unreadable,
    /// Operations hang, or are slow enough to time out.
    Slow,
    /// Its host has no space, which stops the whole pool's writes for a while.
    Full,
    /// Its actor is to die.
    Killed,
    /// Some of what it holds may be wrong.
    Damaged(Reach),
    Dead,
}

impl Kind {
    /// Whether stored bytes are gone for good.
    pub fn destroys(self) -> bool {
        matches!(self, Self::Damaged(_) | Self::Dead)
    }

    /// Whether single blocks can fail on a disk that is present. The pool cannot tell if that will pass.
    pub fn hides_blocks(self) -> bool {
        matches!(self, Self::Unreadable | Self::Slow | Self::Damaged(_))
    }
}

/// What damage may have hit, apart from data and the map.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reach {
    /// A root or the log.
    pub records: bool,
    pub labels: bool,
}

impl Reach {
    pub fn of(region: Region) -> Self {
        Self {
            records: matches!(region, Region::Roots | Region::Log | Region::All),
            labels: matches!(region, Region::Labels | Region::All),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Harm {
    pub disk: String,
    pub kind: Kind,
    pub fault: Option<FaultId>,
    /// It ends only once it has struck: until then the pool cannot know of it.
    pub must_strike: bool,
    pub began: Instant,
}

impl Harm {
    /// A harm that begins now.
    pub fn new(disk: &str, kind: Kind, fault: Option<FaultId>) -> Self {
        Self { disk: disk.to_owned(), kind, fault, must_strike: false, began: Instant::now() }
    }

    /// Whether it can cost a cell of a row that lacks another cell because of a fault that begins now. That fault may
    /// take away the writes that have been made since `at_risk_since`.
    pub(super) fn can_still_destroy(&self, faults: &Faults, at_risk_since: Option<Instant>) -> bool {
        let struck_at = match (self.kind, self.fault) {
            (Kind::Damaged(_), Some(id)) if faults.in_force(id) => return true,
            (Kind::Damaged(_), Some(id)) => faults.last_fired(id),
            (Kind::Damaged(_) | Kind::Dead, _) => Some(self.began),
            _ => None,
        };
        let Some(struck_at) = struck_at else { return false };
        // A disk without labels works until it is next opened. Then it is lost with all that was written meanwhile.
        let may_lose_the_disk = matches!(self.kind, Kind::Damaged(reach) if reach.labels);
        may_lose_the_disk || at_risk_since.is_some_and(|since| since <= struck_at)
    }
}
