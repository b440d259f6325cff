//! The records at fixed places on a disk: reading them to see what it holds, and writing them to make it a member.

mod format;
mod probe;
mod signatures;

pub(crate) use format::{
    bad_disk, check_sectors, check_size, erase_other_use, format_member, stamp_member, write_failed,
};
pub(crate) use probe::{Copies, Found, probe};
pub(crate) use signatures::{Part, other_use};
