//! Blocking I/O on a locked file or block device.
//!
//! Linux reports a failed write-back once to each open file, to whichever sync comes first. So flushes and durable
//! writes use separate open files, and each kind takes turns: neither can swallow an error meant for another.

use std::fs::File;
use std::io::{self, IoSlice};
use std::num::NonZeroU64;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Instant;

use bytes::Bytes;
use rustix::fs::{Advice, FallocateFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::direct::{self, Direct};
use super::presence::{Presence, device_size, links_and_size};
use super::resident::Resident;
use super::{failed, opening, syscalls};
use crate::{DeviceError, Mode, OpenError, Traits};

/// The kernel's limit for one vectored write.
const MAX_SLICES: usize = 1024;
/// Writes this long go to the media at once, so that little is left for the flush.
const EARLY_WRITE_BACK_BYTES: usize = 128 << 10;

pub struct DiskFile {
    file: File,
    direct: Option<Direct>,
    unlocked: Arc<File>,
    size: u64,
    regular: bool,
    traits: Traits,
    presence: Presence,
    durable_turn: Mutex<()>,
    flusher: Mutex<Flusher>,
    /// Set for good, since a later write can give a truncated file its length back but not its data.
    gone: OnceLock<DeviceError>,
    resident: Resident,
}

struct Flusher {
    file: File,
    last_failure: Option<(Instant, DeviceError)>,
}

impl DiskFile {
    pub fn open(path: &Path, mode: Mode) -> Result<Self, OpenError> {
        let opened = opening::open(path, mode)?;
        let (traits, regular) = (opened.traits(), opened.found.is_file());
        // These are hints, which some file systems do not take. The kernel's own read-ahead would fetch parity too.
        let _ = rustix::fs::fadvise(&opened.locked, 0, None, Advice::Random);
        if !regular && mode.is_writable() {
            // Another host may have written to the device since this one last read it.
            let _ = rustix::fs::fadvise(&opened.locked, 0, None, Advice::DontNeed);
        }
        Ok(Self {
            size: device_size(&opened.locked).map_err(failed)?,
            unlocked: Arc::new(opened.flusher.try_clone().map_err(failed)?),
            presence: Presence::new(path, &opened.found),
            file: opened.locked,
            direct: opened.direct.map(Direct::new),
            regular,
            traits,
            durable_turn: Mutex::new(()),
            flusher: Mutex::new(Flusher { file: opened.flusher, last_failure: None }),
            gone: OnceLock::new(),
            resident: Resident::new(mode.is_writable()),
        })
    }

    pub fn traits(&self) -> Traits {
        self.traits
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Whether another host may reach it too. A write that waited in this host's cache could then land on the next
    /// owner's data, long after its process has been fenced.
    pub fn may_be_shared(&self) -> bool {
        !self.regular
    }

    /// An open file that does not keep the disk locked.
    pub fn unlocked(&self) -> Arc<File> {
        self.unlocked.clone()
    }

    /// Appends to a buffer that has room for `length` more bytes, at an aligned address if it is to be `uncached`.
    pub fn read(&self, offset: u64, buffer: &mut Vec<u8>, length: usize, uncached: bool) -> Result<(), DeviceError> {
        self.check_range(offset, length as u64)?;
        let mut read = |file: &File| read_all(file, offset, buffer, length);
        let direct = self.direct.as_ref().filter(|_| uncached).and_then(|it| it.attempt(offset, length, &mut read));
        let cached = || {
            if uncached {
                // The next best thing to going past the cache is to empty it first.
                let page = rustix::param::page_size() as u64;
                let (start, end) = (offset / page * page, (offset + length as u64).next_multiple_of(page));
                let _ = rustix::fs::fadvise(&self.file, start, NonZeroU64::new(end - start), Advice::DontNeed);
            }
            read(&self.file)
        };
        direct.unwrap_or_else(cached).map_err(|error| self.explain(error))
    }

    pub fn read_now(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> bool {
        self.check_range(offset, length as u64).is_ok() && self.resident.read(&self.file, offset, length, out)
    }

    /// With a `scratch` that [`direct::scratch_for`] made, it goes past the page cache if it can.
    pub fn write(
        &self,
        offset: u64,
        buffers: &[Bytes],
        durable: bool,
        scratch: Option<&mut Vec<u8>>,
    ) -> Result<(), DeviceError> {
        let length: usize = buffers.iter().map(Bytes::len).sum();
        self.check_range(offset, length as u64)?;
        self.check_whole()?;
        let _turn = durable.then(|| self.durable_turn.lock().unwrap_or_else(PoisonError::into_inner));
        let flags = if durable { ReadWriteFlags::DSYNC } else { ReadWriteFlags::empty() };
        let direct = self.direct.as_ref().zip(scratch).and_then(|(direct, scratch)| {
            let mut slices = direct::align(buffers, scratch)?;
            direct.attempt(offset, length, |file| write_all(file, offset, &mut slices, flags))
        });
        let cached = || {
            let mut slices: Vec<_> = buffers.iter().filter(|it| !it.is_empty()).map(|it| IoSlice::new(it)).collect();
            write_all(&self.file, offset, &mut slices, flags)?;
            if !durable && (length >= EARLY_WRITE_BACK_BYTES || self.may_be_shared()) {
                syscalls::start_write_back(&self.file, offset, length as u64);
            }
            Ok(())
        };
        // A plain write that fails would cost its slab, even if the whole disk is only away for a moment. Through the
        // cache, it is the next flush that fails, and the disk catches up later.
        let outcome = direct.filter(|outcome| durable || outcome.is_ok()).unwrap_or_else(cached);
        outcome.map_err(|error| self.explain(error))?;
        if durable { self.check_whole() } else { Ok(()) }
    }

    /// Also fails if another flush has failed since this one was `submitted`, as both cover the same writes.
    pub fn flush(&self, submitted: Instant) -> Result<(), DeviceError> {
        let mut flusher = self.flusher.lock().unwrap_or_else(PoisonError::into_inner);
        if let Err(error) = flusher.file.sync_data() {
            flusher.last_failure = Some((Instant::now(), self.explain(error)));
        }
        self.check_whole()?;
        match &flusher.last_failure {
            Some((at, error)) if *at >= submitted => Err(error.clone()),
            _ => Ok(()),
        }
    }

    pub fn discard(&self, offset: u64, length: u64) -> Result<(), DeviceError> {
        self.check_range(offset, length)?;
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let outcome = match self.regular {
            true => rustix::fs::fallocate(&self.file, punch, offset, length).map_err(io::Error::from),
            false => syscalls::discard_blocks(&self.file, offset, length),
        };
        outcome.map_err(|error| self.explain(error))
    }

    pub fn allocate(&self, offset: u64, length: u64) -> Result<(), DeviceError> {
        self.check_range(offset, length)?;
        let outcome = rustix::fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, offset, length);
        outcome.map_err(|errno| self.explain(errno.into()))
    }

    /// Yields the present size, or fails if the disk has gone.
    pub fn look(&self) -> Result<u64, DeviceError> {
        self.check_whole()?;
        let size = device_size(&self.file).map_err(device_error)?;
        match self.presence.departure() {
            Some(why) => Err(self.lose(why)),
            None if size == 0 && self.size > 0 => Err(self.lose("its device was unplugged")),
            None if size < self.size => Err(self.lose("it has shrunk")),
            None => Ok(size),
        }
    }

    /// An unplugged block device has no size, so it fails reads as a short file would, and writes as a full one would.
    fn explain(&self, error: io::Error) -> DeviceError {
        match self.look() {
            Err(gone @ DeviceError::Gone(_)) => gone,
            _ if error.kind() == io::ErrorKind::UnexpectedEof => self.lose("it has shrunk"),
            _ => device_error(error),
        }
    }

    fn check_range(&self, offset: u64, length: u64) -> Result<(), DeviceError> {
        match (self.gone.get(), offset.checked_add(length)) {
            (Some(gone), _) => Err(gone.clone()),
            (None, Some(end)) if end <= self.size => Ok(()),
            _ => Err(DeviceError::Io(format!("{length} bytes at offset {offset} lie past the end of the disk"))),
        }
    }

    /// A deleted or truncated file goes on accepting writes and syncs, but what they store is lost.
    fn check_whole(&self) -> Result<(), DeviceError> {
        if self.regular {
            match links_and_size(&self.file).map_err(device_error)? {
                (0, _) => drop(self.lose("its file was deleted")),
                (_, size) if size < self.size => drop(self.lose("its file was truncated")),
                _ => {}
            }
        }
        self.gone.get().cloned().map_or(Ok(()), Err)
    }

    fn lose(&self, reason: &str) -> DeviceError {
        self.gone.get_or_init(|| DeviceError::Gone(reason.to_owned())).clone()
    }
}

impl Drop for DiskFile {
    /// Closing would leave the lock with any child process that has not yet reached its exec.
    fn drop(&mut self) {
        let _ = self.file.unlock();
    }
}

/// Appends `length` bytes, or nothing if it fails.
fn read_all(file: &File, offset: u64, buffer: &mut Vec<u8>, length: usize) -> io::Result<()> {
    let start = buffer.len();
    while let done = buffer.len() - start
        && done < length
    {
        let error = match syscalls::read_appending(file, offset + done as u64, buffer, length - done, true) {
            Ok(0) => io::ErrorKind::UnexpectedEof.into(),
            Err(error) if error.kind() != io::ErrorKind::Interrupted => error,
            _ => continue,
        };
        buffer.truncate(start);
        return Err(error);
    }
    Ok(())
}

fn write_all(file: &File, mut offset: u64, mut rest: &mut [IoSlice<'_>], flags: ReadWriteFlags) -> io::Result<()> {
    while !rest.is_empty() {
        match rustix::io::pwritev2(file, &rest[..rest.len().min(MAX_SLICES)], offset, flags) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => {
                offset += count as u64;
                IoSlice::advance_slices(&mut rest, count);
            }
            Err(Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

fn device_error(error: io::Error) -> DeviceError {
    match error.raw_os_error() {
        Some(libc::ENOSPC | libc::EDQUOT) => DeviceError::Full,
        Some(libc::ENODEV | libc::ENXIO | libc::ESTALE | libc::ENOTCONN) => DeviceError::Gone(error.to_string()),
        _ => DeviceError::Io(error.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_are_sorted_by_what_the_engine_should_do() {
        let sort = |number| device_error(io::Error::from_raw_os_error(number));
        assert_eq!([sort(libc::ENOSPC), sort(libc::EDQUOT)], [DeviceError::Full, DeviceError::Full]);
        assert!(matches!([sort(libc::ENODEV), sort(libc::ENXIO)], [DeviceError::Gone(_), DeviceError::Gone(_)]));
        assert!(matches!(sort(libc::EIO), DeviceError::Io(_)));
    }

    #[test]
    fn a_direct_write_that_fails_is_left_to_the_flush_unless_it_was_to_be_durable() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(1 << 16).unwrap();
        let mut disk = DiskFile::open(file.path(), Mode::Write).unwrap();
        disk.direct = Some(Direct::new(File::open(file.path()).unwrap()));
        let buffers = [Bytes::from(vec![7; 1 << 16])];
        let write = |durable| disk.write(0, &buffers, durable, Some(&mut direct::scratch_for(&buffers)));
        assert!(matches!(write(true), Err(DeviceError::Io(_))));
        assert_eq!(write(false), Ok(()));
        assert!(std::fs::read(file.path()).unwrap() == buffers[0]);
    }

    #[test]
    fn a_device_that_has_lost_its_size_is_gone_and_not_full() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(1 << 16).unwrap();
        let mut disk = DiskFile::open(file.path(), Mode::Write).unwrap();
        disk.regular = false;
        let no_space = || disk.explain(io::Error::from_raw_os_error(libc::ENOSPC));
        assert_eq!(no_space(), DeviceError::Full);
        file.as_file().set_len(0).unwrap();
        assert_eq!(no_space(), DeviceError::Gone("its device was unplugged".to_owned()));
    }

    #[test]
    fn a_failed_flush_fails_those_submitted_before_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let disk = DiskFile::open(file.path(), Mode::Write).unwrap();
        let submitted = Instant::now();
        disk.flusher.lock().unwrap().last_failure = Some((Instant::now(), DeviceError::Full));
        assert_eq!(disk.flush(submitted), Err(DeviceError::Full));
        std::thread::sleep(std::time::Duration::from_millis(1));
        assert_eq!(disk.flush(Instant::now()), Ok(()));
    }
}
