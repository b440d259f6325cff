//! Holdfast's storage engine: the actors and their handle.
//!
//! This crate is a part of `holdfast`, whose library is the supported interface.

mod api;

pub use api::*;
pub use holdfast_format::Layout;
