//! One state for each column, segment and disk, and what each finding changes in it.

mod disk;
mod segment;
mod speed;

pub use disk::DiskHealth;
use holdfast_format::ColumnState;
pub use segment::{Finding, Rows, SegmentHealth};
pub use speed::{Access, Answer, Speed};

/// The state of a column after a fault. No fault makes a column better: only a repair that solves every row does.
pub fn worsen(known: ColumnState, found: ColumnState) -> ColumnState {
    match (known, found) {
        (ColumnState::Good, state) | (state, ColumnState::Good) => state,
        _ if known == found => known,
        // It has both missed writes and a slab that fails.
        _ => ColumnState::Unwritable,
    }
}

/// Whether a column in this state has received every write to its segment.
pub fn is_complete(state: ColumnState) -> bool {
    matches!(state, ColumnState::Good | ColumnState::Unreadable)
}

#[cfg(test)]
mod tests {
    use ColumnState::*;

    use super::*;

    #[test]
    fn no_fault_turns_a_column_that_missed_writes_into_redundancy() {
        let states = [Good, Stale, Unreadable, Unwritable];
        for (known, found) in states.into_iter().flat_map(|known| states.map(|found| (known, found))) {
            assert_eq!(is_complete(worsen(known, found)), is_complete(known) && is_complete(found));
            assert_eq!(worsen(known, found), worsen(found, known));
        }
    }
}
