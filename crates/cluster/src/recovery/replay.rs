//! Reads what follows a root: the checkpoints and writes in the log, and the writes that the last process left in its replay ring.

use std::collections::BTreeMap;

use futures_util::stream::{self, StreamExt};
use holdfast_device::RingStore;
use holdfast_format::ring::RingKey;
use holdfast_format::{BLOCK, BLOCK_BYTES, Label, LogRecord, LoggedCheckpoint, Lsn, Record, Root};
use holdfast_pool::members::Members;

use super::matching::Disks;
use crate::parity::Parity;
use crate::protocol::disk::{DiskError, Link};
use crate::protocol::{Env, Severity};

pub(super) struct Replay {
    /// The latest of the checkpoints that follow the root.
    pub checkpoint: Option<LoggedCheckpoint>,
    /// The writes after the last checkpoint, without a gap.
    pub records: Vec<Record>,
    /// Flushed writes may be missing from them.
    pub is_damaged: bool,
}

/// A member's log, and the blocks of it that could not be read.
async fn read_member(link: &Link, blocks: usize) -> (bytes::Bytes, Vec<usize>) {
    match link.read(Label::LOG_OFFSET, blocks * BLOCK).await {
        Ok(ring) => return (ring, Vec::new()),
        Err(DiskError::Io) => {}
        Err(_) => return (bytes::Bytes::new(), (0..blocks).collect()),
    }
    let (mut ring, mut unread) = (vec![0; blocks * BLOCK], Vec::new());
    for (index, out) in ring.chunks_mut(BLOCK).enumerate() {
        match link.read(Label::LOG_OFFSET + index as u64 * BLOCK_BYTES, BLOCK).await {
            Ok(block) => out.copy_from_slice(&block),
            Err(_) => unread.push(index),
        }
    }
    (ring.into(), unread)
}

/// `generation` is that with which the root was written.
pub(super) async fn read_log(root: &Root, generation: u64, members: &Members, disks: &Disks) -> Replay {
    if root.log_id == 0 {
        return Replay { checkpoint: None, records: Vec::new(), is_damaged: false };
    }
    let sources = disks.members.iter().filter_map(|(link, copies)| {
        let record = &members.by_id(copies.label.member)?.record;
        Some((link.clone(), record.voter && !record.distrusted))
    });
    let (blocks, voters) = (members[0].label.log_blocks as usize, root.members.iter().filter(|it| it.voter).count());
    let mut checkpoint: Option<LoggedCheckpoint> = None;
    let mut found: BTreeMap<Lsn, Record> = BTreeMap::new();
    let mut unseen = vec![voters; blocks];
    let read = async |(link, is_voter): (Link, bool)| (read_member(&link, blocks).await, is_voter);
    let mut rings = stream::iter(sources).map(read).buffered(4);
    while let Some(((ring, unread), is_voter)) = rings.next().await {
        if is_voter {
            unseen.iter_mut().for_each(|copies| *copies -= 1);
            unread.into_iter().for_each(|block| unseen[block] += 1);
        }
        let logs = (0..ring.len()).step_by(BLOCK).filter_map(|at| LogRecord::decode(&ring[at..], root.log_id).ok());
        found.extend(logs.flat_map(|log| log.records).filter(|it| it.lsn > root.lsn).map(|it| (it.lsn, it)));
        let logged =
            (0..ring.len()).step_by(BLOCK).filter_map(|at| LoggedCheckpoint::decode(&ring[at..], root.log_id).ok());
        let logged = logged.filter(|it| it.generation == generation && it.lsn > root.lsn);
        checkpoint = logged.chain(checkpoint).max_by_key(|it| it.lsn);
    }
    let last = checkpoint.as_ref().map_or(root.lsn, |it| it.lsn);
    found.retain(|&lsn, _| lsn > last);
    let (total, copies) = (found.len(), root.layout.record_copies().min(voters));
    let records: Vec<Record> =
        found.into_values().zip(last.0 + 1..).map_while(|(it, lsn)| (it.lsn.0 == lsn).then_some(it)).collect();
    let is_damaged = records.len() < total || unseen.iter().any(|&unseen| unseen >= copies.max(1));
    Replay { checkpoint, records, is_damaged }
}

/// Adds to the log's `records` the later ones in the ring. The pool is whole without them, so nothing here refuses it.
pub(super) async fn add_ring(env: &Env, rings: &dyn RingStore, parity: &Parity, records: &mut Vec<Record>) {
    let (pool, root) = (parity.pool().id, parity.pool().terms.root.clone());
    if root.log_id == 0 {
        return;
    }
    let logged = Lsn(root.lsn.0 + records.len() as u64);
    let (mut found, mut last) = (BTreeMap::new(), logged);
    for ring in rings.leftovers(pool.0).await {
        let contents = RingKey::of(&root).decode(&ring, logged);
        found.extend(contents.records.into_iter().map(|record| (record.lsn, record)));
        last = last.max(contents.last.unwrap_or(last));
    }
    let last = found.last_key_value().map_or(last, |(&lsn, _)| lsn.max(last));
    records.extend((logged.0 + 1..).map_while(|lsn| found.remove(&Lsn(lsn))));
    let reached = root.lsn.0 + records.len() as u64;
    if let lost @ 1.. = last.0.saturating_sub(reached) {
        let text = format!("the replay ring is damaged, so the last {lost} writes that were not flushed are lost");
        env.event(Severity::Error, text);
    } else if reached > logged.0 {
        env.event(Severity::Info, format!("recovered {} writes that were not flushed", reached - logged.0));
    }
}
