//! The operations that a device has been given and has not answered.
//!
//! One that is late stays here after its waiters have been told so. It keeps later operations away from its range: a
//! late write must not land on newer data, and a slow sector must not collect a queue.

use std::collections::BTreeMap;
use std::ops::Range;

use holdfast_device::Op;

use crate::protocol::disk::Patience;

/// Late operations that do not count towards the device's depth.
const MOST_LATE: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FlightId(u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Read,
    Write,
    /// A flush or a durable write. It has no other place to go, so its range is never blamed.
    Sync,
}

pub(super) struct Flight<T> {
    pub kind: Kind,
    pub bytes: Range<u64>,
    is_discard: bool,
    pub patience: Patience,
    /// Those who wait for it, with the length of each one's part. Empty once they have been told that it is late.
    pub parts: Vec<(usize, T)>,
    /// The longest patience that it has outlasted.
    pub outlasted: Option<Patience>,
}

impl<T> Flight<T> {
    pub fn new(op: &Op, patience: Patience, parts: Vec<(usize, T)>) -> Self {
        let kind = match op {
            Op::Read { .. } => Kind::Read,
            Op::Write { durable: false, .. } | Op::Discard { .. } | Op::Allocate { .. } => Kind::Write,
            Op::Write { .. } | Op::Flush => Kind::Sync,
        };
        let (bytes, is_discard) = (op.span().unwrap_or_default(), matches!(op, Op::Discard { .. }));
        Self { kind, bytes, is_discard, patience, parts, outlasted: None }
    }

    fn is_abandoned(&self) -> bool {
        self.parts.is_empty()
    }
}

pub(super) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

pub(super) struct Flights<T> {
    flights: BTreeMap<FlightId, Flight<T>>,
    launched: u64,
}

impl<T> Flights<T> {
    pub fn new() -> Self {
        Self { flights: BTreeMap::new(), launched: 0 }
    }

    pub fn len(&self) -> usize {
        self.flights.len()
    }

    pub fn has_room(&self, depth: usize) -> bool {
        let late = || self.flights.values().filter(|flight| flight.outlasted.is_some()).count();
        self.len() < depth || self.len() < depth + late().min(MOST_LATE)
    }

    /// Whether so many operations have been abandoned that the disk is of no use.
    pub fn is_clogged(&self) -> bool {
        self.flights.values().filter(|flight| flight.is_abandoned()).count() >= MOST_LATE
    }

    pub fn has(&self, kind: Kind) -> bool {
        self.flights.values().any(|flight| flight.kind == kind)
    }

    /// Whether an operation is to time out at once, because an abandoned one is still at work on its range.
    pub fn is_in_the_way(&self, new: &Flight<T>) -> bool {
        let mut abandoned = self.flights.values().filter(|old| old.is_abandoned() && overlap(&old.bytes, &new.bytes));
        abandoned.any(|old| match new.kind {
            Kind::Read => old.outlasted >= Some(new.patience),
            Kind::Write | Kind::Sync => old.kind == Kind::Write,
        })
    }

    /// Whether an operation has to wait, because a discard that is under way could land on top of it.
    pub fn is_being_discarded(&self, op: &Op) -> bool {
        let mut discards = self.flights.values().filter(|old| old.is_discard && !old.is_abandoned());
        discards.any(|old| op.span().is_some_and(|bytes| overlap(&old.bytes, &bytes)))
    }

    pub fn launch(&mut self, flight: Flight<T>) -> FlightId {
        self.launched += 1;
        self.flights.insert(FlightId(self.launched), flight);
        FlightId(self.launched)
    }

    pub fn get(&mut self, id: FlightId) -> Option<&mut Flight<T>> {
        self.flights.get_mut(&id)
    }

    pub fn land(&mut self, id: FlightId) -> Option<Flight<T>> {
        self.flights.remove(&id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(offset: u64, patience: Patience) -> Flight<()> {
        Flight::new(&Op::Read { offset, length: 10, uncached: false }, patience, vec![(10, ())])
    }

    fn write(offset: u64) -> Flight<()> {
        let op = Op::Write { offset, buffers: vec![vec![0; 10].into()], durable: false, uncached: false };
        Flight::new(&op, Patience::Long, vec![(10, ())])
    }

    fn after_abandoning(flight: Flight<()>, outlasted: Patience) -> Flights<()> {
        let mut flights = Flights::new();
        flights.launch(Flight { parts: Vec::new(), outlasted: Some(outlasted), ..flight });
        flights
    }

    #[test]
    fn a_late_write_keeps_other_writes_off_its_range_and_leaves_the_rest_of_the_disk_in_use() {
        let flights = after_abandoning(write(100), Patience::Usual);
        assert!(flights.is_in_the_way(&write(105)) && !flights.is_in_the_way(&write(110)) && flights.has_room(1));
    }

    #[test]
    fn a_late_read_turns_away_only_reads_that_would_not_wait_longer_than_it_has_taken() {
        let turned_away = |outlasted| {
            let flights = after_abandoning(read(100, Patience::Usual), outlasted);
            [read(100, Patience::Usual), read(100, Patience::Long), write(100)].map(|new| flights.is_in_the_way(&new))
        };
        assert_eq!(turned_away(Patience::Usual), [true, false, false]);
        assert_eq!(turned_away(Patience::Long), [true, true, false]);
    }
}
