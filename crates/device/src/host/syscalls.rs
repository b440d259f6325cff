//! The system calls that have no safe wrapper.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// Appends up to `most` bytes from `offset` into the buffer's spare capacity, which is not zeroed first.
/// Unless `may_wait`, it takes only what is in the page cache.
pub fn read_appending(
    file: &File,
    offset: u64,
    buffer: &mut Vec<u8>,
    most: usize,
    may_wait: bool,
) -> io::Result<usize> {
    let offset = libc::off_t::try_from(offset).map_err(io::Error::other)?;
    let spare = &mut buffer.spare_capacity_mut()[..most];
    let slice = libc::iovec { iov_base: spare.as_mut_ptr().cast(), iov_len: spare.len() };
    let flags = if may_wait { 0 } else { libc::RWF_NOWAIT };
    // SAFETY: the one slice is memory that `buffer` owns and nothing else refers to during the call.
    let count = unsafe { libc::preadv2(file.as_raw_fd(), &slice, 1, offset, flags) };
    let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
    // SAFETY: the kernel has initialised `count` bytes of the spare capacity, and no more than it was given.
    unsafe { buffer.set_len(buffer.len() + count) };
    Ok(count)
}

/// Asks the kernel to begin writing a range to the media. It is a hint: a failure shows at the next sync.
pub fn start_write_back(file: &File, offset: u64, length: u64) {
    if let (Ok(offset), Ok(length)) = (offset.try_into(), length.try_into()) {
        // SAFETY: the call takes no memory, and `file` keeps the descriptor open.
        unsafe { libc::sync_file_range(file.as_raw_fd(), offset, length, libc::SYNC_FILE_RANGE_WRITE) };
    }
}
