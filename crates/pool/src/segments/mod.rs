//! The segment table, the pool's space, and the cleaner's choice of victims.
//!
//! A slab is used again only after a root that does not refer to it has reached every member in use, and every reader
//! that began before that has ended.

mod allocation;
mod fast;
mod lengths;
mod scatter;
mod space;
mod table;
mod victims;

pub use allocation::Stream;
pub use fast::FastTier;
pub use lengths::{LongSegments, MOST_COLUMNS};
pub(crate) use scatter::is_scattered;
pub use space::{Limits, Reach, Sizing, Space};
pub use table::{Census, Entry, Placed, Segments};
pub use victims::{Goal, Victim, Victims};
