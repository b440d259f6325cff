//! Checksummed, redundant, snapshotted volumes on unequal disks or files.
//!
//! [`Pool::open`] runs the pool of a topology file inside your program, and [`Pool::connect`] uses one that another
//! process is running. Either way you attach a [`Volume`], and read and write it at any byte address.
//!
//! ```
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let topology = folder.path().join("cluster.toml");
//! # std::fs::write(&topology, r#"
//! #     pool = { name = "tank", layout = "linear" }
//! #     disk = [{ name = "a", path = "a.img", size = "64MiB" }]"#)?;
//! let pool = holdfast::Pool::open(&topology)?;
//! pool.create_volume("notes", 8 << 20)?;
//!
//! let notes = pool.attach("notes")?;
//! notes.write_at(1000, b"first")?;
//! notes.snapshot("monday")?;
//! notes.write_at(1000, b"later")?;
//! notes.flush()?;
//!
//! let mut bytes = [0; 5];
//! pool.attach("notes@monday")?.read_at(1000, &mut bytes)?;
//! assert_eq!(&bytes, b"first");
//! pool.close()?;
//! # Ok(()) }
//! ```
//!
//! Every call blocks, and every handle may be shared between threads. Logs go through `tracing`.
#![warn(missing_docs)]

mod admin;
mod api;
mod cli;
mod failure;
mod home;
mod host;
mod node;
mod pki;
mod secrets;
mod shell;
mod socket;
mod topology;

pub use api::{Batch, Error, Pool, Result, Volume};
/// The body of the `holdfast` binary, and no part of the library's interface.
#[doc(hidden)]
pub use cli::run_command_line;

/// For seeds that nobody chose.
fn random() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(())
}
