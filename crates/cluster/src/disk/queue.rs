//! The elevator.
//!
//! Requests are served in sweeps of rising offset, and neighbours are merged. A request that arrives during a sweep
//! waits for the next, so each is served within two sweeps, however many others keep coming.

use std::collections::BTreeMap;

use holdfast_device::Op;

use crate::api::QueueOrder;

const MERGE_BYTES: u64 = 2 << 20;

/// One operation for the device, and those who wait for it with the length of each one's part.
pub(super) struct Merged<T> {
    pub op: Op,
    pub parts: Vec<(usize, T)>,
}

pub(super) struct Queue<T> {
    order: QueueOrder,
    arrivals: u64,
    /// Where the last operation ended.
    head: u64,
    sweep: BTreeMap<(u64, u64), (Op, T)>,
    next: BTreeMap<(u64, u64), (Op, T)>,
}

/// An operation's offset and length.
fn span(op: &Op) -> Option<(u64, usize)> {
    op.span().map(|bytes| (bytes.start, (bytes.end - bytes.start) as usize))
}

impl<T> Queue<T> {
    pub fn new(order: QueueOrder) -> Self {
        Self { order, arrivals: 0, head: 0, sweep: BTreeMap::new(), next: BTreeMap::new() }
    }

    pub fn len(&self) -> usize {
        self.sweep.len() + self.next.len()
    }

    pub fn clear(&mut self) {
        self.sweep.clear();
        self.next.clear();
    }

    pub fn push(&mut self, op: Op, waiter: T) {
        let place = match self.order {
            QueueOrder::Elevator => span(&op).map_or(self.head, |(offset, _)| offset),
            QueueOrder::FirstCome => 0,
        };
        self.arrivals += 1;
        self.next.insert((place, self.arrivals), (op, waiter));
    }

    pub fn pop(&mut self) -> Option<Merged<T>> {
        if self.sweep.is_empty() {
            std::mem::swap(&mut self.sweep, &mut self.next);
        }
        let key = self.upcoming()?;
        let (op, waiter) = self.sweep.remove(&key)?;
        let Some((start, length)) = span(&op) else { return Some(Merged { op, parts: vec![(0, waiter)] }) };
        let mut merged = Merged { op, parts: vec![(length, waiter)] };
        self.head = start + length as u64;
        while self.head - start < MERGE_BYTES
            && let Some(key) = self.upcoming()
            && let Some(length) = self.sweep.get_mut(&key).and_then(|(op, _)| absorb(&mut merged.op, self.head, op))
            && let Some((_, waiter)) = self.sweep.remove(&key)
        {
            merged.parts.push((length, waiter));
            self.head += length as u64;
        }
        Some(merged)
    }

    fn upcoming(&self) -> Option<(u64, u64)> {
        self.sweep.range((self.head, 0)..).chain(&self.sweep).next().map(|(key, _)| *key)
    }
}

/// Extends `op`, which ends at `end`, by `other` if that is of its kind and starts there.
fn absorb(op: &mut Op, end: u64, other: &mut Op) -> Option<usize> {
    let (_, added) = span(other).filter(|&(offset, _)| offset == end)?;
    match (op, other) {
        (Op::Read { length, uncached, .. }, Op::Read { uncached: other, .. }) if uncached == other => *length += added,
        (
            Op::Write { buffers, durable: false, uncached, .. },
            Op::Write { buffers: more, durable: false, uncached: other, .. },
        ) if uncached == other => {
            buffers.append(more);
        }
        _ => return None,
    }
    Some(added)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn served(order: QueueOrder, offsets: &[u64]) -> Vec<(u64, usize)> {
        let mut queue = Queue::new(order);
        offsets.iter().for_each(|&offset| queue.push(Op::Read { offset, length: 10, uncached: false }, ()));
        std::iter::from_fn(|| span(&queue.pop()?.op)).collect()
    }

    #[test]
    fn the_elevator_sorts_and_merges() {
        assert_eq!(served(QueueOrder::Elevator, &[90, 20, 50, 10, 30]), [(10, 30), (50, 10), (90, 10)]);
        assert_eq!(served(QueueOrder::FirstCome, &[90, 20, 30, 10]), [(90, 10), (20, 20), (10, 10)]);
    }

    #[test]
    fn a_stream_near_the_head_starves_nobody() {
        let mut queue = Queue::new(QueueOrder::Elevator);
        queue.push(Op::Read { offset: 1 << 40, length: 10, uncached: false }, "far");
        let turn = (0..100).position(|step| {
            queue.push(Op::Read { offset: step * 20, length: 10, uncached: false }, "near");
            queue.pop().is_some_and(|merged| merged.parts[0].1 == "far")
        });
        assert_eq!(turn, Some(1));
    }
}
