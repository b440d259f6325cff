//! Reads a segment band by band, by its summaries alone: for the cleaner, for repair and for the audit.

use holdfast_format::{Address, BAND_BLOCKS, Segment};
use holdfast_pool::repair::{Proof, Window, band_blocks, fitting_summary};
use holdfast_raid::Shape;

use super::Parity;
use super::read::{Cell, Sources, WINDOW_BLOCKS, read_cells, read_proven};
use crate::protocol::parity::{Owners, ReadFault, Victim};
use crate::runtime::yield_now;

/// Lists a segment's blocks from `row` on, live or not, up to about one window of them.
pub(super) async fn owners(
    parity: &Parity,
    Victim { id, nonce, .. }: Victim,
    mut row: u32,
) -> Result<Owners, ReadFault> {
    let mut owners = Vec::new();
    let Some(segment) = parity.pool().segments.get(id).filter(|it| it.nonce == nonce).map(|it| Segment::clone(it))
    else {
        return Ok((owners, None));
    };
    let shape = Shape::of(&segment);
    while row < segment.rows && owners.len() < WINDOW_BLOCKS {
        let want = (Address::new(id, shape.column(row, 0), row), Proof::Summary { nonce, row });
        let block = read_proven(parity, &[want]).await.remove(0)?;
        let summary = fitting_summary(&segment, row, &block).ok_or(ReadFault::Corrupt)?;
        owners.extend(band_blocks(id, shape, row, &summary));
        row += u32::from(summary.rows);
    }
    Ok((owners, (row < segment.rows).then_some(row)))
}

/// Reads whole bands from the media, from row `top` on, and solves them. Also yields the cells as they were read.
pub(super) async fn read_window(parity: &Parity, segment: &Segment, top: u32) -> (Window, Vec<Vec<Cell>>) {
    assert!(top < segment.rows, "a window has a row");
    let shape = Shape::of(segment);
    let height = (WINDOW_BLOCKS / shape.width()).max(BAND_BLOCKS / shape.data) as u32;
    let rows: Vec<u32> = (top..segment.rows.min(top + height)).collect();
    let attempt = async |last_resort, uncached| {
        let cells = read_cells(parity, segment, &rows, Sources { last_resort, uncached }).await;
        let found = cells.iter().map(|column| column.iter().map(|cell| cell.clone().ok()).collect());
        let mut window = Window::new(top, found.collect());
        while window.solve_band(segment) {
            yield_now().await;
        }
        (window, cells)
    };
    let (mut window, mut cells) = attempt(false, true).await;
    if window.is_unsolved && cells.iter().flatten().any(Result::is_err) {
        (window, cells) = attempt(true, true).await;
    }
    // What the disks have lost, the host may still hold.
    if window.is_unsolved
        && !parity.env.has_uncached_disk()
        && let (cached, _) = attempt(true, false).await
        && !cached.is_unsolved
    {
        window = cached.against(window);
    }
    (window, cells)
}
