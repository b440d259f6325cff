//! The engine, run inside this process with its default settings, and its clients' requests.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use holdfast_cluster::{Access, Change, Cluster, Layout, Options, Volume};
use holdfast_device::sim::Ram;

use super::disks::Disks;
use crate::error::{Error, Result};
use crate::{MIB, PAGE};

/// Blocks repeat at this distance. It is prime, so no power of two leads from a block to an equal one.
const PERIOD: u64 = 251;
const OUTSTANDING: usize = 32;

pub(super) struct Engine {
    pub cluster: Cluster,
    disks: Rc<Disks>,
    ram: Rc<Ram>,
    /// The contents of the blocks from 0 on, enough for a request of 1 MiB from any place in the period.
    pattern: Bytes,
}

/// Never zero, because a block of zeros is not stored.
fn fill_byte(block: u64) -> u8 {
    1 + (block % PERIOD) as u8
}

async fn start(disks: &Rc<Disks>, ram: &Rc<Ram>) -> Result<Cluster> {
    let options = Options::new("bench", Layout::Raid5, disks.members.clone());
    Ok(Cluster::start_with_ring(options, disks.clone(), ram.clone()).await?)
}

impl Engine {
    /// Creates a pool on blank disks.
    pub async fn create(disks: Rc<Disks>) -> Result<Self> {
        let ram = Rc::new(Ram::new(usize::MAX));
        let pattern: Vec<u8> = (0..PERIOD + MIB / PAGE).flat_map(|block| [fill_byte(block); PAGE as usize]).collect();
        Ok(Self { cluster: start(&disks, &ram).await?, disks, ram, pattern: pattern.into() })
    }

    /// Opens the pool after it has stopped.
    pub async fn open(&mut self) -> Result<()> {
        self.cluster = start(&self.disks, &self.ram).await?;
        Ok(())
    }

    /// Finishes all background work, and starts again with nothing cached.
    pub async fn restart(&mut self) -> Result<()> {
        self.cluster.settle().await?;
        self.cluster.shutdown().await?;
        self.open().await?;
        Ok(self.cluster.settle().await?)
    }

    /// Makes a change, and waits for the background work that follows from it.
    pub async fn change(&self, change: Change) -> Result<()> {
        self.cluster.change(change).await?;
        Ok(self.cluster.settle().await?)
    }

    pub async fn attach(&self, name: &str) -> Result<Volume> {
        Ok(self.cluster.attach(name, Access::Write, "bench").await?)
    }

    /// Writes so many bytes, 1 MiB at most, at each offset, and then flushes.
    pub async fn write(&self, volume: &Volume, offsets: impl IntoIterator<Item = u64>, length: u64) -> Result<()> {
        let write = |offset: u64| {
            let start = (offset % (PERIOD * PAGE)) as usize;
            // A copy, so that what the engine holds of it counts as memory.
            volume.write(offset, Bytes::copy_from_slice(&self.pattern[start..start + length as usize]), false)
        };
        stream::iter(offsets).map(write).buffer_unordered(OUTSTANDING).try_collect::<()>().await?;
        Ok(volume.flush().await?)
    }
}

/// Reads a block that has been written, and checks it.
pub(super) async fn read(volume: &Volume, offset: u64) -> Result<()> {
    if volume.read(offset, PAGE as usize).await?.concat() != [fill_byte(offset / PAGE); PAGE as usize] {
        return Err(Error::failed("read the volume", format!("the block at byte {offset} is wrong")));
    }
    Ok(())
}
