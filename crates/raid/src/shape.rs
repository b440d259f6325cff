//! Which column of a segment holds what in each row.

use holdfast_format::{BAND_BLOCKS, Segment};

/// Rows between moves of the parity.
pub const STRIPE_ROWS: u32 = 64;

/// A segment's geometry. A row's *cells* are its data blocks in order, then its parity blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    pub data: usize,
    pub parity: usize,
    rotation: Option<usize>,
}

impl Shape {
    pub fn of(segment: &Segment) -> Self {
        let parity = usize::from(segment.parity);
        Self { data: segment.columns.len() - parity, parity, rotation: segment.rotation.map(usize::from) }
    }

    pub fn width(self) -> usize {
        self.data + self.parity
    }

    /// The column that holds a cell. Rotation is right-asymmetric: stripe `s` has its first parity in column
    /// `s mod width`, any second in the next, and the data in the other columns in order.
    pub fn column(self, row: u32, cell: usize) -> usize {
        let Some(rotation) = self.rotation else { return cell };
        let first = (rotation + (row / STRIPE_ROWS) as usize) % self.width();
        if cell >= self.data {
            return (first + cell - self.data) % self.width();
        }
        let column = cell + (first + self.parity).saturating_sub(self.width());
        if column < first { column } else { column + self.parity }
    }

    /// The inverse of [`Self::column`].
    pub fn cell(self, row: u32, column: usize) -> Option<usize> {
        (0..self.width()).find(|&cell| self.column(row, cell) == column)
    }

    /// The height of the tallest band that can start at `row`. A band lies in one stripe and has one summary.
    pub fn band_rows(self, row: u32, column_rows: u32) -> u32 {
        let stripe_end = if self.rotation.is_some() { (row / STRIPE_ROWS + 1) * STRIPE_ROWS } else { column_rows };
        let room = stripe_end.min(column_rows) - row;
        let tallest = (BAND_BLOCKS / self.data) as u32;
        room.div_ceil(room.div_ceil(tallest).max(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn columns(shape: Shape, stripe: u32) -> Vec<usize> {
        (0..shape.width()).map(|cell| shape.column(stripe * STRIPE_ROWS, cell)).collect()
    }

    #[test]
    fn raid5_is_right_asymmetric() {
        let shape = Shape { data: 3, parity: 1, rotation: Some(0) };
        let stripes: Vec<_> = (0..5).map(|stripe| columns(shape, stripe)).collect();
        assert_eq!(stripes, [[1, 2, 3, 0], [0, 2, 3, 1], [0, 1, 3, 2], [0, 1, 2, 3], [1, 2, 3, 0]]);
    }

    #[test]
    fn raid6_parity_wraps_around() {
        let shape = Shape { data: 2, parity: 2, rotation: Some(2) };
        let stripes: Vec<_> = (0..4).map(|stripe| columns(shape, stripe)).collect();
        assert_eq!(stripes, [[0, 1, 2, 3], [1, 2, 3, 0], [2, 3, 0, 1], [0, 3, 1, 2]]);
    }

    #[test]
    fn bands_tile_a_slab_at_every_width() {
        for (data, rotation) in (1..64).flat_map(|data| [(data, None), (data, Some(1))]) {
            let shape = Shape { data, parity: 1, rotation };
            let mut row = 0;
            while row < 1024 {
                let rows = shape.band_rows(row, 1024);
                assert!(rows > 0 && rows as usize * data <= BAND_BLOCKS);
                assert_eq!(shape.column(row, 0), shape.column(row + rows - 1, 0));
                row += rows;
            }
            assert_eq!(row, 1024);
        }
    }
}
