//! The states that a file system may be in. Operations are atomic and become durable in order, so a power cut leaves
//! one of the states since the last sync. The end of the process alone loses no operation that has returned.

use std::cell::RefCell;
use std::rc::Rc;

use super::tree::Tree;
use crate::checker::Loss;

pub struct Trail {
    /// From the last sync to the operation in flight.
    states: Vec<Rc<Tree>>,
    /// The oldest of them that it can be in while its process lives.
    floor: usize,
    /// The oldest that it can be in without a power cut. An operation may be seen, and yet be lost, if it never returned.
    acknowledged: usize,
    /// It has not been looked at since a crash.
    crashed: bool,
    /// A snapshot being taken, which may catch the operations that follow.
    snapshot: Option<Rc<RefCell<Trail>>>,
}

impl Default for Trail {
    fn default() -> Self {
        Self { states: vec![Rc::default()], floor: 0, acknowledged: 0, crashed: false, snapshot: None }
    }
}

impl Trail {
    /// An operation has been submitted.
    pub(super) fn attempt(&mut self, next: Rc<Tree>) {
        if let Some(snapshot) = &self.snapshot {
            snapshot.borrow_mut().states.push(next.clone());
        }
        self.states.push(next);
    }

    /// The last operation has returned, and took effect or was refused.
    pub(super) fn returned(&mut self, took_effect: bool) {
        self.states.truncate(self.states.len() - usize::from(!took_effect));
        self.floor = self.states.len() - 1;
        if took_effect {
            self.acknowledged = self.floor;
        }
    }

    pub(super) fn synced(&mut self) {
        self.states.drain(..self.floor);
        (self.floor, self.acknowledged) = (0, 0);
    }

    pub fn crash(&mut self, loss: Loss) {
        self.crashed = true;
        if loss == Loss::Power {
            self.acknowledged = 0;
        }
        self.floor = self.acknowledged;
    }

    /// Holds what was found against the states, and keeps to the one that it is.
    pub(super) fn observe(&mut self, found: &Tree) -> Result<Rc<Tree>, String> {
        let possible = &self.states[self.floor..];
        let Some(index) = possible.iter().rposition(|state| state.difference(found).is_none()) else {
            let path = possible.last().and_then(|state| state.difference(found)).unwrap_or_default();
            let count = possible.len();
            return Err(format!("it is in none of the {count} states allowed, and differs from the last at `{path}`"));
        };
        self.floor += index;
        self.states.truncate(self.floor + 1);
        if std::mem::take(&mut self.crashed) {
            self.synced();
        }
        Ok(self.states[self.floor].clone())
    }

    /// The model of a durable copy made now.
    pub fn copy(&self) -> Self {
        Self { states: self.states[self.floor..].to_vec(), ..Self::default() }
    }

    /// A rollback may put it in any state of `other`.
    pub fn allow(&mut self, other: &Self) {
        self.states.extend(other.states.iter().cloned());
    }

    pub fn begin_snapshot(&mut self) -> Rc<RefCell<Self>> {
        self.snapshot.insert(Rc::new(RefCell::new(self.copy()))).clone()
    }

    pub fn end_snapshot(&mut self) {
        self.snapshot = None;
    }
}
