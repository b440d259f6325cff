//! Opening a pool and starting its managers: the same path after a clean stop, a power cut and a manager's death.
//!
//! [`inspect`] only reads. The elected checkpoint is then published in a new term, before anything else is written: a
//! newer root that a crash left on an absent member can never be elected after its space is reused.
//!
//! This is the one module that constructs the managers, and so the one that knows them all.

mod create;
mod inspect;
mod load;
mod managers;
mod matching;
mod prepare;
mod replay;
mod survey;

use std::rc::Rc;

use holdfast_device::RingStore;
use holdfast_pool::model::Handover;
pub(crate) use inspect::{fenced, inspect};
pub(crate) use managers::{Managers, Restart, recover};
pub(crate) use prepare::open;

use crate::disk::Registry;
use crate::protocol::{Breakpoints, Env};
use crate::runtime::Scope;

/// What the supervisor gives to one attempt at opening the pool.
#[derive(Clone)]
pub(crate) struct Attempt {
    pub env: Rc<Env>,
    pub registry: Rc<Registry>,
    pub rings: Option<Rc<dyn RingStore>>,
    /// The scope of the managers that may come of it.
    pub scope: Rc<Scope>,
    pub handover: Handover,
    pub breakpoints: Breakpoints,
    /// Seeds the ids and nonces that they draw.
    pub seed: [u8; 32],
}

impl Attempt {
    /// Whether this process has yet to claim the pool.
    fn is_first(&self) -> bool {
        self.handover.claim.is_none()
    }
}
