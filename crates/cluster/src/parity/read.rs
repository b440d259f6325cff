//! Verified reads, with reconstruction.
//!
//! Nothing is returned, or written as a repair, unless it matches its checksum. So any disk may be tried as a
//! source, however stale or unreliable.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_format::{Address, BLOCK, Checksum, Column, ColumnState, Pointer, Segment, SegmentId, Summary, checksum};
use holdfast_raid::{Shape, parity};
use smallvec::SmallVec;

use super::{Parity, State};
use crate::disk::{DiskError, Link};
use crate::planted::planted;

/// One read spans unwanted blocks between two wanted ones this close together.
const BRIDGE_ROWS: u32 = 4;
/// Blocks held in memory at once for reconstruction or repair.
pub(super) const WINDOW_BLOCKS: usize = 2048;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadFault {
    /// Every column that is still to be had was read, and no combination gives the block.
    Corrupt,
    /// Some column could not be read, so a later try may succeed.
    Unreachable,
    /// Too many disks are away, or they came and went during the read. This says nothing about the block.
    Outage,
}

pub(crate) type Blocks = Vec<Result<Bytes, ReadFault>>;
pub(super) type Cell = Result<Bytes, DiskError>;

/// Where a read may get its bytes.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sources {
    /// Also from disks that have been taken out.
    pub last_resort: bool,
    /// From the media, whatever the host has cached.
    pub uncached: bool,
}

/// How to know the right bytes.
#[derive(Debug, Clone, Copy)]
pub(super) enum Proof {
    Sum(Checksum),
    Summary { nonce: u64, row: u32 },
}

impl Proof {
    pub fn holds(self, bytes: &[u8]) -> bool {
        match self {
            Self::Sum(sum) => checksum(bytes) == sum || planted("no-checksum"),
            Self::Summary { nonce, row } => Summary::decode(bytes, nonce, row).is_ok(),
        }
    }
}

impl Parity {
    pub async fn read(&self, pointers: &[Pointer]) -> Blocks {
        let wants: SmallVec<[_; 1]> = pointers.iter().map(|it| (it.address, Proof::Sum(it.checksum))).collect();
        self.read_proven(&wants).await
    }

    fn column_at(&self, address: Address) -> Option<Column> {
        self.state().segments.get(&address.segment())?.columns.get(address.column()).copied()
    }

    pub(super) async fn read_proven(&self, wants: &[(Address, Proof)]) -> Blocks {
        let mut order: SmallVec<[usize; 1]> = (0..wants.len()).collect();
        order.sort_unstable_by_key(|&index| wants[index].0);
        let mut reads = SmallVec::<[_; 1]>::new();
        for (run, rows) in runs_of(&order, |&index| wants[index].0, BRIDGE_ROWS) {
            let column = self.column_at(wants[run[0]].0);
            let read =
                column.and_then(|column| self.read_rows(column, rows.start, rows.len() as u32, Sources::default()));
            reads.extend(read.map(|read| (run, rows.start, read)));
        }
        let mut blocks: Blocks = vec![Err(ReadFault::Unreachable); wants.len()];
        for (run, top, read) in reads {
            let Ok(bytes) = read.await else { continue };
            for &index in run {
                let block = nth_block(&bytes, (wants[index].0.row() - top) as usize);
                if wants[index].1.holds(&block) {
                    blocks[index] = Ok(block);
                }
            }
        }
        order.retain(|index| blocks[*index].is_err());
        if !order.is_empty() {
            Box::pin(self.reconstruct(wants, &order, &mut blocks)).await;
        }
        blocks
    }

    /// Starts reading rows of a column, unless its disk is not among the sources.
    fn read_rows(
        &self,
        column: Column,
        top: u32,
        rows: u32,
        Sources { last_resort, uncached }: Sources,
    ) -> Option<impl Future<Output = Cell> + use<'_>> {
        let state = self.state();
        let (link, offset) = state.source(column, top, last_resort)?;
        Some(self.io(column.member, link, Op::Read { offset, length: rows as usize * BLOCK, uncached }))
    }

    /// Reads the given rows, in ascending order, of every column: `cells[column][index of row]`.
    pub(super) async fn read_cells(&self, segment: &Segment, rows: &[u32], sources: Sources) -> Vec<Vec<Cell>> {
        let runs = || rows.chunk_by(|a, b| b - a <= BRIDGE_ROWS);
        let start = |column, run: &[u32]| self.read_rows(column, run[0], run[run.len() - 1] + 1 - run[0], sources);
        let reads: Vec<Vec<_>> = segment.columns.iter().map(|&it| runs().map(|run| start(it, run)).collect()).collect();
        let mut columns = Vec::new();
        for (&column, reads) in segment.columns.iter().zip(reads) {
            let mut cells = Vec::with_capacity(rows.len());
            for (run, read) in runs().zip(reads) {
                match finish(read).await {
                    Ok(bytes) => cells.extend(run.iter().map(|row| Ok(nth_block(&bytes, (row - run[0]) as usize)))),
                    // One bad sector must not cost its neighbours.
                    Err(DiskError::Io) => {
                        for row in run.chunks(1) {
                            cells.push(finish(start(column, row)).await);
                        }
                    }
                    Err(error) => cells.extend(run.iter().map(|_| Err(error))),
                }
            }
            columns.push(cells);
        }
        columns
    }

    async fn reconstruct(&self, wants: &[(Address, Proof)], failed: &[usize], blocks: &mut Blocks) {
        let mut by_segment: BTreeMap<SegmentId, Vec<usize>> = BTreeMap::new();
        failed.iter().for_each(|&index| by_segment.entry(wants[index].0.segment()).or_default().push(index));
        for (id, mut indices) in by_segment {
            let Some(width) = self.state().segments.get(&id).map(|segment| segment.columns.len()) else { continue };
            indices.sort_by_key(|&index| wants[index].0.row());
            let links = self.state().links();
            for window in indices.chunks(WINDOW_BLOCKS / width) {
                let mut open = window.to_vec();
                for last_resort in [false, true, true] {
                    self.reconstruct_window(id, wants, &open, blocks, last_resort).await;
                    open.retain(|&index| blocks[index] == Err(ReadFault::Unreachable));
                    if open.is_empty() {
                        break;
                    }
                }
            }
            indices.retain(|&index| blocks[index].is_err());
            if indices.is_empty() {
                continue;
            }
            let mut state = self.state();
            if state.can_judge(&links) {
                state.mark_damaged(id);
                if let Some(segment) = state.segments.get(&id).filter(|segment| state.is_given_up(segment)) {
                    indices.retain(|&it| {
                        segment.columns.get(wants[it].0.column()).is_some_and(|own| !state.is_sound(own))
                    });
                    indices.into_iter().for_each(|index| blocks[index] = Err(ReadFault::Corrupt));
                }
            } else if !self.env.options.read_only {
                // A pool that is opened read-only makes do with the disks that it has.
                indices.into_iter().for_each(|index| blocks[index] = Err(ReadFault::Outage));
                // That the cleaner has to leave these blocks is no sign of damage.
                state.segments.get(&id).into_iter().for_each(|it| _ = self.env.memory().stranded.remove(&it.nonce));
            }
        }
    }

    async fn reconstruct_window(
        &self,
        id: SegmentId,
        wants: &[(Address, Proof)],
        indices: &[usize],
        blocks: &mut Blocks,
        last_resort: bool,
    ) {
        let Some(segment) = self.state().segments.get(&id).cloned() else { return };
        let shape = Shape::of(&segment);
        let mut rows: Vec<u32> = indices.iter().map(|&index| wants[index].0.row()).collect();
        rows.dedup();
        let columns = self.read_cells(&segment, &rows, Sources { last_resort, uncached: false }).await;
        let mut repairs = Vec::new();
        for &index in indices {
            let (address, proof) = wants[index];
            let (row, at) = (address.row(), rows.partition_point(|&row| row < address.row()));
            let Some(want) = shape.cell(row, address.column()).filter(|&cell| cell < shape.data) else { continue };
            let own = &columns[address.column()][at];
            if let Some(bytes) = own.as_ref().ok().filter(|bytes| proof.holds(bytes)) {
                blocks[index] = Ok(bytes.clone());
                continue;
            }
            let cells: SmallVec<[_; 16]> =
                (0..shape.width()).map(|cell| columns[shape.column(row, cell)][at].as_deref().ok()).collect();
            let mut out = vec![0; BLOCK];
            if parity::solve(shape.data, &cells, want, &mut out, |bytes| proof.holds(bytes)) {
                let right = Bytes::from(out);
                self.env.stats().reconstructed_blocks += 1;
                repairs.extend(own.is_ok().then(|| (address.column(), row, right.clone())));
                blocks[index] = Ok(right);
            } else if cells.iter().all(Option::is_some) {
                self.state().count(segment.columns[address.column()].member, |errors| errors.checksum += 1);
                blocks[index] = Err(ReadFault::Corrupt);
            }
        }
        self.note_read_errors(&segment, &columns);
        self.restore(&segment, repairs).await;
    }

    /// Whether a column still lies where it did when `segment` was copied from the table.
    fn current(&self, segment: &Segment, column: usize) -> Option<Column> {
        let (then, now) = (segment.columns[column], *self.state().segments.get(&segment.id)?.columns.get(column)?);
        ((then.member, then.slab) == (now.member, now.slab)).then_some(now)
    }

    /// Has each column that gave an I/O error moved to fresh space.
    pub(super) fn note_read_errors(&self, segment: &Segment, columns: &[Vec<Cell>]) {
        for (index, _) in columns.iter().enumerate().filter(|(_, cells)| cells.contains(&Err(DiskError::Io))) {
            if let Some(column) = self.current(segment, index).filter(|column| !column.has_failed()) {
                self.state().mark(segment.id, column.member, ColumnState::Unreadable);
                self.wake_background();
            }
        }
    }

    /// Counts blocks that held wrong bytes, and writes the right ones over them. Takes `(column, row, bytes)`.
    pub(super) async fn restore(&self, segment: &Segment, repairs: Vec<(usize, u32, Bytes)>) {
        let mut writes = Vec::new();
        let mut repaired: BTreeMap<_, u64> = BTreeMap::new();
        for (index, row, bytes) in repairs {
            // A stale column is expected to be wrong, and is rewritten whole.
            let was_good = |_: &Column| segment.columns[index].state == ColumnState::Good;
            let Some(column) = self.current(segment, index).filter(was_good) else { continue };
            let mut state = self.state();
            state.count(column.member, |errors| errors.checksum += 1);
            state.strike(column.member);
            if let (None, Some(seat)) = (&state.halted, state.seat(column.member))
                && let Some(link) = &seat.link
            {
                let op = Op::Write {
                    offset: seat.label.offset(column.slab, row),
                    buffers: vec![bytes],
                    durable: false,
                    uncached: false,
                };
                writes.push((index, column.member, link.clone(), self.io(column.member, link, op)));
            }
        }
        let mut links = BTreeMap::new();
        for (index, member, link, write) in writes {
            match write.await {
                Ok(_) => {
                    *repaired.entry(member).or_default() += 1;
                    links.insert(member, link);
                }
                Err(DiskError::Io) if self.current(segment, index).is_some() => {
                    self.state().mark(segment.id, member, ColumnState::Unreadable);
                    self.wake_background();
                }
                Err(_) => {}
            }
        }
        for (member, link) in links {
            if self.io(member, &link, Op::Flush).await.is_ok() {
                self.state().count(member, |errors| errors.repairs += repaired[&member]);
            }
        }
    }
}

impl State {
    /// The link and offset to read a column's cell from. A disk that has been taken out serves only as a last resort.
    pub(super) fn source(&self, column: Column, row: u32, last_resort: bool) -> Option<(&Link, u64)> {
        let seat = self.seat(column.member).filter(|seat| last_resort || !seat.member.failed)?;
        Some((seat.link.as_ref()?, seat.label.offset(column.slab, row)))
    }
}

/// Splits blocks, in order of address, into runs in one column with steps of `bridge` rows at most. Yields each with
/// the rows that it spans.
pub(super) fn runs_of<T>(
    blocks: &[T],
    address: impl Fn(&T) -> Address + Copy,
    bridge: u32,
) -> impl Iterator<Item = (&[T], Range<u32>)> {
    let is_near = move |a: &T, b: &T| {
        let (a, b) = (address(a), address(b));
        (a.segment(), a.column()) == (b.segment(), b.column()) && b.row() - a.row() <= bridge
    };
    blocks.chunk_by(is_near).map(move |run| (run, address(&run[0]).row()..address(&run[run.len() - 1]).row() + 1))
}

async fn finish(read: Option<impl Future<Output = Cell>>) -> Cell {
    read.ok_or(DiskError::Offline)?.await
}

pub(super) fn nth_block(bytes: &Bytes, index: usize) -> Bytes {
    bytes.slice(index * BLOCK..(index + 1) * BLOCK)
}
