//! Snapshots as streams, keeping a replica up to date with them, and deciding which snapshots to keep.
//!
//! It is a client of the engine, and does its I/O through a [`Wire`], so the simulator runs it unchanged.
//! `docs/stream.md` gives the bytes.

mod channel;
mod data;
mod error;
mod message;
mod ranges;
mod receive;
mod replicate;
mod retention;
mod send;
mod serve;
#[cfg(test)]
mod tests;

pub use channel::Wire;
pub use error::{Error, Kind, Result};
pub use receive::receive;
pub use replicate::{Outcome, Plan, replicate};
pub use retention::{Keep, Retention, prune};
pub use send::send;
use serde::{Deserialize, Serialize};
pub use serve::serve;

const BLOCK_BYTES: u64 = 4096;

/// How much of one snapshot's data has been moved.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Progress {
    pub snapshot: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

/// Who is doing the work, and who watches it.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub cluster: &'a holdfast_cluster::Cluster,
    /// Names it in the pool's status.
    pub client: &'a str,
    /// The names under which only an encrypted stream may be received.
    pub encrypted_names: &'a [String],
    pub show: &'a dyn Fn(&Progress),
}

fn find_volume<'a>(status: &'a holdfast_cluster::Status, name: &str) -> Result<&'a holdfast_cluster::VolumeStatus> {
    let absent = || holdfast_cluster::Error::NotFound { kind: "volume".to_owned(), name: name.to_owned() }.into();
    status.volumes.iter().find(|volume| volume.name == name).ok_or_else(absent)
}
