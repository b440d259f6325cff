//! A blocking NBD client, and data that shows where it belongs and when it was written.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use holdfast_nbd::{Client, ClientError};
use tokio::runtime::Runtime;

use super::PATIENCE;

pub const BLOCK: u64 = 4096;
const STRIDE: u64 = 256;

/// The contents of `count` blocks from block `first`, in this version.
pub fn stamped(first: u64, count: u64, version: u64) -> Bytes {
    let block = |block: u64| [block + 1, version].map(u64::to_le_bytes).as_flattened().repeat(BLOCK as usize / 16);
    (first..first + count).map(block).collect::<Vec<_>>().concat().into()
}

pub struct Connection {
    pub client: Client,
    runtime: Runtime,
}

impl Connection {
    pub fn open(uri: &str) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { client: runtime.block_on(Client::connect(&uri.parse().unwrap())).unwrap(), runtime }
    }

    pub fn blocks(&self) -> u64 {
        self.client.size() / BLOCK
    }

    /// Drives the connection until the future, made of [`Self::client`]'s requests, resolves.
    pub fn wait<T>(&self, requests: impl Future<Output = T>) -> T {
        self.runtime.block_on(async { tokio::time::timeout(PATIENCE, requests).await.expect("a request hangs") })
    }

    pub fn read(&self, first: u64, count: u64) -> Result<Bytes, ClientError> {
        self.wait(self.client.read(first * BLOCK, (count * BLOCK) as usize))
    }

    pub fn write(&self, first: u64, count: u64, version: u64) -> Result<(), ClientError> {
        self.wait(self.client.write(first * BLOCK, stamped(first, count, version), false))
    }

    pub fn flush(&self) -> Result<(), ClientError> {
        self.wait(self.client.flush())
    }

    /// Writes every block in this version, and flushes.
    pub fn fill(&self, version: u64) {
        let write = |(first, count)| self.client.write(first * BLOCK, stamped(first, count, version), false);
        self.wait(stream::iter(self.strides()).map(write).buffer_unordered(4).try_collect::<()>()).unwrap();
        self.flush().unwrap();
    }

    /// Demands that every block holds this version.
    pub fn verify(&self, version: u64) {
        self.verify_each(|_| version);
    }

    /// Demands that every block holds the version given for it.
    pub fn verify_each(&self, version_of: impl Fn(u64) -> u64) {
        for (first, count) in self.strides() {
            let data = self.read(first, count).unwrap_or_else(|error| panic!("reading at block {first}: {error}"));
            for (block, found) in (first..).zip(data.chunks(BLOCK as usize)) {
                let version = version_of(block);
                assert!(
                    stamped(block, 1, version) == found,
                    "block {block} is not version {version}: {:?}",
                    &found[..16]
                );
            }
        }
    }

    fn strides(&self) -> impl Iterator<Item = (u64, u64)> {
        (0..self.blocks()).step_by(STRIDE as usize).map(|first| (first, STRIDE.min(self.blocks() - first)))
    }
}
