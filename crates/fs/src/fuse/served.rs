//! A file system that several threads share while it is mounted.

use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures_executor::block_on;
use futures_util::FutureExt;
use tokio::sync::Mutex;

use crate::{Error, FileSystem, Result, Store};

/// The engine answers most batches sooner than a sleeping thread could be woken.
const POLL_FOR: Duration = Duration::from_micros(100);

pub struct Served {
    fs: Mutex<Option<FileSystem>>,
    store: Arc<dyn Store>,
    /// How closing went.
    closed: OnceLock<Result<()>>,
}

impl Served {
    pub fn new(fs: FileSystem, store: Arc<dyn Store>) -> Self {
        Self { fs: Mutex::new(Some(fs)), store, closed: OnceLock::new() }
    }

    /// Runs an operation when those before it have finished.
    pub async fn run<T>(&self, operation: impl AsyncFnOnce(&mut FileSystem) -> Result<T>) -> Result<T> {
        match &mut *self.fs.lock().await {
            Some(fs) => operation(fs).await,
            None => Err(Error::Store(holdfast_cluster::Error::Detached)),
        }
    }

    /// The same, blocking this thread.
    pub fn wait<T>(&self, operation: impl AsyncFnOnce(&mut FileSystem) -> Result<T>) -> Result<T> {
        wait(self.run(operation))
    }

    /// Syncs and lets go of the store, once. Every caller learns how that went.
    pub async fn close(&self) -> Result<()> {
        let mut slot = self.fs.lock().await;
        let result = match slot.take() {
            Some(fs) => fs.close().await,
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
