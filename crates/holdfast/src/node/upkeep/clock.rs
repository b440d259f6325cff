//! The time since the machine started. Nobody can set it, and it goes on while the machine sleeps.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The runtime's timers stand still while the machine sleeps, so none is set for longer.
const LONGEST_SLEEP: Duration = Duration::from_secs(20);

pub fn now() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

pub async fn sleep_until(time: Duration) {
    while let Some(left) = time.checked_sub(now()).filter(|left| !left.is_zero()) {
        tokio::time::sleep(left.min(LONGEST_SLEEP)).await;
    }
}
