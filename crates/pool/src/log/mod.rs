//! The accounting of the small-flush log: a ring at the same place on every member, of which each record uses m + 1.
//!
//! A record's place is used again only after a checkpoint has all its writes. That of a logged checkpoint is used again
//! only after a later checkpoint is durable.

use std::collections::{BTreeMap, VecDeque};

use holdfast_format::{Label, Lsn, MemberId};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The previous opening's records are in the ring, and are needed until a checkpoint reaches this write.
    Replaying(Lsn),
    /// A root with a new log id is being written.
    Switching,
    Open,
    Closed,
}

/// The start of a record, in bytes of the ring with all its laps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position(u64);

#[derive(Debug, Clone)]
pub struct Log {
    ring_bytes: u64,
    phase: Phase,
    /// Bytes of the ring used so far, laps included.
    head: u64,
    /// For each record that is still needed, its last write and its start.
    records: VecDeque<(Lsn, u64)>,
    /// The start of the oldest logged checkpoint that may be needed.
    checkpoint: Option<u64>,
    /// The last needed write that each member holds.
    holders: BTreeMap<MemberId, Lsn>,
}

impl Log {
    pub fn new(ring_bytes: u64) -> Self {
        Self {
            ring_bytes,
            phase: Phase::Replaying(Lsn(0)),
            head: 0,
            records: VecDeque::new(),
            checkpoint: None,
            holders: BTreeMap::new(),
        }
    }

    /// Keeps the records that were found at the opening until a checkpoint reaches `lsn`.
    pub fn keep_until(&mut self, lsn: Lsn, holders: &[MemberId]) {
        self.phase = Phase::Replaying(lsn);
        self.holders = holders.iter().map(|&member| (member, lsn)).collect();
    }

    /// The log id for a root that holds every write up to `lsn`.
    pub fn id_after(&mut self, lsn: Lsn, current: u64, fresh: u64) -> u64 {
        if !matches!(self.phase, Phase::Replaying(end) if lsn >= end) {
            return current;
        }
        self.phase = Phase::Switching;
        fresh
    }

    /// Takes no more records, if a root that holds every write up to `lsn` needs none. Says whether it is closed.
    pub fn close(&mut self, lsn: Lsn) -> bool {
        let is_spent = !matches!(self.phase, Phase::Replaying(_)) && self.records.iter().all(|&(last, _)| last <= lsn);
        if is_spent {
            self.phase = Phase::Closed;
        }
        is_spent
    }

    /// A checkpoint is durable: in a root, or in the record that was `logged` there.
    pub fn checkpointed(&mut self, lsn: Lsn, logged: Option<Position>) {
        self.checkpoint = logged.map(|position| position.0);
        if self.phase == Phase::Switching {
            self.phase = Phase::Open;
        }
        self.records.retain(|&(last, _)| last > lsn);
        self.holders.retain(|_, last| *last > lsn);
    }

    pub fn has_checkpoint(&self) -> bool {
        self.checkpoint.is_some()
    }

    pub fn is_open(&self) -> bool {
        self.phase == Phase::Open
    }

    /// Whether it is time for a checkpoint, which empties the ring.
    pub fn is_crowded(&self) -> bool {
        self.oldest().is_some_and(|start| self.head - start > self.ring_bytes / 2)
    }

    fn oldest(&self) -> Option<u64> {
        self.records.front().map(|&(_, start)| start).into_iter().chain(self.checkpoint).min()
    }

    pub fn is_held_by(&self, member: MemberId) -> bool {
        self.holders.contains_key(&member)
    }

    pub fn is_held_after(&self, member: MemberId, lsn: Lsn) -> bool {
        self.holders.get(&member).is_some_and(|&last| last > lsn)
    }

    /// How often the ring has been filled. Each lap starts with another member, to spread the writes.
    pub fn laps(&self) -> u64 {
        self.head / self.ring_bytes
    }

    /// Takes room for a record that ends with write `last`, and yields its offset.
    pub fn reserve(&mut self, last: Lsn, length: u64) -> Option<u64> {
        let position = self.advance(length)?;
        self.records.push_back((last, position.0));
        Some(self.offset(position))
    }

    pub fn reserve_checkpoint(&mut self, length: u64) -> Option<Position> {
        let position = self.advance(length)?;
        self.checkpoint.get_or_insert(position.0);
        Some(position)
    }

    /// Where on a member a record lies.
    pub fn offset(&self, position: Position) -> u64 {
        Label::LOG_OFFSET + position.0 % self.ring_bytes
    }

    /// A record never wraps around.
    fn advance(&mut self, length: u64) -> Option<Position> {
        let wraps = self.head % self.ring_bytes + length > self.ring_bytes;
        let start = if wraps { self.head.next_multiple_of(self.ring_bytes) } else { self.head };
        if length > self.ring_bytes / 2 || start + length - self.oldest().unwrap_or(start) > self.ring_bytes {
            return None;
        }
        self.head = start + length;
        Some(Position(start))
    }

    /// Records which members get the record that ends with write `last`.
    pub fn sent(&mut self, last: Lsn, holders: &[MemberId]) {
        self.holders.extend(holders.iter().map(|&member| (member, last)));
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn no_record_overwrites_one_that_is_still_needed() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut log, mut needed, mut accepted) = (Log::new(64), Vec::<(Lsn, std::ops::Range<u64>)>::new(), 0);
        for lsn in (1..5000).map(Lsn) {
            let length = rng.random_range(1..40);
            if let Some(start) = log.reserve(lsn, length).map(|offset| offset - Label::LOG_OFFSET) {
                assert!(start + length <= 64);
                assert!(needed.iter().all(|(_, old)| old.end <= start || start + length <= old.start));
                needed.push((lsn, start..start + length));
                accepted += 1;
            }
            if rng.random_ratio(1, 4) {
                let reached = Lsn(lsn.0.saturating_sub(rng.random_range(0..3)));
                log.checkpointed(reached, None);
                needed.retain(|(last, _)| *last > reached);
            }
        }
        assert!(accepted > 1000, "{accepted}");
    }

    #[test]
    fn the_old_records_are_kept_until_a_checkpoint_has_them() {
        let mut log = Log::new(64);
        log.keep_until(Lsn(5), &[MemberId(1)]);
        assert_eq!((log.id_after(Lsn(4), 1, 2), log.close(Lsn(4))), (1, false));
        log.checkpointed(Lsn(4), None);
        assert!(!log.is_open() && log.is_held_by(MemberId(1)));
        assert_eq!(log.id_after(Lsn(5), 1, 2), 2);
        log.checkpointed(Lsn(5), None);
        assert!(log.is_open() && !log.is_held_by(MemberId(1)));
    }
}
