//! The health of one segment.
//!
//! A segment with a row that cannot be solved goes round a loop until it is whole or empty. The repair worker checks
//! it. If the row is still unsolved, the cleaner moves out the blocks that can be read. If some are left, the segment
//! is pinned as it is until the next retry. No state in the loop gives anything up.

/// A segment whose repair has failed this often in a row waits for the next retry.
const REPAIR_ATTEMPTS: u8 = 3;

/// What is known of a segment's rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Rows {
    /// No row has failed to be solved.
    #[default]
    Intact,
    /// A row has failed, and the repair worker has yet to check whether it still does.
    Suspect,
    /// The check has failed too, so the readable blocks are to be moved out.
    Unsolved,
}

/// Something that has been found out about a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    /// A read could not solve a row.
    ReadFailed,
    /// The repair worker solved every row, and wrote what it was to write.
    Repaired,
    /// The repair worker could not solve a row.
    RowUnsolved,
    /// The repair worker was stopped by a failed write, or by a disk that came or went.
    RepairFailed,
    /// The cleaner had to leave live blocks behind.
    BlocksLeft,
    /// A member may lack some of its rows although nothing says so.
    Unverified,
    /// Time has passed or a disk has returned, so what failed may now work.
    Retry,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct SegmentHealth {
    rows: Rows,
    failed_repairs: u8,
    is_pinned: bool,
    is_unverified: bool,
}

impl SegmentHealth {
    /// The health of a segment at an opening, from the manifest's flag.
    pub fn stored(is_damaged: bool) -> Self {
        Self { rows: if is_damaged { Rows::Suspect } else { Rows::Intact }, ..Self::default() }
    }

    pub fn after(self, finding: Finding) -> Self {
        match finding {
            Finding::ReadFailed if self.rows == Rows::Intact => Self { rows: Rows::Suspect, ..self },
            Finding::ReadFailed => self,
            Finding::Repaired if self.rows == Rows::Intact => Self { failed_repairs: 0, is_unverified: false, ..self },
            Finding::Repaired => Self::default(),
            Finding::RowUnsolved => Self { rows: Rows::Unsolved, ..Self::default() },
            Finding::RepairFailed => Self { failed_repairs: (self.failed_repairs + 1).min(REPAIR_ATTEMPTS), ..self },
            Finding::BlocksLeft => Self { is_pinned: true, ..self },
            Finding::Unverified => Self { is_unverified: true, ..self },
            Finding::Retry => Self { is_unverified: self.is_unverified, ..Self::stored(self.is_damaged()) },
        }
    }

    pub fn rows(self) -> Rows {
        self.rows
    }

    /// Whether the repair worker is to go through it even if it has nothing to fix.
    pub fn needs_check(self) -> bool {
        self.rows == Rows::Suspect || self.is_unverified
    }

    pub fn is_unverified(self) -> bool {
        self.is_unverified
    }

    pub fn is_damaged(self) -> bool {
        self.rows != Rows::Intact
    }

    /// Whether the cleaner leaves it alone until the next retry.
    pub fn is_pinned(self) -> bool {
        self.is_pinned
    }

    /// Whether the repair worker leaves it alone until the next retry, because its writes keep failing.
    pub fn has_failed_repairs(self) -> bool {
        self.failed_repairs == REPAIR_ATTEMPTS
    }

    pub fn may_be_repaired(self) -> bool {
        self.rows != Rows::Unsolved && !self.has_failed_repairs()
    }

    /// Whether the cleaner is to move out what can be read, now that the repair worker can do no more.
    pub fn is_due_for_evacuation(self) -> bool {
        self.is_damaged() && !self.may_be_repaired() && !self.is_pinned
    }

    /// Whether a retry would have something to try.
    pub fn is_waiting(self) -> bool {
        self.is_pinned || self.has_failed_repairs()
    }
}

#[cfg(test)]
mod tests {
    use Finding::*;

    use super::*;

    const FINDINGS: [Finding; 6] = [ReadFailed, Repaired, RowUnsolved, RepairFailed, BlocksLeft, Retry];

    fn reachable() -> Vec<SegmentHealth> {
        let mut states = vec![SegmentHealth::default()];
        let mut next = 0;
        while let Some(&state) = states.get(next) {
            for after in FINDINGS.map(|finding| state.after(finding)) {
                if !states.contains(&after) {
                    states.push(after);
                }
            }
            next += 1;
        }
        states
    }

    #[test]
    fn only_a_repair_that_solves_every_row_clears_damage() {
        for state in reachable().into_iter().filter(|state| state.is_damaged()) {
            for finding in FINDINGS {
                assert_eq!(state.after(finding).is_damaged(), finding != Repaired, "{state:?} after {finding:?}");
            }
        }
    }

    #[test]
    fn a_damaged_segment_is_always_being_worked_on_or_due_for_a_retry() {
        for state in reachable().into_iter().filter(|state| state.is_damaged()) {
            assert!(state.may_be_repaired() || state.is_due_for_evacuation() || state.is_waiting(), "{state:?}");
            assert!(state.after(Retry).may_be_repaired() && !state.after(Retry).is_waiting(), "{state:?}");
        }
    }
}
