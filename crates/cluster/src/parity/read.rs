//! Verified reads, with reconstruction.
//!
//! Nothing is returned, or written as a repair, unless it matches its checksum. So any disk may be tried as a
//! source, however stale or unreliable.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::join_all;
use holdfast_device::Op;
use holdfast_format::{Address, BLOCK, Column, ColumnState, MemberId, Pointer, Segment, SegmentId};
use holdfast_pool::model::faults::Event;
use holdfast_pool::model::{Pool, quorum};
use holdfast_pool::repair::{Proof, WrongCell, solve_cell};
use holdfast_pool::segments::Entry;
use holdfast_raid::Shape;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::{Parity, hedge};
use crate::protocol::disk::{DiskError, Patience};
use crate::protocol::parity::{Blocks, ReadFault};

/// One read spans unwanted blocks between two wanted ones this close together.
const BRIDGE_ROWS: u32 = 4;
/// Blocks held in memory at once for reconstruction or repair.
pub(super) const WINDOW_BLOCKS: usize = 2048;

pub(super) type Cell = Result<Bytes, DiskError>;
/// `cells[column][index of row]`.
pub(super) type Cells = Vec<Vec<Cell>>;

/// Where a read may get its bytes.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sources {
    /// From every disk that is online, however slow or unreliable.
    pub last_resort: bool,
    /// From the media, whatever the host has cached.
    pub uncached: bool,
    /// Not from this member.
    pub without: Option<MemberId>,
}

/// How long to wait for a column in an ordinary read. `None` if it is better worked out from the others.
pub(super) fn patience_for(pool: &Pool, entry: &Entry, column: Column) -> Option<Patience> {
    pool.members.by_id(column.member).filter(|member| member.is_writable())?;
    let is_needed = Entry::is_sound(&column, &pool.members) && entry.margin(&pool.members) <= 0;
    match column.state {
        _ if is_needed => Some(Patience::Long),
        ColumnState::Unreadable => None,
        _ => Some(Patience::Usual),
    }
}

pub(super) async fn read(parity: &Parity, pointers: &[Pointer]) -> Blocks {
    let wants: SmallVec<[_; 1]> = pointers.iter().map(|it| (it.address, Proof::Sum(it.checksum))).collect();
    read_proven(parity, &wants).await
}

pub(super) async fn read_proven(parity: &Parity, wants: &[(Address, Proof)]) -> Blocks {
    let mut order: SmallVec<[usize; 1]> = (0..wants.len()).collect();
    order.sort_unstable_by_key(|&index| wants[index].0);
    let sorted: SmallVec<[_; 1]> = order.iter().map(|&index| wants[index]).collect();
    let (began, runs) = (Instant::now(), runs_of(&sorted, |want| want.0, BRIDGE_ROWS));
    let mut reads: SmallVec<[_; 1]> = runs.map(|(run, rows)| (run, hedge::start(parity, run[0].0, rows))).collect();
    let finish = async |(run, reading): (&[_], Option<_>)| match reading {
        Some(reading) => hedge::finish(parity, run, reading, began).await,
        None => run.iter().map(|_| None).collect(),
    };
    let found: SmallVec<[hedge::Found; 1]> = match reads.len() {
        1 => [finish(reads.remove(0)).await].into(),
        _ => join_all(reads.into_iter().map(finish)).await.into(),
    };
    let mut blocks: Blocks = vec![Err(ReadFault::Unreachable); wants.len()];
    for (&index, block) in order.iter().zip(found.into_iter().flatten()) {
        blocks[index] = block.ok_or(ReadFault::Unreachable);
    }
    order.retain(|index| blocks[*index].is_err());
    if !order.is_empty() {
        Box::pin(reconstruct(parity, wants, &order, &mut blocks)).await;
    }
    blocks
}

/// Starts reading rows of a column, unless it is not among the sources.
fn read_rows(
    parity: &Parity,
    id: SegmentId,
    column: Column,
    rows: Range<u32>,
    Sources { last_resort, uncached, without }: Sources,
) -> Option<impl Future<Output = Cell> + use<'_>> {
    let pool = parity.pool();
    let patience = if last_resort { Patience::Long } else { patience_for(&pool, pool.segments.get(id)?, column)? };
    let (link, offset) = parity.locate(column, rows.start).filter(|_| without != Some(column.member))?;
    Some(parity.io(column.member, link, Op::Read { offset, length: rows.len() * BLOCK, uncached }, patience, Some(id)))
}

/// Reads the given rows, in ascending order, of every column.
pub(super) async fn read_cells(parity: &Parity, segment: &Segment, rows: &[u32], sources: Sources) -> Cells {
    let runs = || rows.chunk_by(|a, b| b - a <= BRIDGE_ROWS);
    let start = |column, run: &[u32]| read_rows(parity, segment.id, column, run[0]..run[run.len() - 1] + 1, sources);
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
                        // Each further time-out would take as long. The last resort does wait for them.
                        let has_timed_out = cells.last() == Some(&Err(DiskError::TimedOut)) && !sources.last_resort;
                        cells.push(if has_timed_out {
                            Err(DiskError::TimedOut)
                        } else {
                            finish(start(column, row)).await
                        });
                    }
                }
                Err(error) => cells.extend(run.iter().map(|_| Err(error))),
            }
        }
        columns.push(cells);
    }
    columns
}

async fn reconstruct(parity: &Parity, wants: &[(Address, Proof)], failed: &[usize], blocks: &mut Blocks) {
    let mut by_segment: BTreeMap<SegmentId, Vec<usize>> = BTreeMap::new();
    for &index in failed {
        by_segment.entry(wants[index].0.segment()).or_default().push(index);
    }
    for (id, mut indices) in by_segment {
        let Some(width) = parity.pool().segments.get(id).map(|segment| segment.columns.len()) else { continue };
        indices.sort_by_key(|&index| wants[index].0.row());
        let links = parity.pool().members.links();
        for window in indices.chunks(WINDOW_BLOCKS / width) {
            let mut open = window.to_vec();
            for last_resort in [false, true, true] {
                reconstruct_window(parity, id, wants, &open, blocks, last_resort).await;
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
        let shows_damage = quorum::shows_damage(&parity.pool(), &links);
        if shows_damage {
            parity.apply(Event::RowFailed(id));
        }
        let disturbed_at = parity.pool().memory().disturbed_at;
        let is_disturbed = disturbed_at.is_some_and(|at| parity.env.now().since(at) < parity.env.outage_patience());
        for index in indices {
            // A pool that is opened read-only makes do with the disks that it has.
            if !shows_damage && !parity.env.options.read_only {
                blocks[index] = Err(ReadFault::Outage);
            } else if is_disturbed && blocks[index] == Err(ReadFault::Unreachable) {
                blocks[index] = Err(ReadFault::Disturbed);
            }
        }
    }
}

async fn reconstruct_window(
    parity: &Parity,
    id: SegmentId,
    wants: &[(Address, Proof)],
    indices: &[usize],
    blocks: &mut Blocks,
    last_resort: bool,
) {
    let Some(segment) = parity.pool().segments.get(id).map(|entry| Segment::clone(entry)) else { return };
    let shape = Shape::of(&segment);
    let mut rows: Vec<u32> = indices.iter().map(|&index| wants[index].0.row()).collect();
    rows.dedup();
    let columns = read_cells(parity, &segment, &rows, Sources { last_resort, ..Sources::default() }).await;
    let mut wrong = Vec::new();
    for &index in indices {
        let (address, proof) = wants[index];
        let (row, at) = (address.row(), rows.partition_point(|&row| row < address.row()));
        let Some(want) = shape.cell(row, address.column()).filter(|&cell| cell < shape.data) else { continue };
        let own = columns[address.column()][at].as_ref().ok().filter(|bytes| proof.holds(bytes)).cloned();
        let cells: SmallVec<[_; 16]> =
            (0..shape.width()).map(|cell| columns[shape.column(row, cell)][at].as_deref().ok()).collect();
        let is_reconstructed = own.is_none();
        if let Some(right) = own.or_else(|| solve_cell(shape, &cells, want, proof).map(Bytes::from)) {
            parity.env.stats().reconstructed_blocks += u64::from(is_reconstructed);
            // In a mirror, the read that failed may have been of any copy.
            let copies = if shape.data == 1 { 0..shape.width() } else { address.column()..address.column() + 1 };
            let differs = |&column: &usize| columns[column][at].as_ref().is_ok_and(|found| *found != right);
            wrong.extend(copies.filter(differs).map(|column| WrongCell { column, row, right: right.clone() }));
            blocks[index] = Ok(right);
        } else if cells.iter().all(Option::is_some) {
            let member = segment.columns[address.column()].member;
            parity.apply(Event::WrongBytes { member, segment: id, count: 1, is_proven: false });
            blocks[index] = Err(ReadFault::Corrupt);
        }
    }
    note_read_errors(parity, &segment, &columns);
    restore(parity, &segment, wrong).await;
}

/// Whether a column still lies where it did when it was copied from the table.
fn is_current(parity: &Parity, id: SegmentId, then: Column) -> bool {
    let is_it = |now: &Column| (now.member, now.slab) == (then.member, then.slab);
    parity.pool().segments.get(id).is_some_and(|entry| entry.columns.iter().any(is_it))
}

/// Has a column that has failed moved to fresh space.
pub(super) fn note_unreadable(parity: &Parity, segment: SegmentId, column: Column, error: DiskError) {
    if !column.has_failed() && is_current(parity, segment, column) {
        let (member, is_slow) = (column.member, error == DiskError::TimedOut);
        parity.apply(Event::ColumnFailed { segment, member, state: ColumnState::Unreadable, is_slow });
    }
}

pub(super) fn note_read_errors(parity: &Parity, segment: &Segment, columns: &[Vec<Cell>]) {
    for (&column, cells) in segment.columns.iter().zip(columns) {
        if let Some(&error) = cells.iter().find_map(|cell| cell.as_ref().err().filter(|error| error.is_local())) {
            note_unreadable(parity, segment.id, column, error);
        }
    }
}

/// Counts cells that held wrong bytes, and writes the right ones over them.
pub(super) async fn restore(parity: &Parity, segment: &Segment, wrong: Vec<WrongCell>) {
    let mut writes = Vec::new();
    for WrongCell { column, row, right } in wrong {
        let column = segment.columns[column];
        // A stale column is expected to be wrong, and is rewritten whole.
        if column.state != ColumnState::Good || !is_current(parity, segment.id, column) {
            continue;
        }
        parity.apply(Event::WrongBytes { member: column.member, segment: segment.id, count: 1, is_proven: true });
        if let Some((link, offset)) = parity.locate(column, row).filter(|_| !parity.is_halted()) {
            let op = Op::Write { offset, buffers: vec![right], durable: false, uncached: false };
            writes.push((column, link.clone(), parity.io(column.member, link, op, Patience::Usual, Some(segment.id))));
        }
    }
    // A cell that could not be put right would otherwise be forgotten, so its column is moved.
    let mut restored: BTreeMap<MemberId, (_, Column, u64)> = BTreeMap::new();
    for (column, link, write) in writes {
        match write.await {
            Ok(_) => restored.entry(column.member).or_insert((link, column, 0)).2 += 1,
            Err(error) => note_unreadable(parity, segment.id, column, error),
        }
    }
    for (member, (link, column, count)) in restored {
        match parity.sync(member, link, Op::Flush).await {
            Ok(_) => parity.apply(Event::Restored { member, count }),
            Err(error) => note_unreadable(parity, segment.id, column, error),
        }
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
