//! Whole-row writes to fresh space.
//!
//! Blocks go out in *bands*: some rows of one stripe, filled column by column so that each disk gets one long run.
//! A band starts with its summary, and is padded with zeros.

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_format::{
    Address, BLOCK, Checksum, ColumnState, MemberId, Owner, Pointer, SegmentId, Summary, ZEROS, checksum,
};
use holdfast_raid::{Shape, parity};
use smallvec::SmallVec;

use super::{Parity, State, Stream};
use crate::Result;
use crate::disk::{DiskError, Link};
use crate::planted::planted;
use crate::runtime::breathe;

/// Bands are sent to the disks once they hold this many blocks.
const GATHERED_BLOCKS: usize = 1500;
/// A run this long counts as streamed.
const STREAMED_BLOCKS: usize = 64;
const FETCHED_TOGETHER: usize = 8;
const CACHE_LINE_BYTES: usize = 64;

/// One disk's part of a band.
struct Strip {
    segment: SegmentId,
    member: MemberId,
    link: Link,
    op: Op,
}

impl Parity {
    /// Writes the blocks, which then count as live and can be read. They are durable after the next commit.
    pub(super) async fn write(&self, stream: Stream, mut blocks: Vec<(Owner, Bytes)>) -> Result<Vec<Pointer>> {
        let (mut pointers, mut writes) = (Vec::with_capacity(blocks.len()), Vec::new());
        let (mut strips, mut sent) = (Vec::new(), 0);

        while pointers.len() < blocks.len() {
            self.state().check_running()?;
            strips.extend(self.state().lay_band(stream, &mut blocks[pointers.len()..], &mut pointers)?);
            // Strips that are sent together are merged. The first go early, to give the disks something to do.
            if pointers.len() >= blocks.len().min(sent + sent.min(GATHERED_BLOCKS)) {
                sent = pointers.len();
                for Strip { segment, member, link, op } in strips.drain(..) {
                    writes.push((segment, member, self.io(member, &link, op)));
                }
            }
            breathe().await;
        }
        for (segment, member, write) in writes {
            if write.await == Err(DiskError::Io) {
                self.state().mark(segment, member, ColumnState::Unwritable);
            }
        }
        let mut state = self.state();
        let is_broken = |id| state.segments.get(id).is_some_and(|it| state.unsound_columns(it) > it.parity.into());
        if state.written.iter().any(is_broken)
            && let Err(why) = state.check_quorum()
        {
            state.halt(why);
        }
        state.check_running().map(|()| pointers)
    }
}

impl State {
    /// Takes as many of the blocks as the next band holds, and appends their pointers.
    fn lay_band(
        &mut self,
        stream: Stream,
        blocks: &mut [(Owner, Bytes)],
        pointers: &mut Vec<Pointer>,
    ) -> Result<Vec<Strip>> {
        let id = self.segment_for(stream)?;
        let segment = self.segments.get_mut(&id).expect("an open segment exists");
        let (shape, top) = (Shape::of(segment), segment.rows);
        let rows = (shape.band_rows(top, self.slab_rows) as usize).min((blocks.len() + 1).div_ceil(shape.data));
        let count = blocks.len().min(rows * shape.data - 1);
        let blocks = &mut blocks[..count];
        let uncached = is_streamed(blocks);
        let summary = Summary { rows: rows as u16, blocks: checksums(blocks) };
        pointers.extend(band_blocks(id, shape, top, &summary).map(|(_, pointer)| pointer));
        segment.rows += rows as u32;
        segment.live += blocks.len() as u32;

        let mut cells = [Bytes::from(summary.encode(segment.nonce, top))]
            .into_iter()
            .chain(blocks.iter_mut().map(|(_, bytes)| std::mem::take(bytes)))
            .chain(std::iter::repeat(Bytes::from_static(&ZEROS)));
        let mut runs: Vec<Vec<Bytes>> = (0..shape.data).map(|_| cells.by_ref().take(rows).collect()).collect();
        add_parity(&mut runs, shape.parity);

        let mut places: Vec<_> =
            runs.into_iter().enumerate().map(|(cell, run)| (segment.columns[shape.column(top, cell)], run)).collect();
        let (shadow, is_full) = (segment.shadow, segment.rows + 1 >= self.slab_rows);
        if let (Some(shadow), Some((source, _))) = (shadow, self.replacement())
            && let Some((_, run)) = places.iter().find(|(column, _)| column.member == source.id())
        {
            places.push((shadow, run.clone()));
        }
        if is_full {
            self.seal(id);
        }
        self.written.insert(id);
        let strips =
            places.into_iter().filter(|(column, _)| column.state == ColumnState::Good).map(|(column, buffers)| {
                let seat = self.seat_mut(column.member).expect("a column is on a member");
                seat.unsynced.insert(id);
                let link = seat.link.clone().expect("open segments are sealed when a disk goes");
                let op = Op::Write { offset: seat.label.offset(column.slab, top), buffers, durable: false, uncached };
                Strip { segment: id, member: column.member, link, op }
            });
        Ok(strips.collect())
    }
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

/// The blocks of the band at row `top`.
pub(super) fn band_blocks(
    id: SegmentId,
    shape: Shape,
    top: u32,
    summary: &Summary,
) -> impl Iterator<Item = (Owner, Pointer)> {
    let rows = usize::from(summary.rows);
    summary.blocks.iter().zip(1..).map(move |(&(owner, checksum), index)| {
        let address = Address::new(id, shape.column(top, index / rows), top + (index % rows) as u32);
        (owner, Pointer { address, checksum })
    })
}

/// Appends `count` runs of parity to the runs of data.
pub(super) fn add_parity(runs: &mut Vec<Vec<Bytes>>, count: usize) {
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
