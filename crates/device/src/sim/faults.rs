//! The faults in force, and how often each has struck.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::{Fault, FaultKind};
use crate::Op;

/// A fault that was injected.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FaultId(usize);

struct Entry {
    location: String,
    fault: Fault,
    until: Option<Instant>,
    healed: bool,
    fired: u64,
    last_fired: Option<Instant>,
    /// For a disk that sleeps, when its last operation could begin.
    awake_at: Option<Instant>,
    /// For a host that has filled, the space that the disk has given back and not taken again.
    host_free_bytes: u64,
}

impl Entry {
    fn fire(&mut self) {
        self.fired += 1;
        self.last_fired = Some(Instant::now());
    }

    fn in_force(&self) -> bool {
        !self.healed
            && self.fault.count.is_none_or(|count| self.fired < count)
            && self.until.is_none_or(|until| Instant::now() < until)
    }
}

struct State {
    entries: Vec<Entry>,
    /// For each location, the bits that read flipped at each offset.
    flipped: BTreeMap<String, BTreeMap<u64, u8>>,
    /// When the last operation that a fault has delayed goes on.
    delayed_until: Option<Instant>,
    rng: ChaCha8Rng,
}

/// What is to happen to one operation.
#[derive(Default)]
pub(super) struct Strike {
    pub hang: Option<FaultId>,
    pub delay: Duration,
    /// The fault that changes its outcome, with a seed for the details.
    pub outcome: Option<(FaultKind, u64)>,
}

/// The controls of a [`super::FaultyProvider`]. Clones are the same controls, and work from any thread.
#[derive(Clone)]
pub struct Faults {
    state: Arc<Mutex<State>>,
    healed: Arc<Notify>,
}

impl Faults {
    pub fn new(seed: u64) -> Self {
        let state = State {
            entries: Vec::new(),
            flipped: BTreeMap::new(),
            delayed_until: None,
            rng: ChaCha8Rng::seed_from_u64(seed),
        };
        Self { state: Arc::new(Mutex::new(state)), healed: Arc::default() }
    }

    /// Starts a fault on the disk at this location, open or not.
    pub fn inject(&self, location: &str, fault: Fault) -> FaultId {
        let until = fault.duration.and_then(|duration| Instant::now().checked_add(duration));
        let entries = &mut self.state().entries;
        let (location, healed, fired, host_free_bytes) = (location.to_owned(), false, 0, 0);
        entries.push(Entry {
            location,
            fault,
            until,
            healed,
            fired,
            last_fired: None,
            awake_at: None,
            host_free_bytes,
        });
        FaultId(entries.len() - 1)
    }

    /// Ends one fault. The damage that it did stays.
    pub fn end(&self, id: FaultId) {
        self.state().entries[id.0].healed = true;
        self.healed.notify_waiters();
    }

    /// Ends every fault on a disk, and yields how many were in force. The damage that they did stays.
    pub fn heal(&self, location: &str) -> usize {
        let mut ended = 0;
        for entry in self.state().entries.iter_mut().filter(|entry| entry.location == location) {
            ended += usize::from(entry.in_force());
            entry.healed = true;
        }
        self.healed.notify_waiters();
        ended
    }

    /// How many operations and openings the fault has struck.
    pub fn fired(&self, id: FaultId) -> u64 {
        self.state().entries[id.0].fired
    }

    /// When the fault last struck, if it has.
    pub fn last_fired(&self, id: FaultId) -> Option<Instant> {
        self.state().entries[id.0].last_fired
    }

    /// Whether the fault can still strike.
    pub fn in_force(&self, id: FaultId) -> bool {
        self.state().entries[id.0].in_force()
    }

    /// When the last operation that a fault has delayed goes on, which may be long after the fault has ended.
    pub fn delayed_until(&self) -> Option<Instant> {
        self.state().delayed_until
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The fault, if any, that keeps a disk from being opened.
    pub(super) fn strike_open(&self, location: &str) -> Option<FaultKind> {
        let mut state = self.state();
        let blocks = |entry: &Entry| matches!(entry.fault.kind, FaultKind::Die | FaultKind::Vanish) && entry.in_force();
        let entry = state.entries.iter_mut().find(|entry| entry.location == location && blocks(entry))?;
        entry.fire();
        Some(entry.fault.kind)
    }

    /// The id that the next fault will get.
    pub(super) fn next_id(&self) -> FaultId {
        FaultId(self.state().entries.len())
    }

    /// Whether the disk has vanished since that id was next, even if it is back.
    pub(super) fn strike_vanished(&self, location: &str, since: FaultId) -> bool {
        let mut state = self.state();
        let vanished = |entry: &&mut Entry| entry.fault.kind == FaultKind::Vanish && entry.location == location;
        state.entries[since.0..].iter_mut().find(vanished).map(|entry| entry.fire()).is_some()
    }

    /// `allocated` yields how many of some bytes take space on the host.
    pub(super) fn strike(&self, location: &str, op: &Op, allocated: impl Fn(Range<u64>) -> u64) -> Strike {
        let State { entries, flipped, delayed_until, rng } = &mut *self.state();
        let mut strike = Strike::default();
        for (index, entry) in entries.iter_mut().enumerate() {
            let fault = &entry.fault;
            if entry.location != location || !fault.concerns(op) || !entry.in_force() {
                continue;
            }
            if rng.random::<f64>() >= fault.rate {
                continue;
            }
            match (fault.kind, op.span()) {
                (FaultKind::Hang, _) => strike.hang = Some(FaultId(index)),
                (FaultKind::Slow, _) => strike.delay = strike.delay.saturating_add(fault.delay),
                (FaultKind::Sleep, _) => {
                    let now = Instant::now();
                    let last = entry.awake_at.filter(|&last| now < last + fault.delay);
                    let awake_at = *entry.awake_at.insert(last.map_or(now + fault.delay, |last| last.max(now)));
                    strike.delay = strike.delay.saturating_add(awake_at - now);
                    if last.is_some() {
                        continue;
                    }
                }
                (FaultKind::HostFills, Some(span)) if matches!(op, Op::Discard { .. }) => {
                    entry.host_free_bytes += allocated(span);
                    continue;
                }
                (FaultKind::HostFills, Some(span)) => {
                    let growth = span.end - span.start - allocated(span);
                    if let Some(left) = entry.host_free_bytes.checked_sub(growth) {
                        entry.host_free_bytes = left;
                        continue;
                    }
                    strike.outcome.get_or_insert((FaultKind::HostFull, 0));
                }
                (FaultKind::Flip, Some(span)) => {
                    let aim = fault.range.as_ref().unwrap_or(&span);
                    let bytes = span.start.max(aim.start)..span.end.min(aim.end);
                    if bytes.is_empty() {
                        continue;
                    }
                    let bits = flipped.entry(location.to_owned()).or_default();
                    bits.insert(rng.random_range(bytes), rng.random_range(1..=u8::MAX));
                }
                (FaultKind::Die, _) => strike.outcome = Some((FaultKind::Die, 0)),
                (kind, _) if strike.outcome.is_none() => strike.outcome = Some((kind, rng.random())),
                _ => continue,
            }
            entry.fire();
        }
        if !strike.delay.is_zero() {
            *delayed_until = Instant::now().checked_add(strike.delay).max(*delayed_until);
        }
        strike
    }

    /// Waits until a fault is healed or its time is up.
    pub(super) async fn outlast(&self, id: FaultId) {
        loop {
            let healed = self.healed.notified();
            let until = match &self.state().entries[id.0] {
                entry if entry.healed => return,
                entry => entry.until,
            };
            let Some(until) = until else {
                healed.await;
                continue;
            };
            if timeout_at(until, healed).await.is_err() {
                return;
            }
        }
    }

    /// Applies the flipped bytes to what was read.
    pub fn spoil(&self, location: &str, offset: u64, data: Bytes) -> Bytes {
        let state = self.state();
        let Some(flipped) = state.flipped.get(location) else { return data };
        let mut spoiled = Vec::from(data);
        for (at, bits) in flipped.range(offset..offset + spoiled.len() as u64) {
            spoiled[(at - offset) as usize] ^= bits;
        }
        spoiled.into()
    }

    /// Forgets the flipped bytes that a write has replaced.
    pub(super) fn rewritten(&self, location: &str, bytes: &Range<u64>) {
        if let Some(flipped) = self.state().flipped.get_mut(location) {
            flipped.retain(|at, _| !bytes.contains(at));
        }
    }
}
