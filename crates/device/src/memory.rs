//! Memory that outlives the process but not the machine's power. The engine keeps its replay ring there.

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

/// The memory of one ring. It begins as zeros.
pub trait RingMemory {
    fn size(&self) -> usize;

    /// Once this has returned, the end of the process no longer loses the bytes. It never blocks.
    fn write(&mut self, offset: usize, bytes: &[u8]);

    /// False if it has been taken away, so that the next process would not find it.
    fn is_kept(&self) -> bool {
        true
    }
}

/// Where rings are kept, each under the id of its pool.
pub trait RingStore {
    /// The contents of the rings that other processes have left for this pool, or for copies of it.
    fn leftovers(&self, pool: u64) -> LocalBoxFuture<'static, Vec<Bytes>>;

    /// Makes this opener's ring, in place of any that it left before. It is smaller than wanted if room is short.
    fn create(&self, pool: u64, wanted_bytes: usize) -> LocalBoxFuture<'static, Result<Box<dyn RingMemory>, String>>;

    fn remove(&self, pool: u64) -> LocalBoxFuture<'static, ()>;
}
