//! Whether the engine has writes that it has not yet flushed, and since when.
//!
//! Until every disk has flushed its part of a row, the row does not have its full redundancy. The ledger needs to know
//! whether damage or a death came in such a moment.

use std::collections::BTreeMap;

use tokio::time::Instant;

#[derive(Default)]
pub struct Unflushed {
    /// For each open device that has unflushed writes, the number of the latest.
    latest: BTreeMap<usize, u64>,
    writes: u64,
    since: Option<Instant>,
}

impl Unflushed {
    /// When the disks last went from all flushed to not, unless they are all flushed now.
    pub fn since(&self) -> Option<Instant> {
        self.since
    }

    /// The number of the latest write. A flush that begins now covers the writes up to it.
    pub fn mark(&self) -> u64 {
        self.writes
    }

    pub fn written(&mut self, device: usize) {
        self.writes += 1;
        self.latest.insert(device, self.writes);
        self.since.get_or_insert_with(Instant::now);
    }

    pub fn flushed(&mut self, device: usize, mark: u64) {
        if self.latest.get(&device).is_some_and(|&latest| latest <= mark) {
            self.closed(device);
        }
    }

    /// The engine no longer counts on the unflushed writes of a device that it has closed.
    pub fn closed(&mut self, device: usize) {
        self.latest.remove(&device);
        if self.latest.is_empty() {
            self.since = None;
        }
    }
}
