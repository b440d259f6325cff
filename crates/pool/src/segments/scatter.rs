//! What it costs hard disks to read some blocks where they lie, beside what it would cost if they lay together.

use holdfast_format::Address;
use holdfast_raid::Shape;

use super::Segments;

/// An arm passes over about so many rows in the time of one seek.
const SEEK_ROWS: u32 = 400;

/// Whether writing the blocks again, side by side, would cut the time to read them by a fifth and by two seeks at least.
/// A new segment has `column_rows`, and each may cost a seek.
pub fn is_scattered(segments: &Segments, column_rows: u64, mut addresses: Vec<Address>) -> bool {
    // The arms move together, so only rows count and not columns.
    addresses.sort_unstable_by_key(|address| (address.segment(), address.row()));
    let (mut present, mut best) = (0, 0);
    for sweep in addresses.chunk_by(|a, b| a.segment() == b.segment() && b.row() - a.row() < SEEK_ROWS) {
        let width = segments.get(sweep[0].segment()).map_or(1, |segment| Shape::of(segment).data);
        present += SEEK_ROWS + sweep[sweep.len() - 1].row() - sweep[0].row() + 1;
        best += sweep.len().div_ceil(width) as u32;
    }
    best += SEEK_ROWS * u64::from(best).div_ceil(column_rows) as u32;
    present > best + (best / 4).max(2 * SEEK_ROWS)
}

#[cfg(test)]
mod tests {
    use holdfast_format::SegmentId;

    use super::*;

    #[test]
    fn only_blocks_that_cost_many_seeks_or_rows_are_scattered() {
        let judge = |rows: &mut dyn Iterator<Item = u32>| {
            is_scattered(&Segments::default(), 1 << 16, rows.map(|row| Address::new(SegmentId(0), 0, row)).collect())
        };
        assert!(!judge(&mut (0..8000)));
        assert!(!judge(&mut (0..8000).rev()), "one read-ahead sorts them");
        assert!(!judge(&mut (0..4000).chain(90_000..94_000)));
        assert!(judge(&mut (0..8000).map(|row| row * 2)));
        assert!(judge(&mut (0..8).map(|row| row * 1000)));
        assert!(!judge(&mut (0..0)));
        let in_short_segments = (0..8000).map(|block| Address::new(SegmentId(block / 500), 0, block % 500));
        assert!(!is_scattered(&Segments::default(), 500, in_short_segments.collect()));
    }
}
