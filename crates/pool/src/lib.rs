//! A plain model of a pool: its members, segments, health and repairs, as values and state machines.
//!
//! Nothing here does I/O, reads a clock or is shared. The caller passes in what has happened and the time, and carries
//! out the actions that come back, so a story of faults is a short unit test.
//!
//! One rule shapes all of it: no time and no count of errors frees, overwrites or forgets a cell that might still
//! yield a live block. Timers decide only when something is tried.
//!
//! Each module uses only those before it: [`health`], [`log`], [`members`], [`segments`], [`repair`], [`model`].

pub mod health;
pub mod log;
pub mod manifest;
pub mod members;
pub mod model;
mod planted;
pub mod repair;
pub mod segments;
mod slots;
mod time;

pub use planted::planted;
pub use time::Uptime;
