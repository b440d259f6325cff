//! An attached volume.
#![allow(unused, clippy::all)]
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use super::*;

/// A request that has already been submitted. Dropping it does not cancel it. `Send` and `Unpin`.
pub struct Pending<T>(tokio::sync::oneshot::Receiver<Result<T>>);
impl<T> Future for Pending<T> {
    type Output = Result<T>;
    fn poll(self: std::pin::Pin<&mut Self>, _: &mut std::task::Context<'_>) -> std::task::Poll<Result<T>> { todo!() }
}
impl<T> Pending<T> {
    /// Blocks until the answer comes. Not for use inside an async runtime.
    pub fn wait(self) -> Result<T> { todo!() }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    Read,
    Write,
    /// The only writer: refused while another is attached, and refuses others.
    Exclusive,
}

/// One part of an atomic batch. Later parts win where they overlap.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Edit {
    Write { offset: u64, data: Bytes },
    Zero { offset: u64, length: u64 },
}

/// A run of bytes that is all stored or all a hole.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub length: u64,
    pub hole: bool,
}

/// An attached volume or snapshot. Clones share the attachment, which ends with the last of them.
///
/// Requests may have any offset and length. Those that overlap take effect in the order submitted. The engine keeps
/// written buffers without copying them, so each should be an allocation of its own and not a slice of a larger one.
/// A caller that submits without awaiting must bound what it has outstanding.
#[derive(Clone)]
pub struct Volume(std::sync::Arc<()>);

impl Volume {
    /// The current size, which follows a resize.
    pub fn size(&self) -> u64 { todo!() }
    pub fn is_read_only(&self) -> bool { todo!() }
    /// The most that one batch may write, counted in the 4 KiB blocks that it touches: 256 KiB to 4 MiB by pool.
    pub fn max_batch_bytes(&self) -> usize { todo!() }
    /// Yields the bytes in pieces, to be joined end to end.
    pub fn read(&self, offset: u64, length: usize) -> Pending<Vec<Bytes>> { todo!() }
    pub fn write(&self, offset: u64, data: Bytes, fua: bool) -> Pending<()> { todo!() }
    /// Makes the range read as zeros and frees its whole blocks. Serves both trim and write-zeroes.
    pub fn zero(&self, offset: u64, length: u64, fua: bool) -> Pending<()> { todo!() }
    /// Applies all the edits or none, across a crash too. Batches take effect and become durable in the order
    /// submitted. Once one has failed, those submitted before its failure was known fail with it.
    pub fn batch(&self, edits: Vec<Edit>) -> Pending<()> { todo!() }
    /// Makes durable every write acknowledged on any attachment, and this volume's batches submitted before it.
    pub fn flush(&self) -> Pending<()> { todo!() }
    /// Describes the range from its start, unflushed writes included. It may stop short, but never yields nothing.
    pub fn extents(&self, offset: u64, length: u64) -> Pending<Vec<Extent>> { todo!() }
    /// Ends the attachment. Requests that have not taken effect, and later ones, fail with [`Error::Detached`].
    pub fn detach(&self) { todo!() }
    /// Resolves when the attachment ends: by `detach`, a forced change or the cluster's stop.
    pub async fn detached(&self) { todo!() }
}
