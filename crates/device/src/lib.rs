//! Member disks behind one small trait.
//!
//! A [`Device`] lives on the engine's thread. Real ones hand their work to I/O threads or a socket; simulated ones
//! use only the runtime's clock, so the production actors run unchanged in the simulator.

mod contract;
pub mod host;
mod memory;
pub mod sim;

pub use contract::{Completion, Device, DeviceError, Mode, Op, OpenError, Provider, Traits};
pub use memory::{RingMemory, RingStore};
