//! What volumes and snapshots should hold, and reading them to compare.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use holdfast_cluster::{Access, Cluster, Error};

use crate::{BLOCK, BLOCK_BYTES};

const READ_BLOCKS: usize = 128;

/// Says which write a block holds, from 1 to 18. Version 0 is zeros, and `None` is a block that is lost.
pub type Version = Option<u8>;

/// The version of each block of each `VOL` and `VOL@SNAP`.
#[derive(Clone, Default)]
pub struct Contents(pub BTreeMap<String, Vec<Version>>);

/// The byte that fills a block. Neighbours differ, and yet a pool of such blocks compresses to very little.
fn fill_byte(block: u64, version: u8) -> u8 {
    if version == 0 { 0 } else { version * 13 + (block % 13) as u8 }
}

pub fn data(blocks: Range<u64>, version: u8) -> Bytes {
    blocks.map(|block| [fill_byte(block, version); BLOCK]).collect::<Vec<_>>().concat().into()
}

/// Whether a block could be one of a client's, or the parity of such blocks.
pub fn is_user_data(block: &[u8]) -> bool {
    block[0] != 0 && block[1..] == block[..BLOCK - 1]
}

impl Contents {
    pub fn set(&mut self, view: &str, blocks: Range<u64>, version: u8) {
        self.0.get_mut(view).unwrap()[blocks.start as usize..blocks.end as usize].fill(Some(version));
    }

    fn holds(&self, view: &str, block: u64, found: &[u8]) -> bool {
        let version = self.0.get(view).and_then(|versions| *versions.get(block as usize)?);
        version.is_some_and(|version| found == [fill_byte(block, version); BLOCK])
    }

    /// Reads everything, and yields the errors of reads that should have succeeded. Bytes that are neither these
    /// contents nor among the `tolerated` ones fail the test.
    pub async fn compare(&self, cluster: &Cluster, tolerated: &[Contents]) -> Vec<Error> {
        let mut errors = Vec::new();
        for (view, versions) in &self.0 {
            let volume = match cluster.attach(view, Access::Read, "test").await {
                Ok(volume) => volume,
                Err(error) => {
                    errors.push(error);
                    continue;
                }
            };
            let mut first = 0;
            // Each lost block is read by itself, so that another's error cannot stand for it.
            for run in versions.chunk_by(|a, b| a.is_some() && b.is_some()).flat_map(|run| run.chunks(READ_BLOCKS)) {
                match volume.read(first * BLOCK_BYTES, run.len() * BLOCK).await {
                    Ok(pieces) => {
                        let bytes = pieces.concat();
                        assert_eq!(bytes.len(), run.len() * BLOCK);
                        for (block, found) in (first..).zip(bytes.chunks(BLOCK)) {
                            let is_right = [self].into_iter().chain(tolerated).any(|it| it.holds(view, block, found));
                            assert!(is_right, "block {block} of `{view}` has wrong bytes, from {:?}", &found[..8]);
                        }
                    }
                    Err(Error::Lost) if run[0].is_none() => {}
                    Err(error) => errors.push(error),
                }
                first += run.len() as u64;
            }
        }
        errors
    }

    pub async fn verify(&self, cluster: &Cluster) {
        assert_eq!(self.compare(cluster, &[]).await, []);
    }
}
