//! Bounds the memory that requests hold, from their admission until their replies have been sent.
//!
//! Each connection has a small allowance of its own, so that small requests flow whatever others do. Beyond it,
//! connections draw on one shared budget in the order of asking, and none may hold more than the largest request.

use std::cell::Cell;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use futures_util::future::LocalBoxFuture;
use tokio::sync::Semaphore;

use crate::MAX_PAYLOAD_BYTES;

/// Added to each request for its bookkeeping, and for the whole block that a short read may keep alive.
const OVERHEAD_BYTES: usize = 4 << 10;
const ALLOWANCE_BYTES: usize = (64 << 10) + OVERHEAD_BYTES;
const CONNECTION_BYTES: usize = MAX_PAYLOAD_BYTES + OVERHEAD_BYTES;
const CONNECTION_REQUESTS: usize = 512;

/// The bytes that all connections share.
pub struct Budget {
    bytes: Semaphore,
    waiting: Cell<usize>,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self { bytes: Semaphore::new(bytes.clamp(CONNECTION_BYTES, Semaphore::MAX_PERMITS)), waiting: Cell::new(0) }
    }
}

/// What one connection holds.
struct Held {
    budget: Rc<Budget>,
    requests: Cell<usize>,
    own_bytes: Cell<usize>,
    shared_bytes: Cell<usize>,
}

/// One request's memory, given back on drop.
pub struct Charge {
    held: Rc<Held>,
    bytes: usize,
    shared: bool,
}

impl Charge {
    fn new(held: &Rc<Held>, bytes: usize, shared: bool) -> Self {
        held.requests.update(|count| count + 1);
        (if shared { &held.shared_bytes } else { &held.own_bytes }).update(|total| total + bytes);
        Self { held: held.clone(), bytes, shared }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let held = &self.held;
        held.requests.update(|count| count - 1);
        (if self.shared { &held.shared_bytes } else { &held.own_bytes }).update(|total| total - self.bytes);
        if self.shared {
            held.budget.bytes.add_permits(self.bytes);
        }
    }
}

/// Counts a connection among those that wait, for as long as it lives.
struct Waiting(Rc<Budget>);

impl Waiting {
    fn new(budget: &Rc<Budget>) -> Self {
        budget.waiting.update(|count| count + 1);
        Self(budget.clone())
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.waiting.update(|count| count - 1);
    }
}

/// One connection's access to the budget.
pub struct Account {
    held: Rc<Held>,
    queued: Option<LocalBoxFuture<'static, Charge>>,
}

impl Account {
    pub fn new(budget: Rc<Budget>) -> Self {
        let held = Held { budget, requests: Cell::new(0), own_bytes: Cell::new(0), shared_bytes: Cell::new(0) };
        Self { held: Rc::new(held), queued: None }
    }

    /// Admits one request; call it with the same size until it is ready. At the connection's own limits no wake-up is
    /// arranged, since only the connection's task can give anything back.
    pub fn poll_charge(&mut self, cx: &mut Context<'_>, payload_bytes: usize) -> Poll<Charge> {
        let (held, bytes) = (&self.held, payload_bytes + OVERHEAD_BYTES);
        if held.requests.get() >= CONNECTION_REQUESTS {
            return Poll::Pending;
        }
        if held.own_bytes.get() + bytes <= ALLOWANCE_BYTES {
            self.queued = None;
            return Poll::Ready(Charge::new(held, bytes, false));
        }
        if held.shared_bytes.get() + bytes > CONNECTION_BYTES {
            return Poll::Pending;
        }
        if self.queued.is_none()
            && let Ok(permit) = held.budget.bytes.try_acquire_many(bytes as u32)
        {
            permit.forget();
            return Poll::Ready(Charge::new(held, bytes, true));
        }
        let queued = self.queued.get_or_insert_with(|| Box::pin(wait_for_turn(held.clone(), bytes)));
        let charge = ready!(queued.as_mut().poll(cx));
        self.queued = None;
        Poll::Ready(charge)
    }

    /// Gives up the place in the queue.
    pub fn stop_waiting(&mut self) {
        self.queued = None;
    }

    pub fn holds_shared_bytes(&self) -> bool {
        self.held.shared_bytes.get() > 0
    }

    pub fn others_are_waiting(&self) -> bool {
        self.held.budget.waiting.get() > usize::from(self.queued.is_some())
    }
}

async fn wait_for_turn(held: Rc<Held>, bytes: usize) -> Charge {
    let _waiting = Waiting::new(&held.budget);
    held.budget.bytes.acquire_many(bytes as u32).await.expect("the budget is never closed").forget();
    Charge::new(&held, bytes, true)
}
