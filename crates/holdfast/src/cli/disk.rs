//! `holdfast disk`.

use clap::ValueHint;
use holdfast_cluster::{Change, DiskSpec};

use super::work::Wait;
use super::{Globals, parse};
use crate::failure::{Failure, Result};
use crate::topology::location;

/// Add, replace and remove disks while serving
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  holdfast disk add e data/e.img --size 4G
  holdfast disk add hot /dev/disk/by-id/ata-EXAMPLE --spare
  holdfast disk add ssd1 /dev/disk/by-id/nvme-EXAMPLE --fast
  holdfast disk replace b data/b2.img --wait
  holdfast disk remove a --wait

Each change is written back to the topology file.")]
pub enum Command {
    /// Add a disk, and make its space usable
    Add {
        #[command(flatten)]
        disk: NewDisk,
        /// Keep it empty until another disk fails
        #[arg(long)]
        spare: bool,
        /// Have it hold only the log and the block map. That takes one more such disk than the layout may lose, two at least
        #[arg(long, conflicts_with = "spare")]
        fast: bool,
        #[command(flatten)]
        wait: Wait,
    },
    /// Move a disk's data to another, which takes its name. The old disk may be present or lost
    Replace {
        #[command(flatten)]
        disk: NewDisk,
        #[command(flatten)]
        wait: Wait,
    },
    /// Move a disk's data to the others, and take it out
    Remove {
        #[arg(value_parser = parse::disk_name)]
        name: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// Trust a failed disk again, and zero its error counts
    Clear {
        #[arg(value_parser = parse::disk_name)]
        name: String,
        #[command(flatten)]
        wait: Wait,
    },
}

#[derive(clap::Args)]
pub struct NewDisk {
    /// The disk's name in the pool
    #[arg(value_parser = parse::disk_name)]
    name: String,
    /// A file or block device (from the current directory), or an nbd://, nbds:// or nbd+unix:// address
    #[arg(value_parser = parse::disk_location, value_hint = ValueHint::FilePath)]
    path: String,
    /// The size to create an absent file with. A replacement gets the old disk's by default
    #[arg(long, value_name = "N", value_parser = parse::disk_size)]
    size: Option<u64>,
    /// Use it although it holds something else, which is destroyed
    #[arg(long)]
    force: bool,
}

impl NewDisk {
    fn spec(&self, globals: &Globals) -> Result<DiskSpec> {
        let location = location::from_command_line(&self.path, &globals.home()?.folder).map_err(Failure::Usage)?;
        Ok(DiskSpec { size: self.size, ..DiskSpec::new(&self.name, location) })
    }
}

pub fn run(globals: &Globals, command: Command) -> Result<()> {
    match command {
        Command::Add { disk, spare, fast, wait } => {
            let change =
                Change::AddDisk { disk: DiskSpec { spare, fast, ..disk.spec(globals)? }, overwrite: disk.force };
            let done = format!("Added disk {}{}.", disk.name, if spare { " as a spare" } else { "" });
            wait.run(globals, change, &done, &done)
        }
        Command::Replace { disk, wait } => {
            let change = Change::ReplaceDisk { disk: disk.spec(globals)?, overwrite: disk.force };
            let NewDisk { name, path, .. } = disk;
            wait.run(globals, change, &format!("Replacing disk {name}."), &format!("Replaced disk {name} with {path}."))
        }
        Command::Remove { name, wait } => {
            let (begun, done) = (format!("Removing disk {name}."), format!("Removed disk {name}."));
            wait.run(globals, Change::RemoveDisk { name }, &begun, &done)
        }
        Command::Clear { name, wait } => {
            let done = format!("Cleared the errors of disk {name}.");
            wait.run(globals, Change::ClearDisk { name }, &done, &done)
        }
    }
}
