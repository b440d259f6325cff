//! Holds the clients' history against the promises. It knows nothing of the engine.
//!
//! Overlapping requests take effect in the order submitted, so the history is replayed in that order, each request
//! as soon as it and all before it have ended. Where the promises allow several outcomes the model keeps them all,
//! and later reads must agree on one.

mod block;
mod catalog;
mod diff;
mod doubt;
mod event;
mod image;
mod origin;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use catalog::Catalog;
pub use event::{Edit, Identity, Listing, Outcome, Request, VolumeChange, WriteKind};

/// The unit that a crash keeps whole.
pub const BLOCK: u64 = 4096;

/// A place in the order of submissions and answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
struct Tick(u64);

impl Tick {
    const NEVER: Self = Self(u64::MAX);
    const FIRST: Self = Self(0);
}

/// A request that is waiting for its outcome.
#[derive(Debug, Clone, Copy)]
pub struct Ticket(Tick);

struct Record {
    request: Request,
    submitted: Tick,
    ended: Option<(Tick, Outcome)>,
}

/// What a crash takes away.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Loss {
    /// Only the process. Every write that was acknowledged survives.
    Process,
    /// The machine's memory too, and with it whatever was not durable.
    Power,
}

/// A broken promise, in words.
pub type Violation = String;

#[derive(Default)]
pub struct Checker {
    open: VecDeque<Record>,
    now: Tick,
    catalog: Catalog,
}

impl Checker {
    /// Call this at the moment the request goes to the engine.
    pub fn submit(&mut self, request: Request) -> Ticket {
        self.now.0 += 1;
        self.open.push_back(Record { request, submitted: self.now, ended: None });
        Ticket(self.now)
    }

    /// An answer that comes after [`Self::crash`] is ignored.
    pub fn end(&mut self, ticket: Ticket, outcome: Outcome) -> Result<(), Violation> {
        self.now.0 += 1;
        if let Ok(index) = self.open.binary_search_by_key(&ticket.0, |record| record.submitted) {
            self.open[index].ended = Some((self.now, outcome));
        }
        self.replay()
    }

    /// Compares the volumes and snapshots that exist, which also settles a change whose outcome was unknown.
    pub fn list(&mut self, listing: Listing) -> Result<(), Violation> {
        self.state(Request::List(listing))
    }

    /// Enters something that has been seen, and has no outcome to wait for.
    pub fn state(&mut self, seen: Request) -> Result<(), Violation> {
        let ticket = self.submit(seen);
        self.end(ticket, Outcome::Done)
    }

    pub fn crash(&mut self, loss: Loss) -> Result<(), Violation> {
        for record in &mut self.open {
            record.ended.get_or_insert((Tick::NEVER, Outcome::Unanswered));
        }
        self.replay()?;
        self.catalog.crash(loss);
        Ok(())
    }

    /// Every copy of the newest root or log record may be gone. From now on a block may hold any whole version that
    /// it ever had, so only reads of whole blocks may follow.
    pub fn allow_older_versions(&mut self) {
        self.catalog.allow_older_versions();
    }

    /// How many blocks, or parts of blocks, that were read held what they should.
    pub fn blocks_verified(&self) -> u64 {
        self.catalog.blocks_verified
    }

    fn replay(&mut self) -> Result<(), Violation> {
        while let Some(record) = self.open.pop_front_if(|record| record.ended.is_some()) {
            if let Some((ended, outcome)) = record.ended {
                self.catalog.apply(record.request, outcome, record.submitted, ended)?;
            }
        }
        Ok(())
    }
}
