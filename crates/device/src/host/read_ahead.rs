//! Decides which reads the kernel may read ahead of.
//!
//! Left to itself it reads a member's parity too, which a client's long reads skip. They come several at a time and
//! need no help. Short reads in a row do, and so does a pass over whole slabs.

use std::sync::{Mutex, PoisonError};

const SHORT_BYTES: usize = 128 << 10;
const WHOLE_SLAB_BYTES: usize = 1 << 20;
/// A stream of reads skips this much parity at most.
const GAP_BYTES: u64 = 512 << 10;
const STREAK: u32 = 3;

/// The last read's offset, and how many short reads have led up to it.
#[derive(Default)]
pub struct ReadAhead(Mutex<(u64, u32)>);

impl ReadAhead {
    /// A read that is tried again gets the same answer.
    pub fn suits(&self, offset: u64, length: usize) -> bool {
        let (last, streak) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let step = offset.wrapping_sub(std::mem::replace(last, offset));
        let follows = length <= SHORT_BYTES && step <= SHORT_BYTES as u64 + GAP_BYTES;
        *streak = if follows { (*streak + u32::from(step > 0)).min(STREAK) } else { 0 };
        *streak == STREAK || length >= WHOLE_SLAB_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_short_reads_in_a_row_and_whole_slabs_are_read_ahead_of() {
        let verdicts = |stride: u64, length: usize| {
            let policy = ReadAhead::default();
            [0, 1, 2, 2, 3, 4].map(|step| policy.suits((1 << 30) + step * stride, length))
        };
        assert_eq!(verdicts(4096, 4096), [false, false, false, false, true, true]);
        assert_eq!(verdicts(1 << 24, 4096), [false; 6]);
        assert_eq!(verdicts(256 << 10, 256 << 10), [false; 6]);
        assert_eq!(verdicts(2 << 20, 2 << 20), [true; 6]);
    }
}
