//! Holdfast's geometry, placement and parity. No I/O.

pub mod parity;
pub mod placement;
mod shape;

pub use shape::{STRIPE_ROWS, Shape};
