//! What the file system needs of the storage under it.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use holdfast_cluster::{Edit, Extent, Volume};

/// The answer to a request that has already been submitted.
pub type Submitted<T> = BoxFuture<'static, holdfast_cluster::Result<T>>;

/// A run of bytes that takes atomic batches. Each method behaves as its namesake on [`Volume`].
pub trait Store: Send + Sync + 'static {
    fn size(&self) -> u64;
    fn is_read_only(&self) -> bool;
    fn max_batch_bytes(&self) -> usize;
    fn read(&self, offset: u64, length: usize) -> Submitted<Vec<Bytes>>;
    fn batch(&self, edits: Vec<Edit>) -> Submitted<()>;
    fn flush(&self) -> Submitted<()>;
    fn extents(&self, offset: u64, length: u64) -> Submitted<Vec<Extent>>;
    fn detach(&self);
    fn detached(&self) -> BoxFuture<'static, ()>;
}

/// Reads a range into one buffer.
pub(crate) fn read_joined(store: &dyn Store, offset: u64, length: usize) -> Submitted<Bytes> {
    let pieces = store.read(offset, length);
    Box::pin(async move {
        let mut pieces = pieces.await?;
        Ok(if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() })
    })
}

impl Store for Volume {
    fn size(&self) -> u64 {
        Volume::size(self)
    }

    fn is_read_only(&self) -> bool {
        Volume::is_read_only(self)
    }

    fn max_batch_bytes(&self) -> usize {
        Volume::max_batch_bytes(self)
    }

    fn read(&self, offset: u64, length: usize) -> Submitted<Vec<Bytes>> {
        Box::pin(Volume::read(self, offset, length))
    }

    fn batch(&self, edits: Vec<Edit>) -> Submitted<()> {
        Box::pin(Volume::batch(self, edits))
    }

    fn flush(&self) -> Submitted<()> {
        Box::pin(Volume::flush(self))
    }

    fn extents(&self, offset: u64, length: u64) -> Submitted<Vec<Extent>> {
        Box::pin(Volume::extents(self, offset, length))
    }

    fn detach(&self) {
        Volume::detach(self);
    }

    fn detached(&self) -> BoxFuture<'static, ()> {
        let volume = self.clone();
        Box::pin(async move { Volume::detached(&volume).await })
    }
}
