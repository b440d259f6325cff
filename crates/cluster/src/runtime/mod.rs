//! Actors that can die at any message, and take their unfinished work with them.

mod actor;
mod scope;
mod tasks;

pub(crate) use actor::{Mailbox, Peer, Reply, Service, answer};
pub(crate) use scope::{Cause, Scope};

/// Lets the other tasks on this thread run. Unlike tokio's `yield_now`, it does not wait for the I/O driver.
pub(crate) async fn yield_now() {
    let mut yielded = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return std::task::Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        std::task::Poll::Pending
    })
    .await;
}
