//! Simulated disks, and faults for any device.
//!
//! A [`Rack`] is a provider of disks that live in memory and take their time from tokio's clock. A
//! [`FaultyProvider`] wraps any provider, simulated or not, and misbehaves as its [`Faults`] say. A [`PageCache`]
//! wraps either, and stands for the memory of the host. [`Ram`] keeps a replay ring through a simulated crash.

mod disk;
mod fault;
mod faults;
mod faulty;
mod medium;
mod page_cache;
mod rack;
mod ram;
mod timing;

pub use fault::{Fault, FaultKind, UnknownFault};
pub use faults::{FaultId, Faults};
pub use faulty::FaultyProvider;
pub use medium::{Cut, FlushMark, Medium, WriteId};
pub use page_cache::PageCache;
pub use rack::Rack;
pub use ram::Ram;
pub use timing::{Jitter, Timing};

/// The unit in which simulated disks store data.
pub const BLOCK: usize = 4096;
/// The unit in which a write tears.
pub const SECTOR: usize = 512;
