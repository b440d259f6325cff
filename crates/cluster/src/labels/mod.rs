//! The records at fixed places on a disk: reading them to see what it holds, and writing them to make it a member.

mod format;
mod probe;

pub(crate) use format::{bad_disk, check_size, format_member, stamp_member, write_failed};
pub(crate) use probe::{Copies, Found, probe};
