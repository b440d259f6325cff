//! An attached volume, and batches of changes to it.

use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use holdfast_cluster::Edit;

use super::error::public;
use super::{Error, Result};
use crate::admin::{Link, MAX_DATA_BYTES, Request};
use crate::failure::Failure;

/// An attached volume or snapshot. Dropping it detaches it, and does not flush. It stays attached across a rename.
///
/// Calls on one `Volume` take turns: attach again for each thread that should work in parallel. No reader sees half
/// of a write of up to 4 MiB. Longer reads and writes are made in parts of that size.
pub struct Volume {
    name: String,
    link: Mutex<Option<Link>>,
}

impl Volume {
    pub(super) fn new(name: &str, link: Link) -> Self {
        Self { name: name.to_owned(), link: Mutex::new(Some(link)) }
    }

    /// The size in bytes, which follows a resize.
    pub fn size(&self) -> Result<u64> {
        self.with_link(Link::size)
    }

    /// Fills `buffer` from `offset`. What was never written reads as zeros.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.with_link(|link| {
            for (offset, mut part) in part_offsets(link, offset, buffer.len())?.zip(buffer.chunks_mut(MAX_DATA_BYTES)) {
                for piece in link.read(offset, part.len())? {
                    std::io::Write::write_all(&mut part, &piece)?;
                }
            }
            Ok(())
        })
    }

    /// Writes `data` at `offset`. It is durable after the next [`flush`](Self::flush).
    pub fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.with_link(|link| {
            for (offset, part) in part_offsets(link, offset, data.len())?.zip(data.chunks(MAX_DATA_BYTES)) {
                link.perform(Request::Write { offset, data: Bytes::copy_from_slice(part) })?;
            }
            Ok(())
        })
    }

    /// Makes a range read as zeros, and gives its space back.
    pub fn trim(&self, offset: u64, length: u64) -> Result<()> {
        self.perform(Request::Zero { offset, length })
    }

    /// Makes all of a batch's changes or none, for readers and across a crash. Batches become durable in order, at
    /// the latest with the next [`flush`](Self::flush).
    ///
    /// A batch may always write to 64 blocks of 4 KiB; a larger pool allows up to 1,024. One past the limit fails
    /// with [`Error::Invalid`].
    pub fn apply(&self, batch: Batch) -> Result<()> {
        self.perform(Request::Batch(batch.0))
    }

    /// Makes every write so far survive a power cut, together with the loss of as many disks as the layout tolerates.
    pub fn flush(&self) -> Result<()> {
        self.perform(Request::Flush)
    }

    /// Takes the snapshot `VOL@name`. It holds every write so far, and is durable on return.
    pub fn snapshot(&self, name: &str) -> Result<()> {
        if self.name.contains('@') {
            return Err(Error::ReadOnly);
        }
        self.perform(Request::Snapshot(name.to_owned()))
    }

    /// Ends the attachment. Later calls fail with [`Error::Detached`].
    pub fn detach(&self) {
        if let Some(mut link) = self.lock().take() {
            // Only a cluster that has stopped can fail this, and it has no attachments.
            let _ = link.perform(Request::Detach);
        }
    }

    fn perform(&self, request: Request) -> Result<()> {
        self.with_link(|link| link.perform(request).map(drop))
    }

    fn with_link<T>(&self, work: impl FnOnce(&mut Link) -> Result<T, Failure>) -> Result<T> {
        work(self.lock().as_mut().ok_or(Error::Detached)?).map_err(public)
    }

    fn lock(&self) -> MutexGuard<'_, Option<Link>> {
        self.link.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Where each part of a transfer starts. The engine checks the range of a single part; any other is checked here.
fn part_offsets(link: &mut Link, offset: u64, length: usize) -> Result<impl Iterator<Item = u64> + use<>, Failure> {
    if !(1..=MAX_DATA_BYTES).contains(&length) {
        link.check_range(offset, length as u64)?;
    }
    Ok((0..length as u64).step_by(MAX_DATA_BYTES).map(move |start| offset + start))
}

impl Drop for Volume {
    fn drop(&mut self) {
        self.detach();
    }
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volume").field("name", &self.name).finish_non_exhaustive()
    }
}

/// Changes that [`Volume::apply`] makes together. Where they overlap, the later one wins.
#[derive(Debug, Clone, Default)]
pub struct Batch(Vec<Edit>);

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a write.
    pub fn write_at(&mut self, offset: u64, data: &[u8]) {
        self.0.push(Edit::Write { offset, data: Bytes::copy_from_slice(data) });
    }

    /// Adds a trim.
    pub fn trim(&mut self, offset: u64, length: u64) {
        self.0.push(Edit::Zero { offset, length });
    }
}
