//! Holdfast's storage engine: the actors and their handle.
//!
//! Requests run one way, down and back: supervisor, coordinator, cache, volume manager, parity manager, disks. The
//! actors know one another only through [`protocol`]. `docs/architecture.md` gives the design. This crate is a part of
//! `holdfast`, whose library is the supported interface.

mod api;
mod cache;
mod coordinator;
mod disk;
mod handle;
mod labels;
mod parity;
mod protocol;
mod recovery;
mod runtime;
mod supervisor;
mod volumes;

pub use api::*;
pub use handle::{Cluster, Diff, Pending, Volume};
pub use holdfast_format::{Keys, Layout, Seal, StoredBlock};
