//! Keeps the writes that no checkpoint has, and gets the memory for their ring.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use holdfast_device::{RingMemory, RingStore};
use holdfast_format::Record;
use holdfast_format::ring::weight_in;

use super::ring::{self, Ring};
use super::{Input, Supervisor};
use crate::protocol::{Severity, coordinator};

type Made = Result<Box<dyn RingMemory>, String>;

#[derive(Default)]
pub(super) struct Replay {
    /// For the next managers.
    pub buffer: VecDeque<Arc<Record>>,
    /// For the next process.
    pub ring: Rc<RefCell<Ring>>,
    pub store: Option<Rc<dyn RingStore>>,
    /// What `status` says about the ring.
    pub note: Option<String>,
    is_being_made: bool,
}

impl Replay {
    pub fn new(store: Option<Rc<dyn RingStore>>) -> Self {
        Self { store, ..Self::default() }
    }
}

impl Supervisor {
    /// Has the first ring made, if there is to be one. Says whether it has to be waited for.
    pub(super) fn ask_for_ring(&mut self) -> bool {
        self.env.ring_blocks.get().is_none() && self.make_ring(ring::wanted_bytes(self.env.options.cache_bytes))
    }

    /// Makes the ring again if its file has been removed, as a login manager may do at a logout.
    pub(super) fn keep_ring(&mut self) {
        let removed = self.replay.ring.borrow().removed_size();
        if let Some(size) = removed {
            self.make_ring(size);
        }
    }

    /// Says whether one is on its way.
    fn make_ring(&mut self, size: usize) -> bool {
        let (Some(store), Some((pool, _))) = (&self.replay.store, self.restarts.handover.claim) else { return false };
        if !std::mem::replace(&mut self.replay.is_being_made, true) {
            let (made, inbox) = (store.create(pool.0, size), self.inbox.clone());
            self.scope.spawn(async move { inbox.send(Input::RingMade(made.await)) });
        }
        true
    }

    pub(super) fn on_ring_made(&mut self, made: Made) {
        self.replay.is_being_made = false;
        if self.env.ring_blocks.get().is_some() {
            return self.replace_ring(made);
        }
        let (size, wanted) =
            (made.as_ref().map_or(0, |it| it.size()), ring::wanted_bytes(self.env.options.cache_bytes));
        self.env.ring_blocks.set(Some(weight_in(size)));
        let advice =
            format!("set HOLDFAST_RUNTIME_DIR to a folder in memory with {} MiB free", (2 * wanted).div_ceil(1 << 20));
        self.replay.note = match made {
            Ok(memory) => {
                self.replay.ring.borrow_mut().set_memory(memory);
                (size < wanted)
                    .then(|| format!("the replay ring has only {} KiB, which slows long writes; {advice}", size >> 10))
            }
            Err(why) => Some(format!("there is no replay ring ({why}), so every write waits for the disks; {advice}")),
        };
        if let Some(note) = &self.replay.note {
            tracing::warn!("{note}");
        }
        self.on_ring_ready();
    }

    fn replace_ring(&mut self, made: Made) {
        let is_replaced = self.replay.ring.borrow_mut().replace_memory(made.ok());
        let text = if is_replaced {
            "the replay ring was removed by another program, and has been made again"
        } else {
            "the replay ring was removed and cannot be made again, so every write waits for the disks until a restart"
        };
        self.env.event(Severity::Warning, text.to_owned());
        if !is_replaced {
            self.env.ring_blocks.set(Some(0));
            self.replay.note = Some(text.to_owned());
        }
        if let Some(managers) = &self.managers {
            managers.coordinator.tell(coordinator::Message::Checkpoint);
        }
    }
}
