//! Checks some rows of a segment band by band, by their summaries alone and without the map.

use bytes::Bytes;
use holdfast_format::{Address, BAND_BLOCKS, BLOCK, Owner, Pointer, Segment, SegmentId, Summary, ZEROS};
use holdfast_raid::{Shape, parity};
use smallvec::SmallVec;

use super::{Proof, solve_cell};

type Row = SmallVec<[Option<Bytes>; 8]>;

/// A cell that was read and does not hold what it should.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct WrongCell {
    pub column: usize,
    pub row: u32,
    pub right: Bytes,
}

/// Rows of a segment as they were read, and as they should be. It holds no guess: it ends at a row that is not solved.
#[derive(Debug)]
pub struct Window {
    top: u32,
    /// `found[column][row - top]`, with `None` for a cell that could not be read.
    found: Vec<Vec<Option<Bytes>>>,
    /// The row after the last that has been solved.
    pub end: u32,
    /// What the rows from the top to `end` should hold: `right[column][row - top]`.
    pub right: Vec<Vec<Bytes>>,
    /// Row `end` cannot be solved.
    pub is_unsolved: bool,
}

/// The summary in `block`, if it belongs at this row of the segment and its band lies within the segment.
pub fn fitting_summary(segment: &Segment, row: u32, block: &[u8]) -> Option<Summary> {
    let (summary, data) = (Summary::decode(block, segment.nonce, row).ok()?, Shape::of(segment).data);
    let cells = usize::from(summary.rows) * data;
    (row + u32::from(summary.rows) <= segment.rows && summary.blocks.len() < cells && cells <= BAND_BLOCKS)
        .then_some(summary)
}

/// The blocks of the band at row `top`.
pub fn band_blocks(id: SegmentId, shape: Shape, top: u32, summary: &Summary) -> impl Iterator<Item = (Owner, Pointer)> {
    let rows = usize::from(summary.rows);
    summary.blocks.iter().zip(1..).map(move |(&(owner, checksum), index)| {
        let address = Address::new(id, shape.column(top, index / rows), top + (index % rows) as u32);
        (owner, Pointer { address, checksum })
    })
}

impl Window {
    /// Takes the same rows of every column. A band must start at `top`.
    pub fn new(top: u32, found: Vec<Vec<Option<Bytes>>>) -> Self {
        Self { top, end: top, right: vec![Vec::new(); found.len()], found, is_unsolved: false }
    }

    /// Solves the next band, and says whether there may be another.
    pub fn solve_band(&mut self, segment: &Segment) -> bool {
        let (shape, first, limit) = (Shape::of(segment), self.end, self.top + self.found[0].len() as u32);
        if first == limit || self.is_unsolved {
            return false;
        }
        let (proof, cells) = (Proof::Summary { nonce: segment.nonce, row: first }, self.cells(shape));
        let block = cells[0].clone().filter(|block| proof.holds(block)).or_else(|| solve(shape, &cells, 0, proof));
        let Some(summary) = block.and_then(|block| fitting_summary(segment, first, &block)) else {
            self.is_unsolved = true;
            return false;
        };
        if first + u32::from(summary.rows) > limit {
            return false;
        }
        // Cells are numbered down the columns. The first is the summary, and those that it does not list are zeros.
        let rows = usize::from(summary.rows);
        self.is_unsolved = !(0..rows).all(|offset| {
            self.solve_row(shape, |cell| match (cell * rows + offset).checked_sub(1) {
                None => Some(proof),
                Some(index) => summary.blocks.get(index).map(|&(_, sum)| Proof::Sum(sum)),
            })
        });
        !self.is_unsolved
    }

    /// The cells of the solved rows that differ from what was read.
    pub fn wrong_cells(&self) -> Vec<WrongCell> {
        let mut wrong = Vec::new();
        for (column, (right, found)) in self.right.iter().zip(&self.found).enumerate() {
            for ((row, right), found) in (self.top..).zip(right).zip(found) {
                if found.as_ref().is_some_and(|found| found.as_ptr() != right.as_ptr() && found != right) {
                    wrong.push(WrongCell { column, row, right: right.clone() });
                }
            }
        }
        wrong
    }

    /// These solved rows, to be compared with what another reading of them found.
    pub fn against(self, other: Self) -> Self {
        Self { found: other.found, ..self }
    }

    /// The cells of row `end`, data first.
    fn cells(&self, shape: Shape) -> Row {
        let at = (self.end - self.top) as usize;
        (0..shape.width()).map(|cell| self.found[shape.column(self.end, cell)][at].clone()).collect()
    }

    /// `proof_of` gives `None` for a data cell that is padding. Says whether row `end` was solved.
    fn solve_row(&mut self, shape: Shape, proof_of: impl Fn(usize) -> Option<Proof>) -> bool {
        let mut cells = self.cells(shape);
        for (cell, block) in cells.iter_mut().enumerate().take(shape.data) {
            match proof_of(cell) {
                Some(proof) => _ = block.take_if(|block| !proof.holds(block)),
                None => *block = Some(Bytes::from_static(&ZEROS)),
            }
        }
        for cell in 0..shape.data {
            if let (None, Some(proof)) = (&cells[cell], proof_of(cell)) {
                cells[cell] = solve(shape, &cells, cell, proof);
            }
        }
        let Some(data) = cells.into_iter().take(shape.data).collect::<Option<SmallVec<[Bytes; 8]>>>() else {
            return false;
        };
        let mut parities = vec![vec![0; BLOCK]; shape.parity];
        parity::encode(
            &data.iter().map(|block| &block[..]).collect::<SmallVec<[_; 8]>>(),
            &mut parities.iter_mut().map(|out| &mut out[..]).collect::<SmallVec<[_; 3]>>(),
        );
        for (cell, block) in data.into_iter().chain(parities.into_iter().map(Bytes::from)).enumerate() {
            self.right[shape.column(self.end, cell)].push(block);
        }
        self.end += 1;
        true
    }
}

fn solve(shape: Shape, cells: &[Option<Bytes>], want: usize, proof: Proof) -> Option<Bytes> {
    let cells: SmallVec<[Option<&[u8]>; 8]> = cells.iter().map(Option::as_deref).collect();
    solve_cell(shape, &cells, want, proof).map(Bytes::from)
}

#[cfg(test)]
mod tests {
    use holdfast_format::{Column, ColumnState, MemberId, SegmentClass, Slab, checksum};
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    const ROWS: usize = 3;

    /// A segment of one full band, and its columns.
    fn band(data: usize, parity: usize, rng: &mut ChaCha8Rng) -> (Segment, Vec<Vec<Bytes>>) {
        let column = Column { member: MemberId(0), slab: Slab(0), state: ColumnState::Good };
        let segment = Segment {
            id: SegmentId(0),
            nonce: rng.random(),
            parity: parity as u8,
            rotation: None,
            class: SegmentClass::Data,
            born: holdfast_format::Lsn(0),
            slabs: 1,
            columns: vec![column; data + parity],
            shadow: None,
            rows: ROWS as u32,
            live: 1,
            damaged: false,
        };
        let mut blocks: Vec<Vec<u8>> = (1..ROWS * data).map(|_| rng.random::<[u8; 32]>().repeat(128)).collect();
        let sums = blocks.iter().map(|block| (Owner::Blob, checksum(block))).collect();
        blocks.insert(0, Summary { rows: ROWS as u16, blocks: sums }.encode(segment.nonce, 0));
        let mut columns: Vec<Vec<Bytes>> = vec![Vec::new(); data + parity];
        for row in 0..ROWS {
            let cells: Vec<&[u8]> = (0..data).map(|cell| &blocks[cell * ROWS + row][..]).collect();
            let mut parities = vec![vec![0; BLOCK]; parity];
            parity::encode(&cells, &mut parities.iter_mut().map(|out| &mut out[..]).collect::<Vec<_>>());
            for (column, cell) in columns.iter_mut().zip(cells.into_iter().chain(parities.iter().map(|it| &it[..]))) {
                column.push(Bytes::copy_from_slice(cell));
            }
        }
        (segment, columns)
    }

    #[test]
    fn rows_within_the_redundancy_are_solved_and_no_other_row_is_guessed() {
        let (mut rng, mut unsolved) = (ChaCha8Rng::seed_from_u64(1), 0);
        for (data, parity) in [(1, 0), (1, 1), (1, 2), (3, 1), (4, 2)].repeat(60) {
            let (segment, columns) = band(data, parity, &mut rng);
            let mut found: Vec<Vec<_>> = columns.iter().map(|it| it.iter().cloned().map(Some).collect()).collect();
            let (row, faults) = (rng.random_range(0..ROWS), rng.random_range(0..=parity + 1));
            let mut garbled = 0;
            for column in rand::seq::index::sample(&mut rng, data + parity, faults) {
                let is_garbled = rng.random_bool(0.5);
                found[column][row] = is_garbled.then(|| rng.random::<[u8; 32]>().repeat(128).into());
                garbled += usize::from(is_garbled);
            }
            let mut window = Window::new(0, found);
            while window.solve_band(&segment) {}

            assert_eq!(window.is_unsolved, faults > parity, "{data}+{parity} with {faults} faults");
            assert_eq!(window.end as usize, if window.is_unsolved { row } else { ROWS });
            assert!(window.right.iter().zip(&columns).all(|(right, stored)| *right == stored[..window.end as usize]));
            assert_eq!(window.wrong_cells().len(), if window.is_unsolved { 0 } else { garbled });
            unsolved += usize::from(window.is_unsolved);
        }
        assert!(unsolved > 50, "{unsolved}");
    }
}
