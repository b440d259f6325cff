//! What the file system needs of the storage under it.

pub(crate) mod pipeline;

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
    /// Whether a batch submitted now is all but sure to find space.
    fn has_room(&self) -> bool;
    fn read(&self, offset: u64, length: usize) -> Submitted<Vec<Bytes>>;
    /// Once a batch has failed, so do all that are submitted before its answer is taken.
    fn batch(&self, edits: Vec<Edit>) -> Submitted<()>;
    fn flush(&self) -> Submitted<()>;
    fn extents(&self, offset: u64, length: u64) -> Submitted<Vec<Extent>>;
    fn detach(&self);
    fn detached(&self) -> BoxFuture<'static, ()>;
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

    fn has_room(&self) -> bool {
        Volume::has_room(self)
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
