//! What it takes to go past the host's page cache: an open file for that, and memory at aligned addresses.

use std::fs::File;
use std::io::{self, IoSlice};
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;

/// Enough for any device whose sectors are no larger than a block.
const ALIGNMENT: usize = 4096;
/// How file systems say that they will not do it. SMB lets only the open file that holds the lock be used.
const REFUSALS: [i32; 6] = [libc::EINVAL, libc::EOPNOTSUPP, libc::ENOSYS, libc::EFAULT, libc::EACCES, libc::EPERM];

pub struct Direct {
    file: File,
    is_refused: AtomicBool,
}

impl Direct {
    pub fn new(file: File) -> Self {
        Self { file, is_refused: AtomicBool::new(false) }
    }

    /// Runs a transfer, or yields `None` if it has to be made through the page cache instead.
    pub fn attempt(
        &self,
        offset: u64,
        length: usize,
        transfer: impl FnOnce(&File) -> io::Result<()>,
    ) -> Option<io::Result<()>> {
        // A page that is shared with a cached write could not be dropped from the cache, and would go stale.
        let page = rustix::param::page_size();
        if self.is_refused.load(Ordering::Relaxed)
            || !offset.is_multiple_of(page as u64)
            || !length.is_multiple_of(page)
        {
            return None;
        }
        match transfer(&self.file) {
            Err(error) if error.raw_os_error().is_some_and(|number| REFUSALS.contains(&number)) => {
                self.is_refused.store(true, Ordering::Relaxed);
                None
            }
            outcome => Some(outcome),
        }
    }
}

/// A buffer that is padded up to an aligned address, with room for `length` bytes from there.
pub fn aligned_buffer(length: usize) -> Vec<u8> {
    let mut buffer: Vec<u8> = Vec::with_capacity(length + ALIGNMENT);
    buffer.resize(buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT, 0);
    buffer
}

fn is_aligned(bytes: &[u8]) -> bool {
    (bytes.as_ptr().addr() | bytes.len()).is_multiple_of(ALIGNMENT)
}

/// Room for copies of those buffers that cannot be written from where they are.
pub fn scratch_for(buffers: &[Bytes]) -> Vec<u8> {
    match buffers.iter().filter(|bytes| !is_aligned(bytes)).map(Bytes::len).sum() {
        0 => Vec::new(),
        length => aligned_buffer(length),
    }
}

/// The buffers' bytes at aligned addresses, with the help of what [`scratch_for`] made for them.
/// `None` unless each is a whole number of blocks.
pub fn align<'a>(buffers: &'a [Bytes], scratch: &'a mut Vec<u8>) -> Option<Vec<IoSlice<'a>>> {
    let buffers = || buffers.iter().filter(|bytes| !bytes.is_empty());
    buffers().all(|bytes| bytes.len().is_multiple_of(ALIGNMENT)).then_some(())?;
    let start = scratch.len();
    buffers().filter(|bytes| !is_aligned(bytes)).for_each(|bytes| scratch.extend_from_slice(bytes));
    let mut copies = &scratch[start..];
    let slice = |bytes: &'a Bytes| if is_aligned(bytes) { Some(&bytes[..]) } else { copies.split_off(..bytes.len()) };
    buffers().map(slice).map(|slice| slice.map(IoSlice::new)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block_at(misalignment: usize, byte: u8) -> Bytes {
        let mut buffer = aligned_buffer(misalignment + ALIGNMENT);
        let start = buffer.len() + misalignment;
        buffer.resize(start + ALIGNMENT, byte);
        Bytes::from(buffer).slice(start..)
    }

    #[test]
    fn only_misaligned_buffers_are_copied() {
        let buffers = [block_at(8, 1), block_at(0, 2), Bytes::new(), block_at(512, 3)];
        let mut scratch = scratch_for(&buffers);
        let slices = align(&buffers, &mut scratch).unwrap();
        assert!(slices.iter().all(|slice| is_aligned(slice)));
        assert_eq!(slices[1].as_ptr(), buffers[1].as_ptr());
        assert!(slices.iter().flat_map(|slice| slice.iter()).eq(buffers.iter().flatten()));
    }

    #[test]
    fn a_file_system_that_refuses_is_not_asked_again() {
        for refusal in [libc::EINVAL, libc::EACCES] {
            let direct = Direct::new(tempfile::tempfile().unwrap());
            let fail = |number| direct.attempt(0, 1 << 16, |_| Err(io::Error::from_raw_os_error(number)));
            assert!(fail(libc::EIO).is_some_and(|outcome| outcome.is_err()));
            assert!(fail(refusal).is_none());
            assert!(fail(libc::EIO).is_none());
        }
    }
}
