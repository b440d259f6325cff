//! Reads what the page cache holds of a file, without ever waiting for its disk.
//!
//! `RWF_NOWAIT` is not enough for that. On a miss it starts a read, and sleeps if the device's queue is full. So the
//! kernel is first asked whether it has every page.

use std::fs::File;
use std::io::ErrorKind;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::syscalls;

pub struct Resident {
    has_cachestat: AtomicBool,
    /// `mincore` calls every page resident for a user who may not write the file.
    may_use_mincore: bool,
    is_refused: AtomicBool,
}

impl Resident {
    pub fn new(is_writable: bool) -> Self {
        Self { has_cachestat: true.into(), may_use_mincore: is_writable, is_refused: false.into() }
    }

    /// Appends all the bytes and says so, or appends none.
    pub fn read(&self, file: &File, offset: u64, length: usize, out: &mut Vec<u8>) -> bool {
        if self.is_refused.load(Relaxed) || !self.has_pages(file, offset, length) {
            return false;
        }
        let start = out.len();
        out.reserve(length);
        let outcome = syscalls::read_appending(file, offset, out, length, false);
        if outcome.is_err_and(|error| error.kind() == ErrorKind::Unsupported) {
            self.is_refused.store(true, Relaxed);
        }
        let is_whole = out.len() == start + length;
        if !is_whole {
            out.truncate(start);
        }
        is_whole
    }

    fn has_pages(&self, file: &File, offset: u64, length: usize) -> bool {
        let page = rustix::param::page_size() as u64;
        let (first, end) = (offset / page, (offset + length as u64).div_ceil(page));
        let (offset, length) = (first * page, (end - first) * page);
        if self.has_cachestat.load(Relaxed) {
            match syscalls::cached_pages(file, offset, length) {
                Ok(pages) => return pages >= end - first,
                Err(_) => self.has_cachestat.store(false, Relaxed),
            }
        }
        self.may_use_mincore && syscalls::resident_pages(file, offset, length).is_ok_and(|pages| pages >= end - first)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn both_ways_of_asking_tell_a_cached_page_and_fetch_no_other() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(8 << 20).unwrap();
        file.write_all_at(&[7; 1 << 16], 0).unwrap();
        for has_cachestat in [true, false] {
            let resident = Resident { has_cachestat: has_cachestat.into(), ..Resident::new(true) };
            assert!(resident.has_pages(&file, 4096, 8192));
            assert!(!resident.read(&file, 4 << 20, 4096, &mut Vec::new()));
            assert!(!resident.has_pages(&file, 4 << 20, 4096));
        }
    }
}
