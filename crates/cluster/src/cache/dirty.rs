//! Writes that no checkpoint has, as runs that do not overlap: the latest write to a block wins.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use holdfast_format::{Lsn, Piece, Record, ViewId};

#[derive(Default)]
pub(super) struct Dirty(BTreeMap<(ViewId, u64), (Lsn, Piece)>);

impl Dirty {
    pub fn apply(&mut self, record: &Record) {
        record.pieces.iter().for_each(|piece| self.insert(record.view, record.lsn, piece));
    }

    fn insert(&mut self, view: ViewId, written: Lsn, piece: &Piece) {
        let (start, end) = (piece.block, piece.end());
        while let Some((&key, _)) =
            self.0.range(..(view, end)).next_back().filter(|(key, old)| key.0 == view && old.1.end() > start)
        {
            let Some((lsn, old)) = self.0.remove(&key) else { break };
            if old.end() > end {
                self.0.insert((view, end), (lsn, old.clip(end, old.end())));
            }
            if old.block < start {
                self.0.insert(key, (lsn, old.clip(old.block, start)));
            }
        }
        self.0.insert((view, start), (written, piece.clone()));
    }

    /// The runs within a range, from the last to the first.
    pub fn within(&self, view: ViewId, blocks: &Range<u64>) -> impl Iterator<Item = Piece> {
        let before_end = self.0.range(..(view, blocks.end)).rev();
        let within = before_end.take_while(move |(key, (_, piece))| key.0 == view && piece.end() > blocks.start);
        within.map(|(_, (_, piece))| piece.clip(blocks.start, blocks.end))
    }

    /// Removes the runs of writes up to `lsn`, and yields them in order of place.
    pub fn take_through(&mut self, lsn: Lsn) -> impl Iterator<Item = (ViewId, Lsn, Piece)> {
        self.0.extract_if(.., move |_, run| run.0 <= lsn).map(|((view, _), (lsn, piece))| (view, lsn, piece))
    }
}

/// What the writes come to, as pieces in order of place. Only those that overlap need laying over one another.
pub(super) fn flatten(records: &[Arc<Record>]) -> Vec<(ViewId, Piece)> {
    let written: Vec<_> = records.iter().flat_map(|it| it.pieces.iter().map(|piece| (it.view, piece))).collect();
    let mut order: Vec<_> =
        written.iter().enumerate().map(|(index, &(view, piece))| (view, piece.block, piece.end(), index)).collect();
    order.sort_unstable_by_key(|&(view, start, ..)| (view, start));
    let (mut pieces, mut rest) = (Vec::with_capacity(order.len()), &mut order[..]);
    while let Some(&(view, _, mut reach, first)) = rest.first() {
        let overlaps = |&&(other, start, end, _): &&(ViewId, u64, u64, usize)| {
            let overlaps = other == view && start < reach;
            reach = reach.max(end);
            overlaps
        };
        let count = 1 + rest[1..].iter().take_while(overlaps).count();
        let heap;
        (heap, rest) = rest.split_at_mut(count);
        if count == 1 {
            pieces.push((view, written[first].1.clone()));
            continue;
        }
        heap.sort_unstable_by_key(|&(.., index)| index);
        let mut laid = Dirty::default();
        heap.iter().for_each(|&(.., index)| laid.insert(view, Lsn(0), written[index].1));
        pieces.extend(laid.0.into_values().map(|(_, piece)| (view, piece)));
    }
    pieces
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn flattening_comes_to_the_same_as_applying_in_order() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for _ in 0..500 {
            let record = |lsn| {
                let piece = |index| {
                    let count = rng.random_range(1..6);
                    let data = rng.random_bool(0.7).then(|| vec![2 * lsn as u8 + index; count * 4096].into());
                    Piece::new(rng.random_range(0..60), count as u64, data)
                };
                let pieces = (0..2).map(piece).collect();
                Arc::new(Record { lsn: Lsn(lsn), view: ViewId(rng.random_range(1..3)), pieces })
            };
            let (records, mut dirty): (Vec<_>, _) = ((1..12).map(record).collect(), Dirty::default());
            records.iter().for_each(|record| dirty.apply(record));
            assert!(dirty.take_through(Lsn(12)).map(|(view, _, piece)| (view, piece)).eq(flatten(&records)));
        }
    }

    #[test]
    fn a_later_write_splits_and_replaces_earlier_ones() {
        let mut dirty = Dirty::default();
        for (lsn, block, count) in [(1, 0, 10), (2, 12, 2), (3, 4, 2), (4, 9, 4)] {
            dirty.apply(&Record { lsn: Lsn(lsn), view: ViewId(1), pieces: [Piece::new(block, count, None)].into() });
        }
        let runs: Vec<_> = dirty.within(ViewId(1), &(5..20)).map(|piece| piece.block..piece.end()).collect();
        assert_eq!(runs, [13..14, 9..13, 6..9, 5..6]);
        let oldest: Vec<_> = dirty.take_through(Lsn(1)).map(|(_, _, piece)| piece.block..piece.end()).collect();
        assert_eq!(oldest, [0..4, 6..9]);
        assert_eq!(dirty.within(ViewId(2), &(0..20)).count(), 0);
    }
}
