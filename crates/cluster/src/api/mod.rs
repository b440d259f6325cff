//! The plain values that the rest of the product exchanges with the engine.

mod change;
mod error;
mod identity;
mod io;
mod options;
mod regions;
mod replication;
mod stats;
mod status;

pub use change::*;
pub use error::*;
pub use identity::*;
pub use io::*;
pub use options::*;
pub use regions::*;
pub use replication::*;
pub use stats::*;
pub use status::*;
