//! Lets a request wait for the space of files that have just been deleted.
//!
//! A deleted file is freed when the kernel forgets it. The kernel does so only once its reads ahead and its last close
//! have been answered, and lets later requests overtake the news. So an answer that depends on free space may have to wait.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// Ends a wait while some deleted file is still open.
const PATIENCE: Duration = Duration::from_millis(250);

/// Dropping a sender ends its wait.
#[derive(Default)]
pub struct Postponed(Mutex<Vec<Sender<()>>>);

pub struct Turn(Receiver<()>);

impl Turn {
    pub fn wait(self) {
        let _ = self.0.recv_timeout(PATIENCE);
    }
}

impl Postponed {
    pub fn join(&self) -> Turn {
        let (hold, turn) = channel();
        self.waiters().push(hold);
        Turn(turn)
    }

    /// `is_due` is asked only if some request waits.
    pub fn resume_if(&self, is_due: impl FnOnce() -> bool) {
        let mut waiters = self.waiters();
        if !waiters.is_empty() && is_due() {
            waiters.clear();
        }
    }

    fn waiters(&self) -> MutexGuard<'_, Vec<Sender<()>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
