//! Whether an operation's cost follows what it changes, and not what the pool holds.
//!
//! The engine runs in this process, on disks that can hold terabytes of repeated blocks in a few gigabytes.

mod disks;
mod drive;
mod engine;
mod meter;
mod spindles;
mod steps;
mod store;

use std::rc::Rc;

use holdfast_cluster::DiskSpec;
use holdfast_text::format_size;
use tokio::task::LocalSet;

use self::disks::Disks;
use self::meter::Meter;
pub(super) use self::spindles::Spindles;
use super::pool::DISKS;
use super::{Measure, Scratch};
use crate::GIB;
use crate::error::Result;
use crate::figures::Section;

const DISK_BYTES: u64 = 8_000_000_000_000;
const METHOD: &str = "raid5 on four disks of 8 TB, with default settings and a cache of 256 MiB. The engine runs in \
    this process. Its disks answer at once and keep a block of one repeated byte as that byte, so times are those of the \
    processor, and operations and bytes say what real disks would have to do. One volume is filled in order. The engine \
    is killed after 64 flushed writes, and opening ends with the answer to a read. Each later step starts with empty \
    caches, and includes the background work that follows from it. The snapshots differ in 64 places of 1 MiB, spread \
    evenly. The checkpoint and the cold read are medians of nine. Random writes are of 4 KiB, 32 at a time, and add up \
    to 2 GiB or half of the volume. During the trim, a client of another volume writes and flushes a block every 50 ms, \
    and its I/O is counted too. Memory is that of the whole process, with the replay ring. The disks keep theirs in files.";

#[derive(Debug, clap::Args)]
pub(crate) struct Scale {
    /// The amounts of data to compare
    #[arg(long, value_delimiter = ',', default_value = "4GiB,64GiB,512GiB", value_parser = super::size)]
    sizes: Vec<u64>,
}

impl Measure for Scale {
    /// One pool exists at a time. Its summaries and its map do not repeat, and random writes rewrite the map.
    fn space_bytes(&self) -> u64 {
        self.sizes.iter().map(|&size| size / 32 + size.min(8 * GIB)).max().unwrap_or(0)
    }

    async fn measure(&self, scratch: &Scratch) -> Result<Section> {
        let mut meter = Meter::new();
        for &size in &self.sizes {
            let folder = scratch.folder()?;
            let mut disks = Disks::new(folder.path());
            for name in (0..DISKS).map(|index| format!("d{index}")) {
                disks.add_member(DiskSpec::new(&name, &name), DISK_BYTES, false)?;
            }
            meter.column = format_size(size);
            LocalSet::new().run_until(steps::run(Rc::new(disks), size, &mut meter)).await?;
        }
        let ratio = match self.sizes[..] {
            [smallest, .., largest] => Some([largest, smallest].map(format_size)),
            _ => None,
        };
        Ok(Section::new("Scale", METHOD, meter.into_tables(ratio)))
    }
}
