//! The parity manager's half of a checkpoint: manifest, sync, root.
//!
//! A crash before the root leaves the previous checkpoint, whose space has not been touched. A disk that fails
//! before the sync has ended gets its columns marked stale, and the manifest is written again to say so.

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_pool::model::checkpoint;
use holdfast_pool::planted;

use super::blob::write_blob;
use super::{Parity, publish};
use crate::api::{Error, Result};
use crate::protocol::Step;
use crate::protocol::parity::{Commit, Limits, StoredBlob};

/// A commit that disks upset this often in a row is given up.
const ATTEMPTS: usize = 8;

/// A commit that fails halts the pool.
pub(super) async fn commit(parity: &Parity, commit: Commit) -> Result<Limits> {
    try_commit(parity, commit).await.map_err(|why| parity.halt(why))?;
    Ok(parity.pool().space().limits())
}

async fn try_commit(parity: &Parity, commit: Commit) -> Result<()> {
    parity.check_running()?;
    let successor = parity.update(|pool| {
        (pool.sizing.used_blocks, pool.sizing.promised_blocks) = (commit.used_blocks, commit.promised_blocks);
        checkpoint::begin(pool, parity.env.now())
    });
    let manifest = write_manifest(parity, &commit.map).await?;
    parity.breakpoints.reach(&parity.env, Step::BeforeRoot).await;
    parity.update(|pool| checkpoint::advance_root(pool, manifest.blob, &manifest.blocks, commit.contents));
    publish(parity, successor).await?;
    parity.update(checkpoint::finish);
    parity.env.stats().checkpoints += 1;
    Ok(())
}

/// Writes the manifest, and syncs it together with everything that it refers to.
async fn write_manifest(parity: &Parity, map: &Bytes) -> Result<StoredBlob> {
    for _ in 0..ATTEMPTS {
        let manifest = parity.update(|pool| checkpoint::manifest(pool, map.clone()));
        let stored = write_blob(parity, manifest.encode().into()).await?;
        parity.update(|pool| checkpoint::manifest_written(pool, &stored.blocks));
        parity.breakpoints.reach(&parity.env, Step::BeforeSync).await;
        sync_members(parity).await;
        parity.check_running()?;
        parity.check_quorum()?;
        if checkpoint::is_manifest_current(&parity.pool(), &stored.blocks) {
            return Ok(stored);
        }
    }
    Err(Error::Unavailable("the disks keep failing during checkpoints".to_owned()))
}

async fn sync_members(parity: &Parity) {
    let members = parity.update(|pool| pool.segments.begin_sync());
    let flush = |member| Some(parity.sync(member, parity.link_of(member)?, Op::Flush));
    let flushes: Vec<_> = members.into_iter().filter(|_| !planted("no-sync-before-root")).filter_map(flush).collect();
    for flush in flushes {
        // A failure has marked the disk's columns stale, or halted the pool.
        let _ = flush.await;
    }
}
