//! How quickly a disk answers. It is only ever judged beside its peers, so a pool under load has no slow disk.

use std::time::Duration;

use crate::Uptime;

/// An answer is late if it takes this long, and so many times what is typical of the disk's peers.
const LATE_AFTER: Duration = Duration::from_millis(50);
const LATE_FACTOR: u32 = 8;
/// Each late answer counts up and each other down. At this count the disk is slow, until the count is zero again.
const SLOW_AT: u8 = 3;
const MOST_LATENESS: u8 = 6;
/// A hard disk's queue holds seconds of work, and need not be as long as its peers' at that moment. So it has to be
/// late for this long, and a prompt answer ends that.
const ROTATING_SLOW_AFTER: Duration = Duration::from_secs(10);
/// A disk that has had no late answer for this long is given another chance.
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    /// A durable one.
    Write,
}

#[derive(Debug, Clone, Copy)]
pub struct Answer {
    pub access: Access,
    pub took: Duration,
    /// The disk that gave it is a hard disk.
    pub rotates: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Speed {
    /// A moving average for each kind of access.
    typical: [Option<Duration>; 2],
    lateness: u8,
    late_at: Uptime,
    /// Every answer since then has been late.
    late_since: Option<Uptime>,
    is_slow: bool,
}

impl Speed {
    pub fn is_slow(&self) -> bool {
        self.is_slow
    }

    pub fn typical(&self, access: Access) -> Option<Duration> {
        self.typical[access as usize]
    }

    /// `peers` yields what is typical of the others. It is asked only about an answer that may be late.
    pub fn note(&mut self, answer: Answer, peers: impl FnOnce() -> Option<Duration>, now: Uptime) {
        let Answer { access, took, rotates } = answer;
        self.age(now);
        let typical = &mut self.typical[access as usize];
        *typical = Some(typical.map_or(took, |typical| (typical * 3 + took) / 4));
        if took >= LATE_AFTER && peers().is_some_and(|peers| took > peers * LATE_FACTOR) {
            (self.lateness, self.late_at) = (MOST_LATENESS.min(self.lateness + 1), now);
            self.late_since.get_or_insert(now);
        } else {
            (self.lateness, self.late_since) = (self.lateness.saturating_sub(1), None);
        }
        let has_lasted = !rotates || self.late_since.is_some_and(|since| now.since(since) >= ROTATING_SLOW_AFTER);
        self.is_slow = if self.is_slow { self.lateness > 0 } else { self.lateness >= SLOW_AT && has_lasted };
    }

    /// When it ceases to be slow, unless it is late again.
    pub fn forgiven_at(&self) -> Option<Uptime> {
        self.is_slow.then_some(self.late_at + FORGIVEN_AFTER)
    }

    /// Lets time pass. Nothing is sent to an idle disk to see whether it is still slow, since that would wake it.
    pub fn age(&mut self, now: Uptime) {
        if now.since(self.late_at) >= FORGIVEN_AFTER {
            (self.lateness, self.late_since, self.is_slow) = (0, None, false);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(answers_ms: &[u64], peers_ms: Option<u64>) -> Speed {
        let mut speed = Speed::default();
        for &took in answers_ms {
            let peers = || peers_ms.map(Duration::from_millis);
            speed.note(
                Answer { access: Access::Read, took: Duration::from_millis(took), rotates: false },
                peers,
                Uptime::default(),
            );
        }
        speed
    }

    #[test]
    fn a_disk_is_slow_only_after_several_answers_that_are_late_beside_its_peers() {
        assert!(after(&[200, 200, 200], Some(1)).is_slow());
        assert!(!after(&[8000, 1, 200, 1, 200], Some(1)).is_slow());
        assert!(!after(&[200; 9], Some(30)).is_slow());
        assert!(!after(&[40; 9], Some(0)).is_slow());
        assert!(!after(&[200; 9], None).is_slow());
    }

    #[test]
    fn a_hard_disk_is_slow_only_after_a_long_time_with_no_prompt_answer() {
        let is_slow_after = |prompt_at: u64| {
            let mut speed = Speed::default();
            for second in 0..15 {
                let took = Duration::from_millis(if second == prompt_at { 10 } else { 500 });
                let (answer, now) = (Answer { access: Access::Read, took, rotates: true }, Duration::from_secs(second));
                speed.note(answer, || Some(Duration::from_millis(10)), Uptime(now));
            }
            speed.is_slow()
        };
        assert_eq!([0, 7].map(is_slow_after), [true, false]);
    }

    #[test]
    fn it_recovers_after_several_prompt_answers_or_a_long_silence() {
        assert!(after(&[200, 200, 200, 1, 1], Some(1)).is_slow());
        assert!(!after(&[200, 200, 200, 1, 1, 1], Some(1)).is_slow());
        let mut speed = after(&[200; 9], Some(1));
        speed.age(Uptime(FORGIVEN_AFTER / 2));
        assert!(speed.is_slow());
        speed.age(Uptime(FORGIVEN_AFTER));
        assert!(!speed.is_slow());
    }
}
