//! Tells the kernel to drop what it has cached, where a request changes more than the kernel can tell.

use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier, ReplyEmpty};

use super::answer::Answer;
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

    fn drop_listing(&self, dir: Ino) -> Result<()> {
        self.invalidate(INodeNo(dir.0), 0, 0)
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
                moved.into_iter().for_each(|dir| _ = cache.drop_listing(dir));
                reply.ok();
            })),
            other => reply.answer(other.map(drop)),
        }
    }
}
