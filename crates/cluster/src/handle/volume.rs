//! An attached volume.

use std::sync::Arc;

use bytes::Bytes;
use holdfast_format::{BLOCK, BLOCK_BYTES, StoredBlock};
use smallvec::SmallVec;

use super::Pending;
use super::pending::answer_of;
use crate::api::{DiffPage, Edit, Error, Extent, MAX_REQUEST_BYTES, Result, SnapshotId, VolumeId};
use crate::protocol::{Attached, Command, Gauge, Io, Line, Write, coordinator};
use crate::supervisor::Shortcut;

/// An attached volume or snapshot. Clones share the attachment, which ends with the last of them.
///
/// Requests may have any offset and length. Those that overlap take effect in the order submitted. The engine keeps
/// written buffers without copying them, so each should be an allocation of its own and not a slice of a larger one.
/// A caller that submits without awaiting must bound what it has outstanding.
#[derive(Clone)]
pub struct Volume(Arc<Shared>);

struct Shared {
    attachment: Attached,
    gauge: Arc<Gauge>,
    line: Line,
}

fn check_length(length: usize) -> Result<()> {
    if length > MAX_REQUEST_BYTES {
        return Err(Error::Invalid(format!(
            "one request moves at most {MAX_REQUEST_BYTES} bytes, and {length} are more"
        )));
    }
    Ok(())
}

impl Volume {
    pub(super) fn new(attachment: Attached, gauge: Arc<Gauge>, line: Line) -> Self {
        Self(Arc::new(Shared { attachment, gauge, line }))
    }

    fn command(&self, io: Io) -> Result<Command> {
        let attachment = &self.0.attachment;
        if attachment.stands() { Ok(Command::Io(attachment.share(), io)) } else { Err(Error::Detached) }
    }

    fn edit(&self, edits: SmallVec<[Edit; 1]>, fua: bool, batch: Option<u64>) -> Pending<()> {
        let length = edits.iter().map(Edit::data_bytes).sum();
        let command =
            self.command(Io::Write(Write { edits, fua, batch })).and_then(|command| match self.is_read_only() {
                true => Err(Error::ReadOnly),
                // A batch that is too long is refused in its turn, so that it fails only those after it.
                false => check_length(if batch.is_some() { 0 } else { length }).map(|()| command),
            });
        Pending::send(&self.0.line, command, answer_of!(Done))
    }

    pub fn id(&self) -> VolumeId {
        VolumeId(self.0.attachment.view.0)
    }

    /// That of a snapshot.
    pub fn identity(&self) -> Option<SnapshotId> {
        self.0.attachment.identity
    }

    /// `VOL` or `VOL@SNAP`, which follows a rename while the attachment stands.
    pub fn name(&self) -> String {
        self.0.attachment.name()
    }

    /// The current size, which follows a resize.
    pub fn size(&self) -> u64 {
        self.0.attachment.size_bytes()
    }

    pub fn is_read_only(&self) -> bool {
        !self.0.attachment.access.writes()
    }

    /// The most that one batch may write, counted in the 4 KiB blocks that it touches: 256 KiB to 4 MiB by pool.
    pub fn max_batch_bytes(&self) -> usize {
        self.0.gauge.max_batch_bytes()
    }

    /// Yields the bytes in pieces, to be joined end to end.
    pub fn read(&self, offset: u64, length: usize) -> Pending<Vec<Bytes>> {
        Pending::send(
            &self.0.line,
            check_length(length).and(self.command(Io::Read { offset, length })),
            answer_of!(Data),
        )
    }

    /// Yields the whole blocks that the range touches, as the pool keeps them. It needs no key.
    pub fn read_stored(&self, offset: u64, length: usize) -> Pending<Vec<StoredBlock>> {
        let command = check_length(length).and(self.command(Io::ReadStored { offset, length }));
        Pending::send(&self.0.line, command, answer_of!(Stored))
    }

    pub fn write(&self, offset: u64, data: Bytes, fua: bool) -> Pending<()> {
        self.edit([Edit::Write { offset, data }].into(), fua, None)
    }

    /// Appends one aligned 4 KiB block to `out` if that takes no waiting, and says whether it did. If not, use
    /// [`Self::read`]. Only a caller on the actors' own thread is ever served.
    pub fn read_now(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> bool {
        let (Shared { attachment, gauge, line }, kept) = (&*self.0, out.len());
        let is_suited = length == BLOCK && offset.is_multiple_of(BLOCK_BYTES) && line.is_clear();
        let read = |it: &dyn coordinator::Shortcut| it.read_now(attachment, offset / BLOCK_BYTES, out);
        let is_served = is_suited && Shortcut::take(gauge, length, |stats| &mut stats.reads, read).is_some();
        out.truncate(kept + if is_served { length } else { 0 });
        is_served
    }

    /// As [`Self::read_now`], for a write of whole blocks without FUA.
    pub fn write_now(&self, offset: u64, data: &Bytes) -> bool {
        let Shared { attachment, gauge, line } = &*self.0;
        let is_whole = offset.is_multiple_of(BLOCK_BYTES) && data.len().is_multiple_of(BLOCK);
        let is_suited = is_whole && (1..=MAX_REQUEST_BYTES).contains(&data.len()) && !self.is_read_only();
        let write = |it: &dyn coordinator::Shortcut| it.write_now(attachment, offset / BLOCK_BYTES, data);
        is_suited && line.is_clear() && Shortcut::take(gauge, data.len(), |stats| &mut stats.writes, write).is_some()
    }

    /// Makes the range read as zeros and frees its whole blocks. Serves both trim and write-zeroes.
    pub fn zero(&self, offset: u64, length: u64, fua: bool) -> Pending<()> {
        self.edit([Edit::Zero { offset, length }].into(), fua, None)
    }

    /// Applies all the edits or none, across a crash too. Batches take effect and become durable in the order
    /// submitted. Once one has failed, those submitted before its error was taken from its [`Pending`] fail with it.
    pub fn batch(&self, edits: Vec<Edit>) -> Pending<()> {
        let series = self.0.attachment.series();
        let mut pending = self.edit(edits.into(), false, Some(series));
        pending.batch = Some((self.0.attachment.share(), series));
        pending
    }

    /// Makes durable every write acknowledged on any attachment, and this volume's batches submitted before it.
    pub fn flush(&self) -> Pending<()> {
        Pending::send(&self.0.line, self.command(Io::Flush), answer_of!(Done))
    }

    /// Describes the range from its start, unflushed writes included. It may stop short, but never yields nothing.
    pub fn extents(&self, offset: u64, length: u64) -> Pending<Vec<Extent>> {
        Pending::send(&self.0.line, self.command(Io::Extents { offset, length }), answer_of!(Extents))
    }

    /// A sum over all that a snapshot holds, or all that has been received. Equal contents give equal sums in any pool.
    ///
    /// It waits for long trims to be resolved. The first after a migration or a give-up reads the volume's map.
    pub fn digest(&self) -> Pending<u64> {
        Pending::send(&self.0.line, self.command(Io::Digest), answer_of!(Digest))
    }

    /// The ranges in which this snapshot differs from `base`, for a bounded stretch from the block at `offset` on.
    pub fn diff_page(&self, base: &Self, offset: u64) -> Pending<DiffPage> {
        let base = base.0.attachment.share();
        Pending::send(&self.0.line, self.command(Io::Diff { base, offset }), answer_of!(Diff))
    }

    /// Ends the attachment. Requests that have not taken effect, and later ones, fail with [`Error::Detached`].
    pub fn detach(&self) {
        self.0.attachment.end();
    }

    /// Resolves when the attachment ends: by `detach`, a forced change or the cluster's stop.
    pub async fn detached(&self) {
        self.0.attachment.ended().await;
    }
}
