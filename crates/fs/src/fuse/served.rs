//! A file system that several threads share while it is mounted.

use std::pin::pin;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures_executor::block_on;
use futures_util::FutureExt;
use tokio::sync::{Mutex, Notify};

use super::trees::Trees;
use crate::{Error, Result, Store};

/// The engine answers most batches sooner than a sleeping thread could be woken.
const POLL_FOR: Duration = Duration::from_micros(100);
/// A mount that has not changed for this long is synced. `sync` cannot ask for that.
const QUIET_FOR: Duration = Duration::from_millis(250);

pub struct Served {
    fs: Mutex<Option<Trees>>,
    /// How many batches have been sent, and whether any has since the last sync began.
    changes: AtomicU64,
    is_dirty: AtomicBool,
    dirtied: Notify,
    store: Arc<dyn Store>,
    /// How closing went.
    closed: OnceLock<Result<()>>,
}

impl Served {
    pub fn new(trees: Trees, store: Arc<dyn Store>) -> Self {
        let (changes, is_dirty, dirtied, closed) = Default::default();
        Self { fs: Mutex::new(Some(trees)), changes, is_dirty, dirtied, store, closed }
    }

    /// Runs an operation when those before it have finished.
    pub async fn run<T>(&self, operation: impl AsyncFnOnce(&mut Trees) -> Result<T>) -> Result<T> {
        let mut trees = self.fs.lock().await;
        let trees = trees.as_mut().ok_or(Error::Store(holdfast_cluster::Error::Detached))?;
        let (result, changes) = (operation(trees).await, trees.live.changes());
        if self.changes.swap(changes, SeqCst) != changes && !self.is_dirty.swap(true, SeqCst) {
            self.dirtied.notify_one();
        }
        result
    }

    pub async fn sync_whenever_quiet(self: Arc<Self>) {
        loop {
            self.dirtied.notified().await;
            let mut seen = None;
            while seen.replace(self.changes.load(SeqCst)) != Some(self.changes.load(SeqCst)) {
                tokio::time::sleep(QUIET_FOR).await;
            }
            self.is_dirty.store(false, SeqCst);
            if let Err(error) = self.store.flush().await {
                tracing::debug!("a quiet mount could not be synced: {error}");
            }
        }
    }

    /// The same, blocking this thread.
    pub fn wait<T>(&self, operation: impl AsyncFnOnce(&mut Trees) -> Result<T>) -> Result<T> {
        wait(self.run(operation))
    }

    /// Syncs and lets go of the store, once. Every caller learns how that went.
    pub async fn close(&self) -> Result<()> {
        let mut slot = self.fs.lock().await;
        let result = match slot.take() {
            Some(trees) => trees.live.close().await,
            None => Ok(()),
        };
        self.store.detach();
        self.closed.get_or_init(|| result).clone()
    }

    pub fn is_closed(&self) -> bool {
        self.closed.get().is_some()
    }
}

/// Blocks on a future from any thread. Inside a tokio task it must not be made to yield, since nothing would resume it.
pub fn wait<T>(future: impl Future<Output = T>) -> T {
    let (mut future, began) = (pin!(tokio::task::unconstrained(future)), Instant::now());
    while began.elapsed() < POLL_FOR {
        if let Some(value) = future.as_mut().now_or_never() {
            return value;
        }
        std::thread::yield_now();
    }
    block_on(future)
}
