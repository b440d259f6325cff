//! When what has failed is tried again: steadily while it is in doubt, and then at growing intervals.

use std::time::Duration;

use holdfast_format::SegmentId;
use tokio::time::Instant;

use super::{Parity, State};

/// The longest wait before what has failed is tried again.
const LAST_INTERVAL: Duration = Duration::from_secs(3600);

/// When everything is next tried again, and the interval that led there.
#[derive(Clone, Copy)]
pub(super) struct Retry {
    due: Instant,
    interval: Duration,
}

impl Retry {
    fn after(interval: Duration) -> Self {
        Self { due: Instant::now() + interval, interval }
    }
}

impl Parity {
    /// Waits until the mender or the cleaner may have work.
    pub(super) async fn idle(&self, retry: &mut Option<Retry>) {
        let first = self.env.patience();
        let (has_failures, is_urgent, sooner) = {
            let state = self.state();
            let sooner = state.stranded_attempts().map(|(_, wait)| wait).chain(state.shortest_postponement()).min();
            (state.has_failures(), state.doubted.values().any(|doubt| doubt.is_open(&self.env)), sooner)
        };
        *retry = retry.filter(|it| !is_urgent || it.interval == first).or(has_failures.then(|| Retry::after(first)));
        let deadline = retry.map(|it| it.due).into_iter().chain(sooner.map(|wait| Instant::now() + wait)).min();
        let Some(deadline) = deadline else { return self.mend_bell.notified().await };
        if tokio::time::timeout_at(deadline, self.mend_bell.notified()).await.is_ok() {
            return;
        }
        let mut state = self.state();
        if let Some(Retry { interval, .. }) = retry.take_if(|it| it.due <= Instant::now()) {
            state.setbacks.clear();
            state.stuck.clear();
            *retry =
                has_failures.then(|| Retry::after(if is_urgent { first } else { (interval * 2).min(LAST_INTERVAL) }));
        }
        // Only these, or segments that are known to be lost would keep the cleaner from those in doubt.
        let due: Vec<_> = state.stranded_attempts().filter(|(_, wait)| wait.is_zero()).collect();
        due.into_iter().for_each(|(id, _)| _ = state.stuck.remove(&id));
    }
}

impl State {
    /// A damaged segment counts while the cleaner is at it too, or a slow attempt would reset the intervals.
    fn has_failures(&self) -> bool {
        !self.setbacks.is_empty() || !self.stuck.is_empty() || self.occupied().any(|segment| segment.damaged)
    }

    /// The segments that the cleaner has set aside and that are still in doubt, and how long until each is tried again.
    fn stranded_attempts(&self) -> impl Iterator<Item = (SegmentId, Duration)> {
        self.stuck.iter().filter_map(|&id| {
            // A doubt can outlive the mark of damage, and without that mark no attempt would advance it.
            let segment = self.segments.get(&id).filter(|segment| segment.damaged)?;
            let doubt = *self.env.memory().stranded.get(&segment.nonce)?;
            Some((id, doubt.next_attempt(&self.env)?))
        })
    }
}
