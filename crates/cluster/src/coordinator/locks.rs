//! One writer or any number of readers hold a range.
//!
//! A claim waits for exactly the earlier claims that it conflicts with, whether those are running or waiting. So
//! requests that overlap take effect in order, no writer starves, and the others run side by side.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use holdfast_format::ViewId;
use smallvec::SmallVec;
use tokio::sync::oneshot;

use holdfast_pool::planted;

pub(super) struct Claim {
    pub view: ViewId,
    pub blocks: SmallVec<[Range<u64>; 1]>,
    pub writes: bool,
    /// It also waits for the earlier claims of its view that are ordered.
    pub is_ordered: bool,
}

impl Claim {
    pub fn range(view: ViewId, blocks: Range<u64>, writes: bool) -> Self {
        Self { view, blocks: [blocks].into(), writes, is_ordered: false }
    }

    fn can_block(&self) -> bool {
        self.writes || self.is_ordered
    }

    fn conflicts(&self, other: &Self) -> bool {
        let overlaps = || self.blocks.iter().any(|a| other.blocks.iter().any(|b| a.start < b.end && b.start < a.end));
        self.view == other.view
            && ((self.is_ordered && other.is_ordered) || ((self.writes || other.writes) && overlaps()))
    }
}

struct Ticket {
    number: u64,
    claim: Claim,
    blockers: usize,
    wake: Option<oneshot::Sender<()>>,
}

#[derive(Default)]
struct Table {
    tickets: VecDeque<Ticket>,
    issued: u64,
    /// Tickets that can block a reader, and tickets that wait. While there are none, nothing has to be compared.
    blocking: usize,
    waiting: usize,
}

#[derive(Default, Clone)]
pub(super) struct Locks(Rc<RefCell<Table>>);

/// A place in the order. Dropping it releases the range.
pub(super) struct Hold {
    locks: Locks,
    number: u64,
    turn: Option<oneshot::Receiver<()>>,
}

impl Table {
    fn blockers_of(&self, claim: &Claim) -> usize {
        let may_wait = (claim.can_block() || self.blocking > 0) && !planted("no-range-lock");
        if may_wait { self.tickets.iter().filter(|it| it.claim.conflicts(claim)).count() } else { 0 }
    }
}

impl Locks {
    /// Whether the claim would be granted at once. Work that never waits needs no more than that.
    pub fn is_free(&self, claim: &Claim) -> bool {
        self.0.borrow().blockers_of(claim) == 0
    }

    pub fn claim(&self, claim: Claim) -> Hold {
        let table = &mut *self.0.borrow_mut();
        let blockers = table.blockers_of(&claim);
        let (wake, turn) = (blockers > 0).then(oneshot::channel).unzip();
        table.issued += 1;
        table.blocking += usize::from(claim.can_block());
        table.waiting += usize::from(blockers > 0);
        table.tickets.push_back(Ticket { number: table.issued, claim, blockers, wake });
        Hold { locks: self.clone(), number: table.issued, turn }
    }
}

impl Hold {
    pub async fn granted(mut self) -> Self {
        if let Some(turn) = self.turn.take() {
            let _ = turn.await;
        }
        self
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let table = &mut *self.locks.0.borrow_mut();
        let index = table.tickets.partition_point(|ticket| ticket.number < self.number);
        let Some(gone) = table.tickets.remove(index) else { return };
        table.blocking -= usize::from(gone.claim.can_block());
        table.waiting -= usize::from(gone.blockers > 0);
        if table.waiting == 0 {
            return;
        }
        for ticket in table.tickets.range_mut(index..).filter(|it| it.blockers > 0 && it.claim.conflicts(&gone.claim)) {
            ticket.blockers -= 1;
            if let Some(wake) = ticket.wake.take_if(|_| ticket.blockers == 0) {
                table.waiting -= 1;
                let _ = wake.send(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(locks: &Locks, blocks: Range<u64>, writes: bool) -> Hold {
        locks.claim(Claim::range(ViewId(1), blocks, writes))
    }

    fn runs(hold: &Hold) -> bool {
        hold.turn.as_ref().is_none_or(|turn| !turn.is_empty())
    }

    #[test]
    fn a_waiting_writer_holds_back_later_readers_of_its_range_only() {
        let locks = Locks::default();
        let readers = [claim(&locks, 0..4, false), claim(&locks, 2..6, false)];
        let writer = claim(&locks, 3..8, true);
        let (behind, beside) = (claim(&locks, 7..9, false), claim(&locks, 8..9, false));
        assert!(readers.iter().all(runs) && runs(&beside) && !runs(&writer) && !runs(&behind));
        drop(readers);
        assert!(runs(&writer) && !runs(&behind));
        drop(writer);
        assert!(runs(&behind));
    }
}
