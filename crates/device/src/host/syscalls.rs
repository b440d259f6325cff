//! The system calls that have no safe wrapper.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use memmap2::{MmapMut, MmapOptions};

/// Linux has had it since 6.5.
const SYS_CACHESTAT: libc::c_long = 451;
const BLKDISCARD: libc::Ioctl = libc::_IO(0x12, 119);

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

/// How many pages of a range are in the page cache, or on their way into it.
pub fn cached_pages(file: &File, offset: u64, length: u64) -> io::Result<u64> {
    let (range, mut counts) = ([offset, length], [0u64; 5]);
    // SAFETY: the arrays have the layout of `cachestat_range` and `cachestat`, and outlive the call.
    let outcome = unsafe { libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0) };
    if outcome == 0 { Ok(counts[0]) } else { Err(io::Error::last_os_error()) }
}

/// As [`cached_pages`] for whole pages, in three system calls that every Linux has.
pub fn resident_pages(file: &File, offset: u64, length: u64) -> io::Result<u64> {
    let map = MmapOptions::new().offset(offset).len(length as usize).map_raw_read_only(file)?;
    let mut pages = vec![0u8; map.len().div_ceil(rustix::param::page_size())];
    // SAFETY: the range is mapped, and `pages` has a byte for each of its pages.
    if unsafe { libc::mincore(map.as_mut_ptr().cast(), map.len(), pages.as_mut_ptr()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(pages.iter().filter(|&page| page & 1 == 1).count() as u64)
}

pub fn discard_blocks(device: &File, offset: u64, length: u64) -> io::Result<()> {
    // SAFETY: the request reads two `u64`, which outlive the call.
    match unsafe { libc::ioctl(device.as_raw_fd(), BLKDISCARD, [offset, length].as_ptr()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Maps the whole of a file that this process has just made, and keeps it out of core dumps.
pub fn map_ring(file: &File) -> io::Result<MmapMut> {
    // SAFETY: the file is new and private, and other processes of this program only read it.
    let map = unsafe { MmapOptions::new().populate().map_mut(file) }?;
    map.advise(memmap2::Advice::DontDump)?;
    Ok(map)
}
