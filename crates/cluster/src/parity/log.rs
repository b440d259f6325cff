//! The small-flush log: a ring at the same place on every member, of which each record uses m + 1.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_format::{Label, LogRecord, Lsn, MemberId, Record};

use super::{Parity, Seat, State};
use crate::disk::Link;
use crate::planted::planted;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Logged {
    /// `crowded`: it is time for a checkpoint, which empties the ring.
    Durable { crowded: bool },
    /// Only a checkpoint can make these writes durable.
    Declined,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The previous opening's records are in the ring, and are needed until a checkpoint reaches this write.
    Replaying(Lsn),
    /// A root with a new log id is being written.
    Switching,
    Open,
    Closed,
}

pub(crate) struct Log {
    ring_bytes: u64,
    phase: Phase,
    /// Bytes of the ring used so far, laps included.
    head: u64,
    /// For each record that is still needed, its last write and its start.
    records: VecDeque<(Lsn, u64)>,
    /// The last needed write that each member holds.
    holders: BTreeMap<MemberId, Lsn>,
    /// The last needed write that has fewer copies than the layout asks for.
    short: Option<Lsn>,
}

impl Log {
    pub(super) fn new(ring_bytes: u64) -> Self {
        Self {
            ring_bytes,
            phase: Phase::Replaying(Lsn(0)),
            head: 0,
            records: VecDeque::new(),
            holders: BTreeMap::new(),
            short: None,
        }
    }

    pub fn keep_until(&mut self, lsn: Lsn, holders: &[MemberId]) {
        self.phase = Phase::Replaying(lsn);
        self.holders = holders.iter().map(|&member| (member, lsn)).collect();
    }

    /// The log id for a root that holds every write up to `lsn`.
    pub(super) fn id_after(&mut self, lsn: Lsn, current: u64, fresh: impl FnOnce() -> u64) -> u64 {
        if !matches!(self.phase, Phase::Replaying(end) if lsn >= end) {
            return current;
        }
        self.phase = Phase::Switching;
        fresh()
    }

    /// Takes no more records, if a root that holds every write up to `lsn` needs none.
    pub(super) fn close(&mut self, lsn: Lsn) -> bool {
        let is_spent = !matches!(self.phase, Phase::Replaying(_)) && self.records.iter().all(|&(last, _)| last <= lsn);
        if is_spent {
            self.phase = Phase::Closed;
        }
        is_spent
    }

    pub(super) fn checkpointed(&mut self, lsn: Lsn) {
        if self.phase == Phase::Switching {
            self.phase = Phase::Open;
        }
        self.records.retain(|&(last, _)| last > lsn);
        self.holders.retain(|_, last| *last > lsn);
        self.short.take_if(|last| *last <= lsn);
    }

    pub(super) fn is_short(&self) -> bool {
        self.short.is_some()
    }

    pub(super) fn is_held_by(&self, member: MemberId) -> bool {
        self.holders.contains_key(&member)
    }

    pub(super) fn is_held_after(&self, member: MemberId, lsn: Lsn) -> bool {
        self.holders.get(&member).is_some_and(|&last| last > lsn)
    }

    fn used(&self) -> u64 {
        self.records.front().map_or(0, |&(_, start)| self.head - start)
    }

    /// Takes room for a record, which never wraps around, and yields its offset.
    fn reserve(&mut self, last: Lsn, length: u64) -> Option<u64> {
        let wraps = self.head % self.ring_bytes + length > self.ring_bytes;
        let start = if wraps { self.head.next_multiple_of(self.ring_bytes) } else { self.head };
        if start + length - self.records.front().map_or(start, |&(_, oldest)| oldest) > self.ring_bytes {
            return None;
        }
        self.records.push_back((last, start));
        self.head = start + length;
        Some(Label::LOG_OFFSET + start % self.ring_bytes)
    }
}

impl Parity {
    /// Writes records that follow the last durable write without a gap. One call runs at a time.
    pub(super) async fn log(&self, records: Vec<Arc<Record>>) -> Logged {
        let Some((targets, op)) = self.state().prepare_log(&records) else { return Logged::Declined };
        let writes: Vec<_> = targets.iter().map(|(member, link)| self.io(*member, link, op.clone())).collect();
        let mut is_durable = true;
        for write in writes {
            is_durable &= write.await.is_ok();
        }
        if !is_durable {
            return Logged::Declined;
        }
        self.env.stats().log_records += 1;
        let log = &self.state().log;
        Logged::Durable { crowded: log.used() > log.ring_bytes / 2 }
    }
}

impl State {
    fn prepare_log(&mut self, records: &[Arc<Record>]) -> Option<(Vec<(MemberId, Link)>, Op)> {
        // The roots on the disks must describe the members and the layout that this record is written for.
        let is_settled = self.links() == self.term_links && self.is_anchored && self.root.layout == self.layout;
        (self.halted.is_none() && self.log.phase == Phase::Open && is_settled).then_some(())?;
        let last = records.last()?.lsn;
        let bytes = Bytes::from(
            LogRecord { records: records.iter().map(|it| Record::clone(it)).collect() }.encode(self.root.log_id),
        );
        (bytes.len() as u64 <= self.log.ring_bytes / 2).then_some(())?;
        let offset = self.log.reserve(last, bytes.len() as u64)?;

        let mut seats: Vec<&Seat> =
            self.seats.iter().filter(|it| it.is_online() && self.voters.contains(&it.id())).collect();
        let lap = (self.log.head / self.log.ring_bytes) as usize % seats.len().max(1);
        seats.rotate_left(lap);
        seats.sort_by_key(|seat| seat.is_draining() || seat.member.failed);
        // Even a layout with no redundancy gets two copies if it can: a lost last record cannot be noticed.
        seats.truncate(if planted("one-log-copy") { 1 } else { (self.layout.redundancy() + 1).max(2) });
        let targets: Vec<_> = seats.iter().filter_map(|seat| Some((seat.id(), seat.link.clone()?))).collect();
        self.log.holders.extend(targets.iter().map(|(member, _)| (*member, last)));
        if targets.len() <= self.layout.redundancy() && !planted("one-log-copy") {
            self.log.short = Some(last);
        }
        (!targets.is_empty())
            .then_some((targets, Op::Write { offset, buffers: vec![bytes], durable: true, uncached: true }))
    }
}
