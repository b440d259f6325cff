//! Small tools for tasks on one thread.

use std::cell::Cell;
use std::pin::pin;

use futures_util::future::{Either, select};
use tokio::sync::Notify;
use tokio::task::JoinHandle;

/// A flag that tasks can wait for.
#[derive(Default)]
pub struct Flag {
    raised: Cell<bool>,
    changed: Notify,
}

impl Flag {
    pub fn set(&self, raised: bool) {
        self.raised.set(raised);
        self.changed.notify_waiters();
    }

    pub fn is_raised(&self) -> bool {
        self.raised.get()
    }

    pub async fn raised(&self) {
        while !self.is_raised() {
            self.changed.notified().await;
        }
    }

    /// Runs `work`, unless the flag is raised first.
    pub async fn unless<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        match select(pin!(self.raised()), pin!(work)).await {
            Either::Left(_) => None,
            Either::Right((value, _)) => Some(value),
        }
    }
}

/// A task that is never polled again once this is dropped.
pub struct Task(JoinHandle<()>);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + 'static) -> Self {
        Self(tokio::task::spawn_local(work))
    }

    /// Waits for its end. A panic in it has been recorded by the panic hook.
    pub async fn join(&mut self) {
        if !self.0.is_finished() {
            let _ = (&mut self.0).await;
        }
    }

    /// Ends it, and waits until all that it held has been dropped.
    pub async fn end(&mut self) {
        self.0.abort();
        self.join().await;
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}
