//! Lets a request wait for the space of files that have just been deleted.
//!
//! A deleted file is freed when the kernel forgets it. The kernel queues that news before `unlink` or the last `close`
//! returns, but lets later requests overtake it. So an answer that depends on free space may have to wait its turn.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// Linux hands over what it has forgotten after at most eight other requests.
const MAX_OVERTAKERS: u8 = 8;
/// Ends a wait when no request follows and some deleted file is still open.
const PATIENCE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Postponed(Mutex<Vec<Waiter>>);

struct Waiter {
    overtakers: u8,
    /// Dropping it ends the wait.
    _hold: Sender<()>,
}

pub struct Turn(Receiver<()>);

impl Turn {
    pub fn wait(self) {
        let _ = self.0.recv_timeout(PATIENCE);
    }
}

impl Postponed {
    pub fn join(&self) -> Turn {
        let (hold, turn) = channel();
        self.waiters().push(Waiter { overtakers: 0, _hold: hold });
        Turn(turn)
    }

    /// Counts a request that was served, and resumes those that can have no more news to wait for.
    pub fn count_request(&self, is_all_heard: impl Fn() -> bool) {
        self.waiters().retain_mut(|waiter| {
            waiter.overtakers += 1;
            waiter.overtakers <= MAX_OVERTAKERS && !is_all_heard()
        });
    }

    pub fn resume_all(&self) {
        self.waiters().clear();
    }

    fn waiters(&self) -> MutexGuard<'_, Vec<Waiter>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::TryRecvError;

    use super::*;

    fn has_come(turn: &Turn) -> bool {
        turn.0.try_recv() == Err(TryRecvError::Disconnected)
    }

    #[test]
    fn a_turn_comes_after_all_that_can_overtake_or_when_all_is_heard() {
        let postponed = Postponed::default();
        let first = postponed.join();
        (0..MAX_OVERTAKERS).for_each(|_| postponed.count_request(|| false));
        assert!(!has_come(&first));
        let second = postponed.join();
        postponed.count_request(|| false);
        assert!(has_come(&first) && !has_come(&second));
        postponed.count_request(|| true);
        assert!(has_come(&second));
    }
}
