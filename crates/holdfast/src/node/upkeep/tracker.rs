//! Which alert to send next, and when. It does no I/O.
//!
//! Bad news never waits. Good news, and news that is no worse, waits the longer the more often its topic has come up.
//! So a disk that comes and goes all day costs a dozen alerts, and the last one is always true.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::conditions::{Condition, Kind, Topic};

const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(24 * 3600);
/// The good news of a topic does not wait until it has had this many alerts.
const PROMPT_ALERTS: u32 = 6;
/// The wait after a failure of the command doubles from the first of these to the second.
const RETRY_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(600)];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Raised,
    Reminder,
    Resolved,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Alert {
    pub state: State,
    pub condition: Condition,
}

struct Entry {
    /// As it was last seen, or at its worst if that has yet to be told.
    seen: Condition,
    is_present: bool,
    /// Its end has been told. It stays for a day, so that its alerts are still counted if it comes back.
    is_settled: bool,
    told: Option<Condition>,
    /// `None` if that was before the start.
    told_at: Option<Duration>,
    /// Alerts since the topic was last quiet for a day.
    alerts: u32,
    failures: u32,
    retry_at: Duration,
}

impl Entry {
    fn new(seen: Condition, told: Option<Condition>) -> Self {
        Self {
            seen,
            is_present: true,
            is_settled: false,
            told,
            told_at: None,
            alerts: 0,
            failures: 0,
            retry_at: Duration::ZERO,
        }
    }

    fn is_worse(&self) -> bool {
        self.told.as_ref().is_none_or(|told| self.seen.severity > told.severity)
    }

    /// What to send next, and from when.
    fn next(&self, remind: Option<Duration>) -> Option<(Duration, State)> {
        let after = |wait: Duration| self.told_at.map_or(Duration::ZERO, |at| at + wait);
        let doubled = |times: u32| DAY.min(MINUTE * 2u32.pow(times.min(11)));
        let calm = self.alerts.checked_sub(PROMPT_ALERTS).map_or(Duration::ZERO, |times| doubled(2 * times));
        // A count of errors never ends or needs a reminder. It only grows.
        let is_count = self.seen.topic.kind == Kind::DiskErrors;
        let (at, state) = match &self.told {
            _ if self.is_settled => return None,
            _ if self.is_worse() => (Duration::ZERO, State::Raised),
            _ if !self.is_present => (after(calm), State::Resolved),
            Some(told) if self.seen.severity < told.severity => (after(calm), State::Raised),
            Some(told) if self.seen.detail != told.detail => (after(doubled(2 * self.alerts)), State::Raised),
            _ if is_count => return None,
            _ if self.told_at.is_none() => (Duration::ZERO, State::Raised),
            _ => (after(remind?), State::Reminder),
        };
        Some((at.max(self.retry_at), state))
    }
}

pub struct Tracker {
    entries: BTreeMap<Topic, Entry>,
}

impl Tracker {
    /// Takes what had been told before the start.
    pub fn new(told: &[Condition]) -> Self {
        Self { entries: told.iter().map(|it| (it.topic.clone(), Entry::new(it.clone(), Some(it.clone())))).collect() }
    }

    pub fn told(&self) -> Vec<Condition> {
        self.entries.values().filter_map(|entry| entry.told.clone()).collect()
    }

    /// Takes all that is wrong now. A topic that `is_unknown` stays as it is.
    pub fn observe(&mut self, conditions: Vec<Condition>, is_unknown: impl Fn(&Topic) -> bool, now: Duration) {
        for (_, entry) in self.entries.iter_mut().filter(|(topic, _)| !is_unknown(topic)) {
            entry.is_present = false;
        }
        for condition in conditions {
            let entry =
                self.entries.entry(condition.topic.clone()).or_insert_with(|| Entry::new(condition.clone(), None));
            if entry.is_settled || !entry.is_worse() || condition.severity >= entry.seen.severity {
                entry.seen = condition;
            }
            (entry.is_present, entry.is_settled) = (true, false);
        }
        self.entries.retain(|topic, entry| match topic.kind {
            Kind::DiskErrors => entry.is_present || entry.is_worse(),
            _ => !entry.is_settled || entry.told_at.is_some_and(|at| now < at + DAY),
        });
    }

    /// One that keeps failing goes last, so that it holds up no other.
    pub fn due(&self, remind: Option<Duration>, now: Duration) -> Option<Alert> {
        let due =
            self.entries.values().filter_map(|entry| Some((entry.next(remind).filter(|it| it.0 <= now)?.1, entry)));
        let (state, entry) = due.min_by_key(|(_, entry)| entry.failures)?;
        Some(Alert { state, condition: entry.seen.clone() })
    }

    pub fn delivered(&mut self, Alert { state, condition }: Alert, now: Duration) {
        let Some(entry) = self.entries.get_mut(&condition.topic) else { return };
        let was_quiet = entry.told_at.is_none_or(|at| now >= at + DAY) && state != State::Resolved;
        entry.alerts = if was_quiet { 1 } else { entry.alerts + u32::from(state != State::Reminder) };
        entry.is_settled = state == State::Resolved && !entry.is_present;
        (entry.told, entry.told_at, entry.failures) = ((state != State::Resolved).then_some(condition), Some(now), 0);
    }

    pub fn failed(&mut self, alert: &Alert, now: Duration) {
        let Some(entry) = self.entries.get_mut(&alert.condition.topic) else { return };
        entry.retry_at = now + RETRY_AFTER[1].min(RETRY_AFTER[0] * 2u32.pow(entry.failures.min(10)));
        entry.failures += 1;
    }
}

#[cfg(test)]
mod tests {
    use holdfast_cluster::Health;

    use super::State::{Raised, Reminder, Resolved};
    use super::*;

    fn degraded() -> Condition {
        Condition::new(Kind::Health, "", Health::Degraded, String::new())
    }

    fn errors(count: u64) -> Condition {
        Condition::new(Kind::DiskErrors, "a", Health::Healthy, String::new()).counting(count)
    }

    /// Looks once a second, and yields what got through and when.
    fn run(
        mut tracker: Tracker,
        seconds: u64,
        wrong: impl Fn(u64) -> Option<Condition>,
        works: impl Fn(u64) -> bool,
    ) -> Vec<(u64, State)> {
        let mut sent = Vec::new();
        for second in 0..seconds {
            let now = Duration::from_secs(second);
            tracker.observe(wrong(second).into_iter().collect(), |_| false, now);
            match tracker.due(Some(DAY), now) {
                Some(alert) if works(second) => {
                    sent.push((second, alert.state));
                    tracker.delivered(alert, now);
                }
                Some(alert) => tracker.failed(&alert, now),
                None => {}
            }
        }
        sent
    }

    #[test]
    fn a_lasting_fault_is_raised_then_recalled_daily_and_then_resolved() {
        let sent = run(Tracker::new(&[]), 300_000, |at| (5..100_000).contains(&at).then(degraded), |_| true);
        assert_eq!(sent, [(5, Raised), (86_405, Reminder), (100_000, Resolved)]);
    }

    #[test]
    fn a_fault_that_ended_while_the_command_failed_is_still_told() {
        let sent = run(Tracker::new(&[]), 100, |at| (at < 3).then(degraded), |at| at > 20);
        assert_eq!(sent, [(31, Raised), (32, Resolved)]);
    }

    #[test]
    fn a_disk_that_flaps_all_day_does_not_flood_and_a_failure_is_told_at_once() {
        let wrong = |at: u64| match at {
            80_000.. => Some(Condition::failed(String::new())),
            _ => (at % 20 < 10).then(degraded),
        };
        let sent = run(Tracker::new(&[]), 86_400, wrong, |_| true);
        assert!(sent.len() <= 14, "{sent:?}");
        assert_eq!(sent.last(), Some(&(80_000, Raised)));
    }

    #[test]
    fn errors_that_keep_growing_are_told_ever_more_rarely_and_old_ones_not_again() {
        let sent = run(Tracker::new(&[]), 86_400, |at| Some(errors(at + 1)), |_| true);
        assert!((5..=8).contains(&sent.len()), "{sent:?}");
        assert_eq!(run(Tracker::new(&[errors(3)]), 200_000, |_| Some(errors(3)), |_| true), []);
        assert_eq!(run(Tracker::new(&[errors(3)]), 9, |_| Some(errors(4)), |_| true), [(0, Raised)]);
    }

    #[test]
    fn after_a_restart_a_fault_is_told_again_and_so_is_its_end() {
        assert_eq!(run(Tracker::new(&[degraded()]), 9, |_| Some(degraded()), |_| true), [(0, Raised)]);
        assert_eq!(run(Tracker::new(&[degraded()]), 9, |_| None, |_| true), [(0, Resolved)]);
    }
}
