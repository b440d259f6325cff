//! Reads of one block out of the host's memory, with no wait. Whatever needs a repair is left to the usual route.

use holdfast_format::{BLOCK, Column, Pointer, Segment};
use holdfast_pool::members::LinkId;
use holdfast_pool::model::Pool;
use holdfast_pool::repair::{Proof, solve_cell};
use holdfast_raid::Shape;
use smallvec::SmallVec;

use super::Parity;
use super::hedge::usual_column;
use crate::protocol::parity::Shortcut;

impl Shortcut for Parity {
    fn read_now(&self, pointer: Pointer, out: &mut Vec<u8>) -> Option<()> {
        let (pool, address, start) = (self.pool(), pointer.address, out.len());
        let segment = pool.segments.get(address.segment())?;
        let Some((link, offset)) = source(&pool, usual_column(&pool, segment, address)?, address.row()) else {
            out.extend(reconstruct(self, &pool, segment, pointer)?);
            self.env.stats().reconstructed_blocks += 1;
            return Some(());
        };
        self.disks.read_now(link, offset, BLOCK, out)?;
        Proof::Sum(pointer.checksum).holds(&out[start..]).then_some(())
    }
}

/// Where a cell lies, unless its disk is away or taken out.
fn source(pool: &Pool, column: Column, row: u32) -> Option<(LinkId, u64)> {
    let member = pool.members.by_id(column.member).filter(|member| !member.record.failed)?;
    Some((member.link()?, member.label.offset(column.slab, row)))
}

/// Works out a block from the rest of its row.
fn reconstruct(parity: &Parity, pool: &Pool, segment: &Segment, pointer: Pointer) -> Option<Vec<u8>> {
    let (shape, row) = (Shape::of(segment), pointer.address.row());
    let want = shape.cell(row, pointer.address.column()).filter(|&cell| cell < shape.data)?;
    let (mut bytes, mut starts) = (Vec::with_capacity(shape.width() * BLOCK), SmallVec::<[_; 16]>::new());
    for cell in 0..shape.width() {
        let source = source(pool, segment.columns[shape.column(row, cell)], row);
        starts.push(source.map(|_| bytes.len()));
        if let Some((link, offset)) = source {
            parity.disks.read_now(link, offset, BLOCK, &mut bytes)?;
        }
    }
    let cells: SmallVec<[_; 16]> = starts.iter().map(|start| start.map(|at| &bytes[at..at + BLOCK])).collect();
    solve_cell(shape, &cells, want, Proof::Sum(pointer.checksum))
}
