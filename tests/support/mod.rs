//! Drives the built binary from outside, as a user would. Each test target includes this and uses a part of it.
#![allow(dead_code, unused_imports)]

mod connection;
mod pool;
mod process;
mod tls;
mod topology;

use std::time::{Duration, Instant};

pub use connection::{BLOCK, Connection, stamped};
pub use pool::Pool;
pub use process::{Process, succeed, text};
pub use topology::{LAYOUTS, Topology};

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// Long enough that only a hang reaches it, even on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Whether the condition comes true in time.
pub fn eventually(mut condition: impl FnMut() -> bool) -> bool {
    let (began, mut pause) = (Instant::now(), Duration::from_millis(2));
    while !condition() {
        if began.elapsed() > PATIENCE {
            return false;
        }
        std::thread::sleep(pause);
        pause = Duration::from_millis(50).min(pause * 2);
    }
    true
}

pub fn contains(bytes: &[u8], part: &[u8]) -> bool {
    memchr::memmem::find(bytes, part).is_some()
}
