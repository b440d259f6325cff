//! The coordinator's decisions: what is rebuilt, remapped and scrubbed next, and when what failed is tried again.

use std::collections::BTreeSet;
use std::time::Duration;

use holdfast_format::SegmentId;

use super::{Backlog, Heal};
use crate::Uptime;

/// A spare is taken after this long, which lets a restarted actor come back first.
const SPARE_AFTER: Duration = Duration::from_millis(1500);
/// A silent disk is given this long, which lets it spin up.
const SPARE_AFTER_SILENCE: Duration = Duration::from_secs(60);
/// Progress is committed this often.
const COMMIT_EVERY: Duration = Duration::from_millis(500);
/// The longest wait before what has failed is tried again.
const LONGEST_RETRY: Duration = Duration::from_secs(600);
/// Segments that are repaired side by side while there is no client.
const WORKERS_WHEN_IDLE: usize = 3;

/// Work for the parity manager.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// Check a segment and make its fixes. Tell [`Scheduler::finished`] when that has ended.
    Repair(SegmentId),
    /// Check a segment for the scrub. Tell [`Scheduler::finished`] when that has ended.
    Scrub(SegmentId),
    Heal(Heal),
    /// Try again everything that waits.
    Retry,
    /// Make the progress so far durable.
    Commit,
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Decision {
    pub orders: Vec<Order>,
    /// When to decide again although nothing has happened.
    pub wake_at: Option<Uptime>,
}

#[derive(Debug, Clone)]
pub struct Scheduler {
    heal_after: Duration,
    first_retry: Duration,
    /// The wait before the next retry, and its end once it has begun.
    retry_after: Duration,
    retry_at: Option<Uptime>,
    running: BTreeSet<SegmentId>,
    /// When the oldest work that no commit has been asked for ended.
    uncommitted_since: Option<Uptime>,
}

impl Scheduler {
    pub fn new(heal_after: Duration, first_retry: Duration) -> Self {
        let running = BTreeSet::new();
        Self { heal_after, first_retry, retry_after: first_retry, retry_at: None, running, uncommitted_since: None }
    }

    pub fn finished(&mut self, segment: SegmentId, now: Uptime) {
        assert!(self.running.remove(&segment), "{segment:?} was not being worked on");
        self.uncommitted_since.get_or_insert(now);
    }

    /// Segments are repaired one at a time while clients are busy, and on disks that would seek between them.
    pub fn decide(&mut self, backlog: &Backlog, is_one_at_a_time: bool, now: Uptime) -> Decision {
        // A heal changes what there is to repair, so the caller asks for the backlog again.
        if let Some(&heal) = backlog.heals.iter().find(|heal| self.heal_at(heal) <= now) {
            return Decision { orders: vec![Order::Heal(heal)], wake_at: Some(now) };
        }
        let mut orders = self.start_work(backlog, is_one_at_a_time);
        let is_idle = self.running.is_empty();
        if self.uncommitted_since.take_if(|since| is_idle || now.since(*since) >= COMMIT_EVERY).is_some() {
            orders.push(Order::Commit);
        }
        if self.is_retry_due(backlog, now) {
            orders.push(Order::Retry);
            return Decision { orders, wake_at: Some(now) };
        }
        let heals = backlog.heals.iter().map(|heal| self.heal_at(heal));
        Decision { orders, wake_at: heals.chain(self.retry_at).chain(backlog.review_at).min() }
    }

    fn heal_at(&self, heal: &Heal) -> Uptime {
        let wait = match heal.spare {
            Some(_) if heal.is_silent => SPARE_AFTER_SILENCE.min(self.heal_after),
            Some(_) => SPARE_AFTER.min(self.heal_after),
            None => self.heal_after,
        };
        heal.away_since.map_or(Uptime::default(), |since| since + wait)
    }

    /// Repairs come before the scrub.
    fn start_work(&mut self, backlog: &Backlog, is_one_at_a_time: bool) -> Vec<Order> {
        let (mut orders, workers) = (Vec::new(), if is_one_at_a_time { 1 } else { WORKERS_WHEN_IDLE });
        for &segment in &backlog.repairs {
            if self.running.len() < workers && self.running.insert(segment) {
                orders.push(Order::Repair(segment));
            }
        }
        if let Some(segment) = backlog.scrub.filter(|_| self.running.is_empty()) {
            self.running.insert(segment);
            orders.push(Order::Scrub(segment));
        }
        orders
    }

    /// The wait begins when the last attempt has ended, so that slow attempts leave time for everything else.
    fn is_retry_due(&mut self, backlog: &Backlog, now: Uptime) -> bool {
        let is_trying = !self.running.is_empty() || backlog.is_evacuating;
        if !backlog.has_waiting {
            self.retry_at = None;
            if !is_trying {
                self.retry_after = self.first_retry;
            }
        } else if !is_trying {
            self.retry_at.get_or_insert(now + self.retry_after);
        }
        let is_due = self.retry_at.take_if(|at| *at <= now).is_some();
        if is_due {
            self.retry_after = self.retry_after.saturating_mul(2).min(LONGEST_RETRY).max(self.first_retry);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use holdfast_format::MemberId;

    use super::*;

    fn at(seconds: u64) -> Uptime {
        Uptime(Duration::from_secs(seconds))
    }

    fn scheduler() -> Scheduler {
        Scheduler::new(Duration::from_secs(600), Duration::from_secs(10))
    }

    #[test]
    fn clients_leave_room_for_one_repair_and_the_scrub_comes_last() {
        let repairs = (0..5).map(SegmentId).collect();
        let backlog = Backlog { repairs, scrub: Some(SegmentId(9)), ..Backlog::default() };
        assert_eq!(scheduler().decide(&backlog, true, at(0)).orders, [Order::Repair(SegmentId(0))]);
        assert_eq!(scheduler().decide(&backlog, false, at(0)).orders, [0, 1, 2].map(SegmentId).map(Order::Repair));
        let backlog = Backlog { repairs: Vec::new(), ..backlog };
        assert_eq!(scheduler().decide(&backlog, false, at(0)).orders, [Order::Scrub(SegmentId(9))]);
    }

    #[test]
    fn an_absent_disk_gets_a_moment_before_a_spare_and_long_before_free_space() {
        let decide = |spare, away_since, now| {
            let heals = vec![Heal { member: MemberId(1), spare, away_since, is_silent: false }];
            let Decision { orders, wake_at } = scheduler().decide(&Backlog { heals, ..Backlog::default() }, false, now);
            (orders.len(), wake_at)
        };
        assert_eq!(decide(None, Some(at(5)), at(6)), (0, Some(at(605))));
        assert_eq!(decide(Some(MemberId(2)), Some(at(5)), at(6)).0, 0);
        assert_eq!(decide(Some(MemberId(2)), Some(at(5)), at(7)).0, 1);
        assert_eq!(decide(None, None, at(0)).0, 1);
    }

    #[test]
    fn what_waits_is_retried_for_ever_at_growing_intervals() {
        let (mut scheduler, mut now, mut waits) = (scheduler(), at(0), Vec::new());
        let waiting = Backlog { has_waiting: true, ..Backlog::default() };
        for _ in 0..9 {
            let due = scheduler.decide(&waiting, false, now).wake_at.unwrap();
            assert_eq!(scheduler.decide(&waiting, false, due).orders, [Order::Retry]);
            waits.push(due.since(now).as_secs());
            // The attempt takes an hour, which neither counts as waiting nor starts the intervals again.
            scheduler.decide(&Backlog { is_evacuating: true, ..Backlog::default() }, false, due);
            now = due + Duration::from_secs(3600);
        }
        assert_eq!(waits, [10, 20, 40, 80, 160, 320, 600, 600, 600]);
        scheduler.decide(&Backlog::default(), false, now);
        assert_eq!(scheduler.decide(&waiting, false, now).wake_at, Some(now + Duration::from_secs(10)));
    }
}
