//! Reads a segment band by band, by its summaries alone: for the cleaner, for repair and for the audit.

use holdfast_format::{Address, BAND_BLOCKS, Segment};
use holdfast_pool::repair::{Proof, Window, band_blocks, fitting_summary};
use holdfast_raid::Shape;

use super::Parity;
use super::read::{Cells, Sources, WINDOW_BLOCKS, read_cells, read_proven};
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

/// The rows of one window.
fn height(segment: &Segment) -> u32 {
    let shape = Shape::of(segment);
    (WINDOW_BLOCKS / shape.width()).max(BAND_BLOCKS / shape.data) as u32
}

/// Reads one window's worth of rows from the media, from `top` on.
pub(super) async fn read_rows_from(parity: &Parity, segment: &Segment, top: u32) -> Cells {
    let rows: Vec<u32> = (top..segment.rows.min(top + height(segment))).collect();
    read_cells(parity, segment, &rows, Sources { uncached: true, ..Sources::default() }).await
}

/// Reads whole bands from the media, from row `top` on, and solves them.
pub(super) async fn read_window(parity: &Parity, segment: &Segment, top: u32) -> Window {
    solve_window(parity, segment, top, &mut read_rows_from(parity, segment, top).await).await
}

/// Solves the whole bands among cells that were read from row `top` on. If need be, it reads them again in their place.
pub(super) async fn solve_window(parity: &Parity, segment: &Segment, top: u32, cells: &mut Cells) -> Window {
    assert!(top < segment.rows, "a window has a row");
    let rows: Vec<u32> = (top..).take(cells[0].len()).collect();
    let solve = async |cells: &Cells| {
        let found = cells.iter().map(|column| column.iter().map(|cell| cell.clone().ok()).collect());
        let mut window = Window::new(top, found.collect());
        while window.solve_band(segment) {
            yield_now().await;
        }
        window
    };
    let again = |uncached| read_cells(parity, segment, &rows, Sources { last_resort: true, uncached, without: None });
    let mut window = solve(cells).await;
    if window.is_unsolved && cells.iter().flatten().any(Result::is_err) {
        *cells = again(true).await;
        window = solve(cells).await;
    }
    // What the disks have lost, the host may still hold.
    if window.is_unsolved
        && !parity.env.has_uncached_disk()
        && let cached = solve(&again(false).await).await
        && !cached.is_unsolved
    {
        window = cached.against(window);
    }
    window
}
