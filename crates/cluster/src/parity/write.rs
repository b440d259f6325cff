//! Whole-row writes to fresh space.
//!
//! Blocks go out in *bands*: some rows of one stripe, filled column by column so that each disk gets one long run.
//! A band starts with its summary, and is padded with zeros.

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_format::{
    BLOCK, BLOCK_BYTES, Checksum, Column, ColumnState, Owner, Pointer, SegmentId, Summary, ZEROS, checksum,
};
use holdfast_pool::model::Pool;
use holdfast_pool::model::faults::Event;
use holdfast_pool::planted;
use holdfast_pool::repair::band_blocks;
use holdfast_raid::{Shape, parity};
use smallvec::SmallVec;

use super::Parity;
use crate::api::{Error, Result};
use crate::protocol::disk::{DiskError, Link, Patience};
use crate::protocol::parity::Stream;
use crate::runtime::yield_now;

/// Bands are sent to the disks once they hold this many blocks.
const GATHERED_BLOCKS: usize = 1500;
/// A run this long counts as streamed.
const STREAMED_BLOCKS: usize = 64;
const FETCHED_TOGETHER: usize = 8;
const CACHE_LINE_BYTES: usize = 64;

/// A band that has its place in a segment.
struct Band {
    segment: SegmentId,
    top: u32,
    /// The blocks of each column that is to be written.
    runs: Vec<(Column, Vec<Bytes>)>,
    patience: Patience,
}

/// One disk's part of a band. The link is the one that the disk had when the band got its place.
struct Strip {
    segment: SegmentId,
    column: Column,
    link: Link,
    op: Op,
    patience: Patience,
}

pub(super) async fn write(parity: &Parity, stream: Stream, mut blocks: Vec<(Owner, Bytes)>) -> Result<Vec<Pointer>> {
    let (mut pointers, mut writes) = (Vec::with_capacity(blocks.len()), Vec::new());
    let (mut strips, mut sent) = (Vec::new(), 0);
    while pointers.len() < blocks.len() {
        parity.check_running()?;
        strips.extend(next_strips(parity, stream, &mut blocks[pointers.len()..], &mut pointers)?);
        // Strips that are sent together are merged. The first go early, to give the disks something to do.
        if pointers.len() >= blocks.len().min(sent + sent.min(GATHERED_BLOCKS)) {
            sent = pointers.len();
            for Strip { segment, column: Column { member, .. }, link, op, patience } in strips.drain(..) {
                writes.push((segment, member, parity.io(member, link, op, patience, Some(segment))));
            }
        }
        yield_now().await;
    }
    for (segment, member, write) in writes {
        if let Some(error) = write.await.err().filter(|error| error.is_local()) {
            let (state, is_slow) = (ColumnState::Unwritable, error == DiskError::TimedOut);
            parity.apply(Event::ColumnFailed { segment, member, state, is_slow });
        }
    }
    let has_broken = |pool: &Pool| pool.segments.grown().any(|entry| entry.margin(&pool.members) < 0);
    if has_broken(&parity.pool())
        && let Err(why) = parity.check_quorum()
    {
        parity.halt(why);
    }
    parity.check_running().map(|()| pointers)
}

/// Takes as many of the blocks as the next band holds, and appends their pointers.
fn next_strips(
    parity: &Parity,
    stream: Stream,
    blocks: &mut [(Owner, Bytes)],
    pointers: &mut Vec<Pointer>,
) -> Result<Vec<Strip>> {
    let Some(id) = parity.update(|pool| pool.segment_for(stream)) else {
        let missing_bytes = parity.pool().space().limits().segment * BLOCK_BYTES;
        return Err(parity.halt(parity.check_quorum().err().unwrap_or(Error::NoSpace { missing_bytes })));
    };
    let before = pointers.len();
    let Band { segment, top, runs, patience } = parity.update(|pool| lay_band(pool, id, blocks, pointers));
    let uncached = is_streamed(&blocks[..pointers.len() - before]);
    let strips = runs.into_iter().map(|(column, buffers)| {
        let (link, offset) = parity.locate(column, top).expect("open segments are sealed when a disk goes");
        Strip { segment, column, link, op: Op::Write { offset, buffers, durable: false, uncached }, patience }
    });
    Ok(strips.collect())
}

fn lay_band(pool: &mut Pool, id: SegmentId, blocks: &mut [(Owner, Bytes)], pointers: &mut Vec<Pointer>) -> Band {
    let (segment, slab_rows) = (pool.segments.get(id).expect("an open segment exists"), pool.sizing.slab_rows);
    let (shape, top) = (Shape::of(segment), segment.rows);
    let rows =
        (shape.band_rows(top, segment.taken_slabs() * slab_rows) as usize).min((blocks.len() + 1).div_ceil(shape.data));
    let count = blocks.len().min(rows * shape.data - 1);
    let summary = Summary { rows: rows as u16, blocks: checksums(&blocks[..count]) };
    pointers.extend(band_blocks(id, shape, top, &summary).map(|(_, pointer)| pointer));

    let mut cells = [Bytes::from(summary.encode(segment.nonce, top))]
        .into_iter()
        .chain(blocks[..count].iter_mut().map(|(_, bytes)| std::mem::take(bytes)))
        .chain(std::iter::repeat(Bytes::from_static(&ZEROS)));
    let mut runs: Vec<Vec<Bytes>> = (0..shape.data).map(|_| cells.by_ref().take(rows).collect()).collect();
    add_parity(&mut runs, shape.parity);

    let mut runs: Vec<_> =
        runs.into_iter().enumerate().map(|(cell, run)| (segment.columns[shape.column(top, cell)], run)).collect();
    if let (Some(shadow), Some((source, _))) = (segment.shadow, pool.members.replacement())
        && let Some((_, run)) = runs.iter().find(|(column, _)| column.member == source.id())
    {
        runs.push((shadow, run.clone()));
    }
    runs.retain(|(column, _)| column.state == ColumnState::Good);
    let patience = if segment.margin(&pool.members) > 0 { Patience::Usual } else { Patience::Long };
    pool.segments.grow(id, rows as u32, count as u32, slab_rows);
    Band { segment: id, top, runs, patience }
}

/// By now the blocks have left the processor's cache. Fetching several side by side takes half as long as in turn.
fn checksums(blocks: &[(Owner, Bytes)]) -> Vec<(Owner, Checksum)> {
    let mut sums = Vec::with_capacity(blocks.len());
    for group in blocks.chunks(FETCHED_TOGETHER) {
        let lines = (0..BLOCK).step_by(CACHE_LINE_BYTES);
        std::hint::black_box(lines.flat_map(|at| group.iter().map(move |(_, bytes)| bytes[at])).fold(0, |a, b| a ^ b));
        sums.extend(group.iter().map(|(owner, bytes)| (*owner, checksum(bytes))));
    }
    sums
}

/// Whether a band holds one long run of a volume. Nobody is likely to read that soon, or to clean around it.
fn is_streamed(blocks: &[(Owner, Bytes)]) -> bool {
    let breaks = blocks.windows(2).filter(|pair| match (pair[0].0, pair[1].0) {
        (Owner::Data(key), Owner::Data(next)) => next.block() != key.block() + 1,
        _ => true,
    });
    blocks.len() >= STREAMED_BLOCKS && breaks.count() <= blocks.len() / STREAMED_BLOCKS
}

/// Appends `count` runs of parity to the runs of data.
fn add_parity(runs: &mut Vec<Vec<Bytes>>, count: usize) {
    if let [only] = runs.as_slice() {
        let copy = only.clone();
        return runs.resize(1 + count, copy);
    }
    let rows = runs[0].len();
    let mut outputs = vec![vec![0; rows * BLOCK]; count];
    for row in 0..rows {
        let data: SmallVec<[&[u8]; 16]> = runs.iter().map(|run| &run[row][..]).collect();
        let mut cells: SmallVec<[&mut [u8]; 2]> =
            outputs.iter_mut().map(|out| &mut out[row * BLOCK..][..BLOCK]).collect();
        parity::encode(&data, &mut cells);
    }
    if planted("wrong-q") && count == 2 {
        outputs[1] = outputs[0].clone();
    }
    runs.extend(outputs.into_iter().map(|out| vec![out.into()]));
}
