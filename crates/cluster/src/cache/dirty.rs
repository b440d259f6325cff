//! Writes that no checkpoint has, as runs that do not overlap: the latest write to a block wins.

use std::collections::BTreeMap;
use std::ops::Range;

use holdfast_format::{Lsn, Piece, Record, ViewId};

#[derive(Default)]
pub(super) struct Dirty(BTreeMap<(ViewId, u64), (Lsn, Piece)>);

impl Dirty {
    pub fn apply(&mut self, record: &Record) {
        for piece in &record.pieces {
            let (view, start, end) = (record.view, piece.block, piece.end());
            while let Some((&key, _)) =
                self.0.range((view, 0)..(view, end)).next_back().filter(|(_, old)| old.1.end() > start)
            {
                let Some((lsn, old)) = self.0.remove(&key) else { break };
                if old.end() > end {
                    self.0.insert((view, end), (lsn, old.clip(end, old.end())));
                }
                if old.block < start {
                    self.0.insert(key, (lsn, old.clip(old.block, start)));
                }
            }
            self.0.insert((view, start), (record.lsn, piece.clone()));
        }
    }

    /// The runs within a range, from the last to the first.
    pub fn within(&self, view: ViewId, blocks: &Range<u64>) -> impl Iterator<Item = Piece> {
        let before_end = self.0.range((view, 0)..(view, blocks.end)).rev().map(|(_, (_, piece))| piece);
        before_end.take_while(|piece| piece.end() > blocks.start).map(|piece| piece.clip(blocks.start, blocks.end))
    }

    /// Removes the runs of writes up to `lsn`, and yields them in order of place.
    pub fn take_through(&mut self, lsn: Lsn) -> impl Iterator<Item = (ViewId, Lsn, Piece)> {
        self.0.extract_if(.., move |_, run| run.0 <= lsn).map(|((view, _), (lsn, piece))| (view, lsn, piece))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_write_splits_and_replaces_earlier_ones() {
        let mut dirty = Dirty::default();
        for (lsn, block, count) in [(1, 0, 10), (2, 12, 2), (3, 4, 2), (4, 9, 4)] {
            dirty.apply(&Record { lsn: Lsn(lsn), view: ViewId(1), pieces: vec![Piece { block, count, data: None }] });
        }
        let runs: Vec<_> = dirty.within(ViewId(1), &(5..20)).map(|piece| piece.block..piece.end()).collect();
        assert_eq!(runs, [13..14, 9..13, 6..9, 5..6]);
        let oldest: Vec<_> = dirty.take_through(Lsn(1)).map(|(_, _, piece)| piece.block..piece.end()).collect();
        assert_eq!(oldest, [0..4, 6..9]);
        assert_eq!(dirty.within(ViewId(2), &(0..20)).count(), 0);
    }
}
