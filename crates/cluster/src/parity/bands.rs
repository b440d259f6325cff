//! Walks a segment band by band, by its summaries alone: for the cleaner, for repair and for the audit.

use bytes::Bytes;
use holdfast_format::{Address, BAND_BLOCKS, BLOCK, Segment, Summary, ZEROS};
use holdfast_raid::{Shape, parity};
use smallvec::SmallVec;

use super::read::{Cell, Proof, Sources, WINDOW_BLOCKS};
use super::write::band_blocks;
use super::{Owners, Parity, ReadFault, Victim};
use crate::disk::DiskError;

/// Some rows of a segment as they should be, and how the disks differ from that.
pub(super) struct Window {
    /// The row after its last.
    pub end: u32,
    /// What was read: `found[column][row]`, from its first row and perhaps past its last.
    pub found: Vec<Vec<Cell>>,
    /// What should be there, or the best guess in a row that could not be solved.
    pub right: Vec<Vec<Bytes>>,
    /// Blocks that were read and are wrong: `(column, row, right bytes)`.
    pub wrong: Vec<(usize, u32, Bytes)>,
    pub unsolved_rows: u32,
    /// The columns that gave an I/O error in such a row, one bit each.
    pub failing_columns: u64,
}

/// What a data cell is known to hold.
#[derive(Clone, Copy)]
enum Expected {
    Proven(Proof),
    Padding,
    /// The band's summary is lost.
    Unknown,
}

impl Parity {
    /// Lists a segment's blocks from `row` on, live or not, up to about one window of them.
    pub(super) async fn owners(&self, Victim { id, nonce, .. }: Victim, mut row: u32) -> Result<Owners, ReadFault> {
        let mut owners = Vec::new();
        let Some(segment) = self.state().segments.get(&id).filter(|it| it.nonce == nonce).cloned() else {
            return Ok((owners, None));
        };
        let shape = Shape::of(&segment);
        while row < segment.rows && owners.len() < WINDOW_BLOCKS {
            let want = (Address::new(id, shape.column(row, 0), row), Proof::Summary { nonce, row });
            let block = self.read_proven(&[want]).await.remove(0)?;
            let summary = fitting_summary(&segment, row, &block).ok_or(ReadFault::Corrupt)?;
            owners.extend(band_blocks(id, shape, row, &summary));
            row += u32::from(summary.rows);
        }
        Ok((owners, (row < segment.rows).then_some(row)))
    }

    /// Reads whole bands from the media, from row `top` on, and checks them. There must be such a row.
    pub(super) async fn window(&self, segment: &Segment, top: u32) -> Window {
        let shape = Shape::of(segment);
        let height = (WINDOW_BLOCKS / shape.width()).max(BAND_BLOCKS / shape.data) as u32;
        let rows: Vec<u32> = (top..segment.rows.min(top + height)).collect();
        let check = |last_resort, uncached| self.check_rows(segment, &rows, Sources { last_resort, uncached });
        let mut window = check(false, true).await;
        if window.unsolved_rows > 0 && window.found.iter().flatten().any(Result::is_err) {
            window = check(true, true).await;
        }
        // What the disks have lost, the host may still hold.
        if window.unsolved_rows > 0 && !self.env.has_uncached_disk() {
            let cached = check(true, false).await;
            if cached.unsolved_rows == 0 {
                return cached.compared_with(window.found, top);
            }
        }
        window
    }

    async fn check_rows(&self, segment: &Segment, rows: &[u32], sources: Sources) -> Window {
        let mut window = Window {
            end: rows[0],
            found: self.read_cells(segment, rows, sources).await,
            right: vec![Vec::new(); segment.columns.len()],
            wrong: Vec::new(),
            unsolved_rows: 0,
            failing_columns: 0,
        };
        while window.check_band(segment, rows[0], rows[0] + rows.len() as u32) {
            crate::runtime::breathe().await;
        }
        window
    }
}

fn fitting_summary(segment: &Segment, row: u32, block: &[u8]) -> Option<Summary> {
    let (summary, data) = (Summary::decode(block, segment.nonce, row).ok()?, Shape::of(segment).data);
    let cells = usize::from(summary.rows) * data;
    (row + u32::from(summary.rows) <= segment.rows && summary.blocks.len() < cells && cells <= BAND_BLOCKS)
        .then_some(summary)
}

impl Window {
    /// The same rows, with what is wrong in another reading of them.
    fn compared_with(self, found: Vec<Vec<Cell>>, top: u32) -> Self {
        let mut wrong = Vec::new();
        for (column, (right, found)) in self.right.iter().zip(&found).enumerate() {
            let rows = (top..).zip(right).zip(found);
            let differing = rows.filter(|((_, right), found)| found.as_ref().is_ok_and(|found| found != *right));
            wrong.extend(differing.map(|((row, right), _)| (column, row, right.clone())));
        }
        Self { found, wrong, ..self }
    }

    /// Checks the next band, if all of it lies before row `limit`.
    fn check_band(&mut self, segment: &Segment, top: u32, limit: u32) -> bool {
        let (shape, row) = (Shape::of(segment), self.end);
        if row == limit {
            return false;
        }
        let proof = Proof::Summary { nonce: segment.nonce, row };
        let cells = self.cells(shape, top, row);
        let block = cells[0]
            .clone()
            .filter(|block| proof.holds(block))
            .or_else(|| solve(shape, &cells, 0, |it| proof.holds(it)));
        let Some(summary) = block.and_then(|block| fitting_summary(segment, row, &block)) else {
            self.check_row(shape, top, |_| Expected::Unknown);
            return true;
        };
        if row + u32::from(summary.rows) > limit {
            return false;
        }
        let rows = usize::from(summary.rows);
        for offset in 0..rows {
            self.check_row(shape, top, |cell| match (cell * rows + offset).checked_sub(1) {
                None => Expected::Proven(proof),
                Some(index) => {
                    summary.blocks.get(index).map_or(Expected::Padding, |it| Expected::Proven(Proof::Sum(it.1)))
                }
            });
        }
        true
    }

    fn cells(&self, shape: Shape, top: u32, row: u32) -> SmallVec<[Option<Bytes>; 8]> {
        (0..shape.width()).map(|cell| self.found[shape.column(row, cell)][(row - top) as usize].clone().ok()).collect()
    }

    fn check_row(&mut self, shape: Shape, top: u32, expected: impl Fn(usize) -> Expected) {
        let (row, zeros) = (self.end, Bytes::from_static(&ZEROS));
        let found = self.cells(shape, top, row);
        let mut right = found.clone();
        for (cell, block) in right.iter_mut().enumerate().take(shape.data) {
            match expected(cell) {
                Expected::Proven(proof) => _ = block.take_if(|block| !proof.holds(block)),
                Expected::Padding => *block = Some(zeros.clone()),
                Expected::Unknown => {}
            }
        }
        for cell in 0..shape.data {
            if right[cell].is_none() {
                let accept = |bytes: &[u8]| !matches!(expected(cell), Expected::Proven(proof) if !proof.holds(bytes));
                right[cell] = solve(shape, &right, cell, accept);
            }
        }
        let is_solved = right[..shape.data].iter().all(Option::is_some) && !matches!(expected(0), Expected::Unknown);
        let mut row_cells: SmallVec<[Bytes; 8]> = (0..shape.data)
            .map(|cell| right[cell].take().or_else(|| found[cell].clone()).unwrap_or(zeros.clone()))
            .collect();
        let mut outputs = vec![vec![0; BLOCK]; shape.parity];
        let data: SmallVec<[&[u8]; 8]> = row_cells.iter().map(|block| &block[..]).collect();
        parity::encode(&data, &mut outputs.iter_mut().map(|out| &mut out[..]).collect::<SmallVec<[_; 3]>>());
        drop(data);
        // Parity that cannot be checked is kept: it may yet rebuild a block when a disk answers again.
        let parity = outputs.into_iter().zip(&found[shape.data..]);
        row_cells.extend(parity.map(|(made, found)| found.clone().filter(|_| !is_solved).unwrap_or(made.into())));

        for (cell, block) in row_cells.into_iter().enumerate() {
            let column = shape.column(row, cell);
            if found[cell].as_ref().is_some_and(|found| found.as_ptr() != block.as_ptr() && *found != block) {
                self.wrong.push((column, row, block.clone()));
            }
            self.right[column].push(block);
        }
        if !is_solved {
            let fails = |&column: &usize| self.found[column][(row - top) as usize] == Err(DiskError::Io);
            self.failing_columns |= (0..shape.width()).filter(fails).fold(0, |set, column| set | 1 << column);
            self.unsolved_rows += 1;
        }
        self.end += 1;
    }
}

fn solve(shape: Shape, cells: &[Option<Bytes>], want: usize, accept: impl Fn(&[u8]) -> bool) -> Option<Bytes> {
    let cells: SmallVec<[Option<&[u8]>; 8]> = cells.iter().map(Option::as_deref).collect();
    let mut out = vec![0; BLOCK];
    parity::solve(shape.data, &cells, want, &mut out, accept).then(|| out.into())
}
