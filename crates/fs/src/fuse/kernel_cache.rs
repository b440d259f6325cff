//! Tells the kernel to drop what it has cached, where a request changes more than the kernel can tell.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier, ReplyEmpty};

use super::answer::Answer;
use super::served::Served;
use crate::{Error, Ino, Result};

/// It does nothing until the mount has given it its notifier.
#[derive(Default)]
pub struct KernelCache(pub OnceLock<Notifier>);

impl KernelCache {
    fn invalidate(&self, node: INodeNo, offset: i64, length: i64) -> Result<()> {
        let sent = self.0.get().map_or(Ok(()), |notifier| notifier.inval_inode(node, offset, length));
        sent.map_err(|error| Error::Store(holdfast_cluster::Error::Unavailable(error.to_string())))
    }

    pub fn drop_attributes(&self, node: INodeNo) -> Result<()> {
        self.invalidate(node, -1, 0)
    }

    /// The kernel first writes those that are dirty, so this must not be called on the thread that serves its requests.
    pub fn drop_pages(&self, node: INodeNo, bytes: Range<u64>) -> Result<()> {
        self.invalidate(node, bytes.start as i64, (bytes.end - bytes.start).min(i64::MAX as u64 - bytes.start) as i64)
    }

    /// Seeks in a file of the live tree. A store through a shared map may lie in a page that the kernel has yet to
    /// write, so a hole is reported only once its pages have been dropped.
    pub fn seek(&self, served: &Served, ino: Ino, offset: u64, hole: bool) -> Result<Option<u64>> {
        let mut clean = 0..0;
        loop {
            let (found, claimed) = served.wait(async |trees| trees.live.seek_with_hole(ino, offset, hole).await)?;
            if claimed.is_empty() || (clean.start <= claimed.start && claimed.end <= clean.end) {
                return Ok(found);
            }
            self.drop_pages(INodeNo(ino.0), claimed.clone())?;
            clean = claimed;
        }
    }
}

/// Answers a rename once the kernel has dropped the listings of the directories whose `..` has changed.
pub struct AfterMove {
    pub reply: ReplyEmpty,
    pub cache: Arc<KernelCache>,
    pub worker: tokio::runtime::Handle,
}

impl Answer for AfterMove {
    type Value = Vec<Ino>;

    fn answer(self, result: Result<Vec<Ino>>) {
        let Self { reply, cache, worker } = self;
        match result {
            Ok(moved) if !moved.is_empty() => drop(worker.spawn_blocking(move || {
                // The rename has happened, whether or not the kernel still listens.
                moved.into_iter().for_each(|dir| _ = cache.drop_pages(INodeNo(dir.0), 0..u64::MAX));
                reply.ok();
            })),
            other => reply.answer(other.map(drop)),
        }
    }
}
