//! The parity manager's half of a checkpoint: manifest, sync, and then the root or a record in the log.
//!
//! A crash before the root leaves the previous checkpoint, whose space has not been touched. A disk that fails
//! before the sync has ended gets its columns marked stale, and the manifest is brought up to date again.

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_format::{Changes, DittoPointer, Owner, Records};
use holdfast_pool::members::MemberState;
use holdfast_pool::model::{checkpoint, logging};
use holdfast_pool::planted;

use super::ditto::write_vital;
use super::log::log_checkpoint;
use super::{Parity, publish};
use crate::api::{Error, Result};
use crate::protocol::Step;
use crate::protocol::parity::{Commit, Limits};

/// A commit that disks upset this often in a row is given up.
const ATTEMPTS: usize = 8;
/// The changes to the manifest that a root takes. A small pool has a lower limit, since it has few records in all.
const ROOT_CHANGES_BYTES: u64 = 4096;
/// A rewrite changes the records of the segments that it fills and frees. The root takes so much of that.
const REWRITE_CHANGES_BYTES: usize = 8192;

/// A commit that fails halts the pool.
pub(super) async fn commit(parity: &Parity, commit: Commit) -> Result<Limits> {
    try_commit(parity, commit).await.map_err(|why| parity.halt(why))?;
    Ok(parity.pool().space().limits())
}

async fn try_commit(parity: &Parity, commit: Commit) -> Result<()> {
    parity.check_running()?;
    let is_streaming = logging::is_streaming(&parity.pool(), commit.contents, parity.env.now());
    let successor = parity.update(|pool| {
        (pool.sizing.used_blocks, pool.sizing.promised_blocks) = (commit.used_blocks, commit.promised_blocks);
        checkpoint::begin(pool, parity.env.now())
    });
    let changes = write_manifest(parity, &commit.map).await?;
    parity.breakpoints.reach(&parity.env, Step::BeforeRoot).await;
    if !is_streaming || !log_checkpoint(parity, &changes, commit.contents.lsn).await {
        parity.update(|pool| checkpoint::advance_root(pool, changes, commit.contents));
        publish(parity, successor).await?;
        if logging::roots_due_at(&parity.pool()).is_some() {
            // This one records who has the root that ends the stream.
            publish(parity, None).await?;
        }
        parity.update(|pool| checkpoint::finish(pool, parity.env.now()));
    }
    parity.env.stats().checkpoints += 1;
    Ok(())
}

/// Syncs the manifest's pages together with everything that it refers to. Yields the records that the pages lack.
async fn write_manifest(parity: &Parity, map: &Records) -> Result<Changes> {
    let records = || parity.update(|pool| checkpoint::manifest(pool, parity.env.unix_seconds())).add_to(map.clone());
    let most_bytes = ROOT_CHANGES_BYTES.min(parity.pool().space().limits().raw / 2) as usize;
    for _ in 0..ATTEMPTS {
        let before = records();
        let mut changes = parity.pool().manifest.changes(&before, most_bytes);
        if changes.is_none() {
            rewrite_pages(parity, before).await?;
            let after = records();
            changes = parity.pool().manifest.changes(&after, REWRITE_CHANGES_BYTES);
        }
        let Some(changes) = changes else { continue };
        parity.breakpoints.reach(&parity.env, Step::BeforeSync).await;
        sync_members(parity).await;
        parity.check_running()?;
        parity.check_quorum()?;
        if checkpoint::is_manifest_current(&parity.pool()) {
            return Ok(changes);
        }
    }
    Err(Error::Unavailable("the disks keep failing during checkpoints".to_owned()))
}

async fn rewrite_pages(parity: &Parity, records: Records) -> Result<()> {
    let (pages, released) = parity.update(|pool| pool.manifest.begin_rewrite(records));
    let pointers = write_blocks(parity, pages).await?;
    let index = parity.update(|pool| pool.manifest.pages_written(pointers));
    let pointers = write_blocks(parity, index).await?;
    parity.update(|pool| {
        pool.manifest.index_written(pointers);
        pool.segments.release(&released);
    });
    Ok(())
}

async fn write_blocks(parity: &Parity, blocks: Vec<Bytes>) -> Result<Vec<DittoPointer>> {
    write_vital(parity, blocks.into_iter().map(|block| (Owner::Blob, block)).collect()).await
}

async fn sync_members(parity: &Parity) {
    let members = parity.update(|pool| {
        let mut members = pool.segments.begin_sync();
        // A new term's root names who may hold the log, so a disk that has died unnoticed must be found out first.
        if !pool.terms.is_settled(&pool.members) {
            members.extend(pool.members.iter().map(MemberState::id));
        }
        members
    });
    let flush = |member| Some(parity.sync(member, parity.link_of(member)?, Op::Flush));
    let flushes: Vec<_> = members.into_iter().filter(|_| !planted("no-sync-before-root")).filter_map(flush).collect();
    for flush in flushes {
        // A failure has marked the disk's columns stale, or halted the pool.
        let _ = flush.await;
    }
}
