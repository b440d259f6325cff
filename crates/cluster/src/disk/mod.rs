//! The disk actors, and their supervision.

mod actor;
mod flights;
mod idleness;
mod ownership;
mod queue;
mod registry;
mod supervisor;

pub(crate) use registry::Registry;
pub(crate) use supervisor::DiskSupervisor;
