//! What the rest of the product sees of the engine.

mod change;
mod cluster;
mod error;
mod options;
mod pending;
mod stats;
mod status;
mod volume;

pub use change::*;
pub use cluster::*;
pub use error::*;
pub use options::*;
pub use pending::Pending;
pub use stats::*;
pub use status::*;
pub use volume::*;
