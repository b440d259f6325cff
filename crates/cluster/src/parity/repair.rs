//! The repair worker: it carries out the coordinator's orders to catch up, rebuild, remap, copy and scrub.
//!
//! A pass stops at the first row that it cannot solve, so it never writes a guess.

use bytes::Bytes;
use futures_util::future::join;
use holdfast_device::Op;
use holdfast_format::{BLOCK_BYTES, ColumnState, SegmentId, ZEROS};
use holdfast_pool::model::faults::Event;
use holdfast_pool::model::host;
use holdfast_pool::model::repairs::{self, Outcome, Pass};
use holdfast_pool::planted;
use holdfast_pool::repair::{Order, Window};
use tracing::Instrument;

use super::Parity;
use super::bands::{read_rows_from, solve_window};
use super::read::{Cells, note_read_errors, restore};
use crate::protocol::disk::{DiskError, Patience};

pub(super) async fn carry_out(parity: &Parity, order: Order) {
    if parity.is_halted() {
        return;
    }
    match order {
        Order::Repair(id) => pass(parity, id, false).instrument(tracing::info_span!("repair", segment = id.0)).await,
        Order::Scrub(id) => pass(parity, id, true).instrument(tracing::info_span!("scrub", segment = id.0)).await,
        Order::Heal(heal) => parity.update(|pool| repairs::heal(pool, heal)),
        Order::Retry => parity.apply(Event::Retry),
        Order::Commit => parity.update(repairs::commit_progress),
    }
}

async fn pass(parity: &Parity, id: SegmentId, is_scrub: bool) {
    let Some(mut pass) = parity.update(|pool| repairs::begin(pool, id, is_scrub)) else { return };
    let outcome = solve_and_write(parity, &mut pass).await;
    let bytes = u64::from(pass.segment.rows) * BLOCK_BYTES * pass.targets.len() as u64;
    let outcome = parity.update(|pool| repairs::finish(pool, pass, outcome));
    if outcome == Outcome::Solved {
        parity.env.stats().rebuilt_bytes += bytes;
    }
    tracing::debug!(?outcome, "the pass has ended");
}

/// Checks every row, restores wrong cells and writes the targets.
async fn solve_and_write(parity: &Parity, pass: &mut Pass) -> Outcome {
    let (segment, mut top, mut pace) = (pass.segment.clone(), 0, parity.pace.get());
    pace.begin();
    let mut cells = read_rows_from(parity, &segment, 0).await;
    while top < segment.rows {
        // The disks go on to the next rows while these are solved and written.
        let next = read_rows_from(parity, &segment, top + cells[0].len() as u32);
        // Clients that had these rows' other cells in the host's cache would otherwise have to wait for the disk.
        let uncached = pace.is_alone(&parity.env);
        let (more, end) = match join(next, mend_window(parity, pass, top, &mut cells, uncached)).await {
            (more, Ok(end)) => (more, end),
            (_, Err(outcome)) => return outcome,
        };
        for (column, more) in cells.iter_mut().zip(more) {
            column.drain(..(end - top) as usize);
            column.extend(more);
        }
        top = end;
        if top == segment.rows && !sync_targets(parity, pass).await {
            return Outcome::Interrupted;
        }
        let rest = pace.rest(&parity.env);
        parity.pace.set(pace);
        if !rest.is_zero() {
            tokio::time::sleep(rest).await;
        }
        pace.begin();
    }
    Outcome::Solved
}

/// Does that for the whole bands among these cells, and yields the row after them.
async fn mend_window(
    parity: &Parity,
    pass: &mut Pass,
    top: u32,
    cells: &mut Cells,
    uncached: bool,
) -> Result<u32, Outcome> {
    let mut window = solve_window(parity, &pass.segment, top, cells).await;
    if parity.is_halted() {
        return Err(Outcome::Interrupted);
    }
    note_read_errors(parity, &pass.segment, cells);
    restore(parity, &pass.segment, window.wrong_cells()).await;
    if window.is_unsolved && planted("guessed-column") && pass.segment.damaged && !pass.targets.is_empty() {
        window.right.iter_mut().for_each(|column| column.resize(cells[0].len(), Bytes::from_static(&ZEROS)));
        window.is_unsolved = parity.env.now().0 < 12 * parity.env.options.io_timeout;
        window.end = top + cells[0].len() as u32;
    }
    if window.is_unsolved {
        return Err(Outcome::Unsolved);
    }
    let end = window.end;
    if write_targets(parity, pass, top, window, uncached).await { Ok(end) } else { Err(Outcome::Interrupted) }
}

/// Says whether every write succeeded.
async fn write_targets(parity: &Parity, pass: &mut Pass, top: u32, mut window: Window, uncached: bool) -> bool {
    let (mut writes, mut is_written) = (Vec::new(), true);
    for target in &mut pass.targets {
        let Some((link, offset)) = parity.locate(target.place, top) else {
            is_written = false;
            continue;
        };
        let op =
            Op::Write { offset, buffers: std::mem::take(&mut window.right[target.column]), durable: false, uncached };
        // The reserve is for clients and for deleting, so a repair waits for the host to have room of its own.
        let write = parity.try_io(target.place.member, link, op, Patience::Usual, Some(pass.segment.id));
        writes.push((target, write));
    }
    for (target, write) in writes {
        let result = write.await;
        if result.as_ref().is_err_and(|error| error.is_local()) {
            target.place.state = ColumnState::Unwritable;
        }
        if result == Err(DiskError::Full) {
            parity.update(|pool| host::keep_waiting(pool, target.place.member));
            parity.host_work_due.notify_one();
        }
        is_written &= result.is_ok();
    }
    is_written
}

async fn sync_targets(parity: &Parity, pass: &Pass) -> bool {
    for member in pass.targets.iter().map(|target| target.place.member) {
        let Some(link) = parity.link_of(member) else { return false };
        if parity.sync(member, link, Op::Flush).await.is_err() {
            return false;
        }
    }
    true
}
