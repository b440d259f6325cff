//! Runs the operation for a request and replies: at once, when the disks have answered, or when space has been freed.

use std::sync::Arc;

use fuser::{INodeNo, ReplyEmpty};
use futures_util::future::BoxFuture;

use super::answer::Answer;
use super::kernel_cache::{AfterMove, KernelCache};
use super::linger::Linger;
use super::postponed::Postponed;
use super::served::Served;
use super::trees::Trees;
use crate::{Error, FileSystem, Result};

/// Its methods are for the one thread that takes the kernel's requests.
pub struct Dispatch {
    served: Arc<Served>,
    /// Runs what has to wait.
    worker: tokio::runtime::Handle,
    linger: Arc<Linger>,
    pub cache: Arc<KernelCache>,
    postponed: Postponed,
    /// Each request that has been handed over holds a copy until it is answered.
    unanswered: Arc<()>,
}

impl Dispatch {
    pub fn new(
        served: Arc<Served>,
        worker: tokio::runtime::Handle,
        linger: Arc<Linger>,
        cache: Arc<KernelCache>,
    ) -> Self {
        Self { served, worker, linger, cache, postponed: Postponed::default(), unanswered: Arc::default() }
    }

    pub fn serve<R: Answer>(&self, reply: R, operation: impl AsyncFnOnce(&mut Trees) -> Result<R::Value>) {
        self.answer(reply, self.served.wait(operation));
    }

    /// Starts an operation, and leaves the waiting and the reply to the worker.
    pub fn hand_over<R: Answer, E: Into<Error> + 'static>(
        &self,
        reply: R,
        start: impl AsyncFnOnce(&mut Trees) -> Result<BoxFuture<'static, Result<R::Value, E>>>,
    ) {
        match self.served.wait(start) {
            Ok(rest) => {
                let unanswered = self.unanswered.clone();
                self.worker.spawn(async {
                    reply.answer(rest.await.map_err(E::into));
                    drop(unanswered);
                });
            }
            Err(error) => reply.answer(Err(error)),
        }
    }

    /// Serves an operation that needs space, and tries once more if space may be on its way. `borrowed` is what it
    /// needs of the request's bytes, which are copied only for the second try.
    pub fn serve_change<R: Answer, const N: usize>(
        &self,
        reply: R,
        borrowed: [&[u8]; N],
        operation: impl AsyncFn(&mut FileSystem, [&[u8]; N]) -> Result<R::Value> + Send + 'static,
    ) {
        match self.served.wait(async |trees| operation(&mut trees.live, borrowed).await) {
            Err(error) if error.is_lack_of_space() && self.may_gain_space() => {
                let kept = borrowed.map(<[u8]>::to_vec);
                self.postpone(reply, async move |fs| operation(fs, kept.each_ref().map(Vec::as_slice)).await);
            }
            result => self.answer(reply, result),
        }
    }

    /// Serves an operation once the files that were deleted and closed before it have been freed.
    pub fn serve_after_deletions<R: Answer>(
        &self,
        reply: R,
        operation: impl AsyncFnOnce(&mut FileSystem) -> Result<R::Value> + Send + 'static,
    ) {
        if self.may_gain_space() {
            self.postpone(reply, operation)
        } else {
            self.serve(reply, async |trees| operation(&mut trees.live).await)
        }
    }

    pub fn forget(&self, node: INodeNo, lookups: u64) {
        match self.served.wait(async |trees| trees.forget(node, lookups).await.map(|()| trees.live.has_orphans())) {
            Ok(has_orphans) => self.postponed.resume_if(|| !has_orphans || !self.may_hear_more()),
            Err(error) => tracing::debug!("the space of inode {} cannot be freed: {error}", node.0),
        }
    }

    pub fn after_move(&self, reply: ReplyEmpty) -> AfterMove {
        AfterMove { reply, cache: self.cache.clone(), worker: self.worker.clone() }
    }

    fn answer<R: Answer>(&self, reply: R, result: Result<R::Value>) {
        reply.answer(result);
        self.postponed.resume_if(|| !self.may_hear_more());
        self.linger.until_next_request();
    }

    fn may_gain_space(&self) -> bool {
        self.served.wait(async |trees| Ok(trees.live.has_orphans())) == Ok(true) && self.may_hear_more()
    }

    /// Whether the kernel has something queued, or may yet: it forgets no file that it is still reading ahead in.
    fn may_hear_more(&self) -> bool {
        Arc::strong_count(&self.unanswered) > 1 || !self.linger.is_quiet()
    }

    fn postpone<R: Answer>(
        &self,
        reply: R,
        operation: impl AsyncFnOnce(&mut FileSystem) -> Result<R::Value> + Send + 'static,
    ) {
        let (served, turn) = (self.served.clone(), self.postponed.join());
        self.worker.spawn_blocking(move || {
            turn.wait();
            reply.answer(served.wait(async |trees| operation(&mut trees.live).await));
        });
    }
}
