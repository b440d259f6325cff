//! Writes the root to every member.
//!
//! Each member holds the root twice, and the copies are written one after the other. So one is always whole, and
//! once a checkpoint is acknowledged no older root is left for a recovery to fall back on.

use bytes::Bytes;
use holdfast_device::Op;
use holdfast_format::{BLOCK_BYTES, MemberId, ROOT_BYTES};
use holdfast_pool::members::{LinkId, Recipient};
use holdfast_pool::model::checkpoint;

use super::Parity;
use crate::api::{Error, LastSeen, Result};
use crate::protocol::Step;
use crate::protocol::disk::Link;

/// Publishing is given up after this many rounds, which takes disks that come and go all the while.
const ROUNDS: usize = 16;

/// Returns when one anchored root is on every member that is online.
///
/// A `successor` has just taken another disk's place. It gets the root first: if it fails at that, the previous
/// checkpoint stands, in which the old disk still has all its data.
pub(crate) async fn publish(parity: &Parity, mut successor: Option<(MemberId, LinkId)>) -> Result<()> {
    let mut is_new_term = false;
    for _ in 0..ROUNDS {
        parity.check_running()?;
        parity.check_quorum()?;
        let (root, recipients, begins_term) = parity.update(checkpoint::next_root);
        let (pool_id, generation) = (parity.pool().id, root.generation);
        let root = Bytes::from(root.encode(pool_id));
        if root.len() as u64 > ROOT_BYTES - BLOCK_BYTES || recipients.is_empty() {
            return Err(Error::Unavailable("the root cannot be written".to_owned()));
        }
        let with_link = |it: &Recipient| (*it, parity.link_of(it.member).expect("a recipient is online"));
        let targets: Vec<(Recipient, Link)> = recipients.iter().map(with_link).collect();
        if begins_term {
            is_new_term = true;
            targets.iter().for_each(|(_, link)| link.enlist());
        }
        if let Some(successor) = successor.take() {
            let first = targets.iter().find(|(it, _)| (it.member, it.link) == successor).map(std::slice::from_ref);
            if first.is_none() || !write_roots(parity, first.unwrap_or_default(), &root).await {
                return Err(Error::Unavailable("the new disk failed at the end of a replacement".to_owned()));
            }
        }
        if !write_roots(parity, &targets, &root).await {
            continue;
        }
        // A term is noted before it is anchored too. A crash in between would otherwise let a member that it leaves
        // out be opened alone, and diverge.
        if is_new_term {
            parity.env.note_seen(LastSeen { pool_id: pool_id.0, generation }).await;
        }
        if parity.update(|pool| checkpoint::root_written(pool, &recipients)) {
            return Ok(());
        }
    }
    Err(Error::Unavailable("the disks keep failing during checkpoints".to_owned()))
}

/// Says whether both copies reached every target.
async fn write_roots(parity: &Parity, targets: &[(Recipient, Link)], root: &Bytes) -> bool {
    let mut all_written = true;
    for copy in 0..2 {
        let write = |(it, link): &(Recipient, Link)| {
            let op = Op::Write { offset: it.offsets[copy], buffers: vec![root.clone()], durable: true, uncached: true };
            parity.sync(it.member, link.clone(), op)
        };
        for write in targets.iter().map(write).collect::<Vec<_>>() {
            all_written &= write.await.is_ok();
        }
        if parity.is_halted() {
            return false;
        }
        if copy == 0 {
            parity.breakpoints.reach(&parity.env, Step::BetweenRoots).await;
        }
    }
    all_written
}
