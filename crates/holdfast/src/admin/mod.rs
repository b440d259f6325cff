//! The private protocol between a command or library and the process that has the pool open.
//!
//! The host greets, and then answers one request at a time on each connection. Both ends must be the same release.

pub mod frame;
mod link;
mod message;

pub use link::{Call, Link};
pub use message::{FsRequest, Greeting, Injection, MAX_DATA_BYTES, PowerCut, Reply, Request, Role, Survival};
