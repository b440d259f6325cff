//! Holdfast's storage engine: the actors and their handle.
//!
//! Requests run one way, down and back: keeper, coordinator, cache, volume manager, parity manager, disks.
//! `docs/architecture.md` gives the design. This crate is a part of `holdfast`, whose library is the supported
//! interface.

mod api;
mod cache;
mod coordinator;
mod disk;
mod doubt;
mod env;
mod keeper;
mod open;
mod parity;
mod planted;
mod runtime;
mod volumes;

pub use api::*;
pub use holdfast_format::Layout;
