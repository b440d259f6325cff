//! Episodes of faults that harm no stored byte, on any number of disks and for up to hours. Nothing may be lost.
//!
//! An episode may begin with damage or a death within the redundancy. That comes first, because the same harm in the
//! middle of the other faults would excuse a loss.

use std::ops::RangeInclusive;

use holdfast_device::sim::FaultKind;
use holdfast_text::Size;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::draw::{Draft, ms};
use crate::scenario::{Region, Step, disk_name};

const SECOND_MS: u64 = 1000;
const MINUTE_MS: u64 = 60 * SECOND_MS;
const HOUR_MS: u64 = 60 * MINUTE_MS;
/// By this time after a step the clients have used their allowance, and a checkpoint has flushed their writes.
const QUIET_MS: u64 = 7 * SECOND_MS;

impl Draft {
    /// Each power of ten in the range is as likely as any other.
    pub fn log_uniform(&mut self, range: RangeInclusive<u64>) -> u64 {
        let logarithms = (*range.start() as f64).ln()..=(*range.end() as f64).ln();
        (self.rng.random_range(logarithms).exp().round() as u64).clamp(*range.start(), *range.end())
    }

    /// From a millisecond to hours. Minutes outlast the engine's time-outs and are common. Hours cost much to simulate.
    pub fn any_duration_ms(&mut self) -> u64 {
        match self.within(0..=31) {
            0..9 => self.log_uniform(1..=10 * SECOND_MS),
            9..31 => self.log_uniform(10 * SECOND_MS..=5 * MINUTE_MS),
            _ => self.log_uniform(5 * MINUTE_MS..=4 * HOUR_MS),
        }
    }

    pub fn long_episodes(&mut self) {
        self.long_episode();
        if self.one_in(6) {
            self.push(Step::new("repair"));
            self.long_episode();
        }
    }

    pub fn long_episode(&mut self) {
        let mut disks = self.members.clone();
        disks.shuffle(&mut self.rng);
        if self.layout.redundancy() > 0 && self.one_in(2) {
            let count = self.within(1..=self.layout.redundancy() as u64) as usize;
            self.destroy_within_redundancy(&disks[..count.min(disks.len())]);
            // The disks that are still whole are the first to get the other faults.
            disks.reverse();
        }
        if self.one_in(6) {
            // This one may be a spare, or a disk that has left the pool.
            disks.insert(1, disk_name(self.within(0..=self.disks_made as u64 - 1) as usize));
        }
        let most = if self.one_in(3) { disks.len() } else { self.layout.redundancy() + 1 };
        let count = if self.one_in(2) { most } else { self.within(1..=most as u64) as usize };
        disks.truncate(count);

        // The engine is most tempted to give something up once a fault has outlasted many time-outs.
        let timeout_ms = self.io_timeout.as_millis() as u64;
        let span_ms =
            if self.one_in(3) { self.log_uniform(16 * timeout_ms..=64 * timeout_ms) } else { self.any_duration_ms() };
        let (usual_kind, shared_range) = (self.harmless_kind(), self.some_sectors());
        for disk in &disks {
            let kind = if self.one_in(3) { self.harmless_kind() } else { usual_kind };
            let lasting_ms = if self.one_in(4) { self.log_uniform(1..=span_ms) } else { span_ms };
            let step = self.harmless_fault(disk, kind, lasting_ms, shared_range);
            self.steps.push(Step { after: self.rng.random_bool(0.5).then(|| ms(20)), ..step });
        }
        if self.reshaping && self.one_in(3) {
            // A rebuild meets the faults from its start, whether or not the pool would heal by itself.
            let replacement = self.replacement(&disks[0]);
            self.push(replacement);
        }
        if self.one_in(2) {
            // The pool starts with these disks late or failing, and with nothing of its map in memory.
            let verb = self.any(&["restart", "restart", "power-cut", "crash"]);
            self.steps.push(Step::new(verb));
        }

        // Each step renews the clients' allowance, so they send requests throughout. The last comes near the end.
        let events = self.within(1..=3);
        for _ in 0..events {
            let after = ms(self.within(span_ms / events / 2..=span_ms / events));
            self.steps.push(Step { after: Some(after), ..Step::new("wait") });
            self.event_amid_faults(&disks, span_ms / 2 + 1);
        }
        self.steps.push(Step { after: Some(ms(span_ms / 4 + 1)), ..Step::new("wait") });
    }

    fn destroy_within_redundancy(&mut self, disks: &[String]) {
        let mut after = (!self.one_in(6)).then(|| ms(QUIET_MS));
        for disk in disks {
            let step = if self.one_in(4) {
                Step::new("die")
            } else {
                let regions = [Region::Map, Region::Map, Region::Map, Region::Data, Region::Data, Region::Log];
                let (region, count) = (Some(self.any(&regions)), self.one_in(2).then(|| self.small(16)));
                Step { region, count, ..Step::new("damage") }
            };
            self.steps.push(Step { after: after.take(), target: Some(format!("disk:{disk}")), ..step });
        }
    }

    fn harmless_kind(&mut self) -> FaultKind {
        use FaultKind::{Hang, ReadError, Sleep, Slow, Vanish};
        self.any(&[ReadError, ReadError, ReadError, Vanish, Vanish, Vanish, Slow, Slow, Hang, Sleep])
    }

    /// One block or a run of them, past the labels and roots of even the smallest disk.
    fn some_sectors(&mut self) -> [Size; 2] {
        let first = self.log_uniform(64..=1024);
        let blocks = if self.one_in(2) { 1 } else { self.log_uniform(2..=256) };
        [Size(first * 4096), Size((first + blocks) * 4096)]
    }

    /// Faults that use `shared_range` hit the same offsets of their disks, and so often the same rows.
    fn harmless_fault(&mut self, disk: &str, kind: FaultKind, lasting_ms: u64, shared_range: [Size; 2]) -> Step {
        let mut step =
            Step { target: Some(format!("disk:{disk}")), lasting: Some(ms(lasting_ms)), ..Step::new(kind.name()) };
        if kind == FaultKind::Sleep {
            let timeout_ms = self.io_timeout.as_millis() as u64;
            step.delay = Some(ms(self.log_uniform(timeout_ms / 2..=8 * timeout_ms)));
        }
        if kind.is_of_whole_disk() {
            return step;
        }
        match self.within(0..=7) {
            0 => step.range = Some(shared_range),
            1 => step.range = Some(self.some_sectors()),
            2..5 => {
                step.region = Some(self.any(&[
                    Region::Data,
                    Region::Data,
                    Region::Data,
                    Region::Data,
                    Region::Log,
                    Region::Roots,
                ]))
            }
            5 => step.rate = Some(self.any(&[0.05, 0.3, 0.8])),
            _ => {}
        }
        if kind == FaultKind::Slow {
            let timeout_ms = self.io_timeout.as_millis() as u64;
            let delays = match self.within(0..=3) {
                0 => 1..=timeout_ms,
                1 => timeout_ms..=30 * timeout_ms,
                _ => timeout_ms * 3 / 4..=3 * timeout_ms,
            };
            step.delay = Some(ms(self.log_uniform(delays)));
        }
        step
    }

    fn event_amid_faults(&mut self, victims: &[String], longest_ms: u64) {
        match self.within(0..=15) {
            0..3 => self.push(Step::new("scrub")),
            3..6 if self.reshaping => self.member_operation_without_faults(victims),
            6 if self.snapshots => self.volume_operation(),
            7 | 8 => {
                let (members, kind) = (self.members.clone(), self.harmless_kind());
                let (disk, range) = (self.any(&members), self.some_sectors());
                let fault = self.harmless_fault(&disk, kind, longest_ms, range);
                self.push(fault);
            }
            9 => {
                let step = if self.one_in(2) { self.manager_kill() } else { self.outage() };
                self.push(step);
            }
            10..13 => {
                let verb = self.any(&["restart", "verify", "flush", "settle"]);
                self.push(Step::new(verb));
            }
            // Rarely, since it excuses the loss of whatever the faults hide.
            13 if self.one_in(3) => self.push(Step::new("give-up")),
            _ => {}
        }
    }
}
