//! The messages of the cache.

use std::ops::Range;
use std::sync::Arc;

use holdfast_format::{Lsn, Record, Seal, StoredBlock, ViewId};

use super::parity::ReadFault;
use super::volumes::Checkpoint;
use crate::api::Result;
use crate::runtime::{self, Reply};

pub(crate) type Peer = runtime::Peer<Message, dyn Shortcut>;

pub(crate) enum Message {
    Put(Arc<Record>),
    Read(ViewId, Range<u64>, Reply<Result<Vec<StoredBlock>, ReadFault>>),
    /// Yields whether each run from the range's start holds data. The runs may end before the range does.
    Map(ViewId, Range<u64>, Reply<Vec<(Range<u64>, bool)>>),
    /// Checkpoints the writes up to this one. One runs at a time.
    WriteBack(Lsn, Reply<Result<Checkpoint>>),
    /// The view's contents have changed under the cache. It has no dirty blocks.
    Forget(ViewId),
}

pub(crate) trait Shortcut {
    /// Appends a block that is here, or that the host has in memory, and yields its seal if it has one. On failure `out`
    /// may have anything appended.
    fn read_now(&self, view: ViewId, block: u64, out: &mut Vec<u8>) -> Option<Option<Seal>>;

    /// As [`Message::Put`].
    fn put(&self, record: Arc<Record>);
}
