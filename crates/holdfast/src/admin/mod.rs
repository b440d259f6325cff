//! The private protocol between a command or library and the process that has the pool open.
//!
//! The host greets, and then answers one request at a time on each connection. Both ends must be the same release.

pub mod files;
pub mod frame;
mod link;
mod message;

pub use link::{Call, Link, unexpected};
pub use message::{
    FsRequest, Greeting, Injection, MAX_DATA_BYTES, PowerCut, Reply, Request, Role, Survival, Transfer, Transferred,
};

/// What `replicate` adds to the command that starts holdfast on the other pool. Every release must accept it.
pub const SERVE_ARGUMENTS: [&str; 2] = ["receive", "--serve"];
