//! What clients hold: handles that send commands to the supervisor from any thread.

mod cluster;
mod diff;
mod pending;
mod volume;

pub use cluster::Cluster;
pub use diff::Diff;
pub use pending::Pending;
pub use volume::Volume;
