//! What the server asks of the storage behind it.

use std::future::ready;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

use crate::Errno;

/// The outcome of a request that has already been submitted.
pub type Answer<T> = LocalBoxFuture<'static, Result<T, Errno>>;

/// A run of bytes that is all stored, or all a hole that reads as zeros.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub length: u64,
    pub hole: bool,
}

/// A run of bytes that may all have changed, or of which none has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dirtiness {
    pub length: u64,
    pub dirty: bool,
}

/// What has changed in an export since some earlier state.
pub trait Bitmap {
    /// Describes the range from its start. It may stop short, but never yields nothing.
    fn runs(&self, offset: u64, length: u64) -> Answer<Vec<Dirtiness>>;
}

/// The exports on offer.
pub trait Exports {
    fn list(&self) -> LocalBoxFuture<'static, Vec<String>>;

    /// Opens an export for one connection, or gives the client a reason. The empty name asks for a default export.
    /// `client` describes the peer. A client that only asks for information drops the export at once.
    fn open(&self, name: &str, client: &str) -> LocalBoxFuture<'static, Result<Box<dyn Export>, String>>;

    /// The names of an export's dirty bitmaps.
    fn bitmaps(&self, _export: &str) -> LocalBoxFuture<'static, Vec<String>> {
        Box::pin(ready(Vec::new()))
    }
}

/// One connection's hold on an export, which ends when this is dropped.
///
/// Each call submits its request before it returns. The server has checked that the range is within the export and
/// not empty, and that a read-only export is not changed.
pub trait Export {
    fn size(&self) -> u64;

    fn read_only(&self) -> bool;

    /// Yields exactly `length` bytes, in pieces to be sent end to end.
    fn read(&self, offset: u64, length: usize) -> Answer<Vec<Bytes>>;

    /// `data` is an allocation of its own, so keeping it holds no other memory.
    fn write(&self, offset: u64, data: Bytes, fua: bool) -> Answer<()>;

    /// Appends all the bytes and says so, or appends none. It is tried before [`Self::read`], and must not wait.
    fn read_now(&self, _offset: u64, _length: usize, _out: &mut Vec<u8>) -> bool {
        false
    }

    /// Says whether it has made the write. It is tried before [`Self::write`] without FUA, and must not wait.
    fn write_now(&self, _offset: u64, _data: &Bytes) -> bool {
        false
    }

    /// Makes the range read as zeros. Serves both trim and write-zeroes, and is taken to be faster than a write.
    fn zero(&self, offset: u64, length: u64, fua: bool) -> Answer<()>;

    /// Makes durable every write acknowledged on any connection to this export.
    fn flush(&self) -> Answer<()>;

    /// Describes the range from its start, unflushed writes included. It may stop short, but never yields nothing.
    fn extents(&self, offset: u64, length: u64) -> Answer<Vec<Extent>>;

    /// Opens one of [`Exports::bitmaps`] for the same client, or gives it a reason.
    fn bitmap(&self, name: &str, _client: &str) -> LocalBoxFuture<'static, Result<Box<dyn Bitmap>, String>> {
        Box::pin(ready(Err(format!("there is no bitmap `{name}`"))))
    }

    /// Resolves when the export is withdrawn, which disconnects the client.
    fn closed(&self) -> LocalBoxFuture<'static, ()>;

    /// The connection has died: requests that have not taken effect must never do so, since the client may already
    /// be writing newer data through another connection. Their answers must still resolve.
    fn abandon(&self);
}
