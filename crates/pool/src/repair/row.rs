//! The row solver. Reads, the shortcut, repair, scrub and the audit all get a missing or wrong cell from here.
//!
//! Nothing comes out that its proof does not accept. So any disk may be tried as a source, however stale.

use holdfast_format::{BLOCK, Checksum, Summary, checksum};
use holdfast_raid::{Shape, parity};

use crate::planted;

/// How to know a cell's right bytes.
#[derive(Debug, Clone, Copy)]
pub enum Proof {
    Sum(Checksum),
    /// It is the summary of the band that starts at this row of the segment with this nonce.
    Summary {
        nonce: u64,
        row: u32,
    },
}

impl Proof {
    #[inline]
    pub fn holds(self, bytes: &[u8]) -> bool {
        match self {
            Self::Sum(sum) => checksum(bytes) == sum || planted("no-checksum"),
            Self::Summary { nonce, row } => Summary::decode(bytes, nonce, row).is_ok(),
        }
    }
}

/// Works out data cell `want` from the row's other cells, trying every combination that the parity allows.
/// `cells` has the data cells and then the parity cells, with `None` for those that could not be read.
pub fn solve_cell(shape: Shape, cells: &[Option<&[u8]>], want: usize, proof: Proof) -> Option<Vec<u8>> {
    assert!(cells.len() == shape.width() && want < shape.data, "cell {want} is no data cell of {shape:?}");
    let mut out = vec![0; BLOCK];
    parity::solve(shape.data, cells, want, &mut out, |bytes| proof.holds(bytes)).then_some(out)
}
