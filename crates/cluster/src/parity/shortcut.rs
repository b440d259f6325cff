//! Reads of one block out of the host's memory, with no wait. Whatever needs a repair is left to the usual route.

use holdfast_format::{BLOCK, Pointer, Segment};
use holdfast_raid::{Shape, parity};
use smallvec::SmallVec;

use super::read::Proof;
use super::{Parity, State};

impl Parity {
    /// Appends a block, and fails unless that matches its checksum. On failure `out` may have anything appended.
    pub fn read_now(&self, pointer: Pointer, out: &mut Vec<u8>) -> Option<()> {
        let (state, address, start) = (self.state(), pointer.address, out.len());
        let segment = state.segments.get(&address.segment())?;
        let Some((link, offset)) = state.source(*segment.columns.get(address.column())?, address.row(), false) else {
            return self.reconstruct_now(&state, segment, pointer, out);
        };
        self.shelf.read_now(link, offset, BLOCK, out)?;
        Proof::Sum(pointer.checksum).holds(&out[start..]).then_some(())
    }

    /// Works out a block whose disk is away or taken out, from the rest of its row.
    fn reconstruct_now(&self, state: &State, segment: &Segment, pointer: Pointer, out: &mut Vec<u8>) -> Option<()> {
        let (shape, row) = (Shape::of(segment), pointer.address.row());
        let want = shape.cell(row, pointer.address.column()).filter(|&cell| cell < shape.data)?;
        let (mut bytes, mut starts) = (Vec::with_capacity(shape.width() * BLOCK), SmallVec::<[_; 16]>::new());
        for cell in 0..shape.width() {
            let source = state.source(segment.columns[shape.column(row, cell)], row, false);
            starts.push(source.map(|_| bytes.len()));
            if let Some((link, offset)) = source {
                self.shelf.read_now(link, offset, BLOCK, &mut bytes)?;
            }
        }
        let cells: SmallVec<[_; 16]> = starts.iter().map(|start| start.map(|at| &bytes[at..at + BLOCK])).collect();
        let (start, proof) = (out.len(), Proof::Sum(pointer.checksum));
        out.resize(start + BLOCK, 0);
        let is_solved = parity::solve(shape.data, &cells, want, &mut out[start..], |bytes| proof.holds(bytes));
        is_solved.then(|| self.env.stats().reconstructed_blocks += 1)
    }
}
