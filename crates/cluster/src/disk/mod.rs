//! The disk actors, and their supervision.

mod actor;
mod flights;
mod idleness;
mod ownership;
mod queue;
mod registry;
mod supervisor;

use std::time::Duration;

pub(crate) use registry::Registry;
pub(crate) use supervisor::DiskSupervisor;

/// A write checks the owner stamp if no check began within this time.
pub(crate) const LEASE: Duration = Duration::from_millis(200);
