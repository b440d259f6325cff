//! Blocking I/O on a locked file or block device.
//!
//! Linux reports a failed write-back once to each open file, to whichever sync comes first. So flushes and durable
//! writes use separate open files, and each kind takes turns: neither can swallow an error meant for another.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, IoSlice, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Instant;

use bytes::Bytes;
use rustix::fs::{Advice, AtFlags, StatxFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::{failed, open_error, syscalls};
use crate::{DeviceError, OpenError};

/// The kernel's limit for one vectored write.
const MAX_SLICES: usize = 1024;
/// Writes this long go to the media at once, so that little is left for the flush.
const EARLY_WRITE_BACK_BYTES: u64 = 128 << 10;
/// The kernel reads ahead only of reads this long, which pass over whole slabs. For others it would fetch parity.
const WHOLE_SLAB_BYTES: usize = 1 << 20;

pub struct DiskFile {
    file: File,
    /// The same file, opened so that the kernel reads ahead.
    streamer: Arc<File>,
    size: u64,
    regular: bool,
    durable_turn: Mutex<()>,
    flusher: Mutex<Flusher>,
    /// Set for good, since a later write can give a truncated file its length back but not its data.
    gone: OnceLock<DeviceError>,
    reads_without_waiting: AtomicBool,
}

struct Flusher {
    file: File,
    last_failure: Option<(Instant, DeviceError)>,
}

impl DiskFile {
    pub fn open(path: &Path, writable: bool) -> Result<Self, OpenError> {
        let kind = path.metadata().map_err(open_error)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            let what = if kind.is_dir() { "a folder" } else { "a socket, pipe or character device" };
            return Err(failed(format!("it is {what}, not a file or a block device")));
        }
        // On a block device this fails while a file system or another exclusive user has it.
        let exclusive = if writable && kind.is_block_device() { libc::O_EXCL } else { 0 };
        let mut options = OpenOptions::new();
        let flusher = options.read(true).write(writable).open(path).map_err(open_error)?;
        let streamer = Arc::new(flusher.try_clone().map_err(failed)?);
        let mut file = options.custom_flags(exclusive).open(path).map_err(open_error)?;
        if identity(&file)? != identity(&flusher)? {
            return Err(failed("it was replaced while it was being opened"));
        }
        match if writable { file.try_lock() } else { file.try_lock_shared() } {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(OpenError::Busy),
            Err(TryLockError::Error(error)) => return Err(failed(format!("cannot lock it: {error}"))),
        }
        // A hint, which some file systems do not take.
        let _ = rustix::fs::fadvise(&file, 0, None, Advice::Random);
        Ok(Self {
            size: file.seek(SeekFrom::End(0)).map_err(failed)?,
            file,
            streamer,
            regular: kind.is_file(),
            durable_turn: Mutex::new(()),
            flusher: Mutex::new(Flusher { file: flusher, last_failure: None }),
            gone: OnceLock::new(),
            reads_without_waiting: AtomicBool::new(true),
        })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// An open file that does not keep the disk locked.
    pub fn unlocked(&self) -> Arc<File> {
        self.streamer.clone()
    }

    fn reader(&self, length: usize) -> &File {
        if length >= WHOLE_SLAB_BYTES { &self.streamer } else { &self.file }
    }

    /// Fills an empty buffer that has room for `length` bytes.
    pub fn read(&self, offset: u64, buffer: &mut Vec<u8>, length: usize) -> Result<(), DeviceError> {
        self.check_range(offset, length as u64)?;
        let file = self.reader(length);
        while buffer.len() < length {
            let (at, missing) = (offset + buffer.len() as u64, length - buffer.len());
            match syscalls::read_appending(file, at, buffer, missing, true) {
                Ok(0) => return Err(self.lose("it has shrunk")),
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(device_error(error)),
                _ => {}
            }
        }
        Ok(())
    }

    pub fn read_now(&self, offset: u64, length: usize) -> Option<Bytes> {
        if !self.reads_without_waiting.load(Ordering::Relaxed) || self.check_range(offset, length as u64).is_err() {
            return None;
        }
        let mut buffer = Vec::with_capacity(length);
        let outcome = syscalls::read_appending(self.reader(length), offset, &mut buffer, length, false);
        if outcome.is_err_and(|error| error.kind() == io::ErrorKind::Unsupported) {
            self.reads_without_waiting.store(false, Ordering::Relaxed);
        }
        (buffer.len() == length).then(|| buffer.into())
    }

    pub fn write(&self, offset: u64, buffers: &[Bytes], durable: bool) -> Result<(), DeviceError> {
        let length = buffers.iter().map(|buffer| buffer.len() as u64).sum();
        self.check_range(offset, length)?;
        self.check_whole()?;
        if durable {
            let _turn = self.durable_turn.lock().unwrap_or_else(PoisonError::into_inner);
            self.write_all(offset, buffers, ReadWriteFlags::DSYNC).map_err(device_error)?;
            return self.check_whole();
        }
        self.write_all(offset, buffers, ReadWriteFlags::empty()).map_err(device_error)?;
        if length >= EARLY_WRITE_BACK_BYTES {
            syscalls::start_write_back(&self.file, offset, length);
        }
        Ok(())
    }

    /// Also fails if another flush has failed since this one was `submitted`, as both cover the same writes.
    pub fn flush(&self, submitted: Instant) -> Result<(), DeviceError> {
        let mut flusher = self.flusher.lock().unwrap_or_else(PoisonError::into_inner);
        if let Err(error) = flusher.file.sync_data() {
            flusher.last_failure = Some((Instant::now(), device_error(error)));
        }
        self.check_whole()?;
        match &flusher.last_failure {
            Some((at, error)) if *at >= submitted => Err(error.clone()),
            _ => Ok(()),
        }
    }

    fn write_all(&self, mut offset: u64, buffers: &[Bytes], flags: ReadWriteFlags) -> io::Result<()> {
        let mut slices: Vec<_> = buffers.iter().filter(|bytes| !bytes.is_empty()).map(|b| IoSlice::new(b)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match rustix::io::pwritev2(&self.file, &rest[..rest.len().min(MAX_SLICES)], offset, flags) {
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

fn identity(file: &File) -> Result<(u64, u64), OpenError> {
    file.metadata().map(|metadata| (metadata.dev(), metadata.ino())).map_err(failed)
}

/// Avoids asking for the times, after which the kernel would have to journal new ones at the next write.
fn links_and_size(file: &File) -> io::Result<(u64, u64)> {
    match rustix::fs::statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::NLINK | StatxFlags::SIZE) {
        Ok(status) => Ok((status.stx_nlink.into(), status.stx_size)),
        Err(_) => file.metadata().map(|metadata| (metadata.nlink(), metadata.len())),
    }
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
    fn a_failed_flush_fails_those_submitted_before_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let disk = DiskFile::open(file.path(), true).unwrap();
        let submitted = Instant::now();
        disk.flusher.lock().unwrap().last_failure = Some((Instant::now(), DeviceError::Full));
        assert_eq!(disk.flush(submitted), Err(DeviceError::Full));
        std::thread::sleep(std::time::Duration::from_millis(1));
        assert_eq!(disk.flush(Instant::now()), Ok(()));
    }
}
