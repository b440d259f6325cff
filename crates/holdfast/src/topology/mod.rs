//! The topology file: reading it, comparing it with the pool, and keeping it up to date.

mod differences;
mod edit;
mod listen;
mod load;
pub mod location;
mod members;
mod rename;
mod section;
#[cfg(test)]
mod tests;
pub mod upkeep;

use std::path::PathBuf;

use holdfast_cluster::{MAX_VOLUME_BYTES, Options};
use holdfast_text::format_size;

pub use differences::differences;
pub use edit::{Editor, List};
pub use listen::{Endpoint, Http, NbdAccess};
pub use members::{Member, follow_members};
pub use rename::PendingRename;

/// A topology that has been read and checked.
#[derive(Clone)]
pub struct Topology {
    /// The pool, its disks and its cache.
    pub options: Options,
    pub volumes: Vec<DeclaredVolume>,
    pub nbd: Vec<Endpoint>,
    pub nbd_access: NbdAccess,
    pub http: Option<Http>,
    pub chaos: bool,
    pub upkeep: upkeep::Settings,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DeclaredVolume {
    pub name: String,
    pub size: u64,
    pub thin: bool,
    pub key_file: Option<PathBuf>,
    pub mount: Option<DeclaredMount>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DeclaredMount {
    pub dir: PathBuf,
    pub allow_other: bool,
}

pub fn check_volume_size(size: u64) -> Result<u64, String> {
    if size == 0 {
        Err("a volume holds 512 bytes at least".to_owned())
    } else if size > MAX_VOLUME_BYTES {
        Err(format!("{} is past the limit of 1 PiB for a volume", format_size(size)))
    } else if !size.is_multiple_of(512) {
        Err(format!("{size} bytes is not a multiple of 512; the next that is, is {}", size.next_multiple_of(512)))
    } else {
        Ok(size)
    }
}

pub fn check_disk_size(size: u64) -> Result<u64, String> {
    if size < 16 << 20 {
        return Err(format!("a disk holds 16 MiB at least, and this is {size} bytes"));
    }
    Ok(size)
}
