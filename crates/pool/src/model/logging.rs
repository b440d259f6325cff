//! What is written to the log, and where.
//!
//! Besides small flushes, it takes the checkpoints of a stream of writes. One such record on a few members replaces two
//! roots at opposite ends of all of them. A checkpoint that frees space or changes a member always writes roots, so the
//! last root stays whole beneath those that follow it.
//!
//! Only roots show that a member has gone back in time. So the root that ends a stream is written twice, the second time
//! to say who got the first. Each manifest lists the segments that have grown since the root before it. Those are
//! verified if an opening finds that manifest in the log, or cannot see its root on every member.

use std::collections::BTreeSet;
use std::time::Duration;

use holdfast_format::{Changes, LoggedCheckpoint, Lsn, ManifestRoot, Member, MemberId, SegmentId};

use super::checkpoint::{self, Contents};
use super::{Action, Pool};
use crate::health::Finding;
use crate::log::Position;
use crate::members::MemberState;
use crate::{Uptime, planted};

/// A checkpoint is part of a stream if it begins this soon after the last has ended.
const STREAM_GAP: Duration = Duration::from_secs(1);
/// A stream writes roots this often, which bounds what has to be verified.
const ROOT_EVERY: Duration = Duration::from_secs(10);

/// When the last checkpoint of either kind ended, and the last that wrote roots.
#[derive(Debug, Clone, Default)]
pub(super) struct Cadence {
    any: Option<Uptime>,
    root: Option<Uptime>,
    /// The segments that have grown in the checkpoints between those two.
    pub grown: BTreeSet<SegmentId>,
}

impl Cadence {
    pub fn root_written(&mut self, now: Uptime) {
        *self = Self { any: Some(now), root: Some(now), grown: BTreeSet::new() };
    }
}

/// Whether the log can take a record: the roots on the disks must describe the members and the layout as they are.
pub fn can_log(pool: &Pool) -> bool {
    pool.log.is_open() && pool.terms.is_settled(&pool.members) && pool.terms.root.layout == pool.sizing.layout
}

/// The voters that are online, those that are best for the log first.
fn candidates(pool: &Pool) -> Vec<&MemberState> {
    let mut voters: Vec<&MemberState> =
        pool.members.iter().filter(|it| it.is_online() && pool.terms.voters.contains(&it.id())).collect();
    let lap = pool.log.laps() as usize % voters.len().max(1);
    voters.rotate_left(lap);
    voters.sort_by_key(|it| (it.is_draining() || it.record.failed, it.speed.is_slow(), !it.record.fast));
    voters
}

/// Takes room for a record that ends with write `last`. Yields its offset and the members to write it to.
///
/// A record needs more holders than the layout may lose. An opening counts on that: it goes on without that many
/// members, and one that has returned since the record was written cannot tell that it lacks it.
pub fn place_writes(pool: &mut Pool, last: Lsn, length: u64) -> Option<(u64, Vec<MemberId>)> {
    let may_lose = if planted("one-log-copy") { 0 } else { pool.sizing.layout.redundancy() };
    let copies = if planted("one-log-copy") { 1 } else { pool.sizing.layout.record_copies() };
    let holders: Vec<MemberId> = candidates(pool).into_iter().take(copies).map(MemberState::id).collect();
    if holders.len() <= may_lose {
        return None;
    }
    let offset = pool.log.reserve(last, length)?;
    pool.log.sent(last, &holders);
    Some((offset, holders))
}

/// Whether a checkpoint that begins now is part of a stream, and has nothing that only a root can say.
pub fn is_streaming(pool: &Pool, contents: Contents, now: Uptime) -> bool {
    let (Cadence { any, root: last_root, .. }, root) = (&pool.cadence, &pool.terms.root);
    any.is_some_and(|at| now.since(at) < STREAM_GAP)
        && last_root.is_some_and(|at| now.since(at) < ROOT_EVERY)
        && !pool.is_commit_due()
        && !pool.outbox.has_uncommitted_repairs
        && !contents.is_last
        && contents.lsn > root.lsn
        && contents.change_token == root.change_token
}

/// The record for a checkpoint of a stream, whose manifest has been synced. `None` if it needs roots after all.
pub fn checkpoint_record(pool: &Pool, changes: &Changes, lsn: Lsn) -> Option<LoggedCheckpoint> {
    let root = &pool.terms.root;
    let is_unchanged = |(now, then): (&MemberState, &Member)| {
        *then == Member { synced_commit: then.synced_commit, ..now.record.clone() }
    };
    let may_be_logged = can_log(pool)
        && !pool.is_commit_due()
        && !pool.segments.has_dropped()
        && pool.members.len() == root.members.len()
        && pool.members.iter().zip(&root.members).all(is_unchanged);
    may_be_logged.then(|| LoggedCheckpoint {
        generation: root.generation,
        lsn,
        manifest: ManifestRoot::Paged { index: pool.manifest.index().to_vec(), changes: changes.clone() },
        manifest_segments: checkpoint::manifest_segments(pool),
    })
}

/// Where a checkpoint's record goes.
#[derive(Debug, Clone)]
pub struct Placement {
    pub position: Position,
    pub holders: Vec<MemberId>,
    /// How often each holder gets it, end to end.
    pub repeats: usize,
}

/// Like the manifest, the record survives one more fault than data: on one more member, or else twice on each.
pub fn place_checkpoint(pool: &mut Pool, length: u64) -> Option<Placement> {
    let (needed, mut holders) = (pool.sizing.layout.record_copies(), candidates(pool));
    let has_another = holders.get(needed).is_some_and(|member| !member.speed.is_slow());
    holders.truncate(needed + usize::from(has_another));
    let holders: Vec<MemberId> = holders.into_iter().map(MemberState::id).collect();
    if holders.len() < needed {
        return None;
    }
    let repeats = if has_another { 1 } else { 2 };
    Some(Placement { position: pool.log.reserve_checkpoint(length * repeats as u64)?, holders, repeats })
}

/// The checkpoint's record has reached all its holders.
pub fn checkpoint_logged(pool: &mut Pool, record: LoggedCheckpoint, position: Position, now: Uptime) {
    pool.log.checkpointed(record.lsn, Some(position));
    pool.cadence.grown = recent(pool);
    pool.segments.committed();
    pool.sizing.manifest_blocks = pool.manifest.blocks().count() as u64;
    (pool.memory.lsn, pool.cadence.any) = (record.lsn, Some(now));
    record.apply_to(&mut pool.terms.root);
    pool.act(Action::HandOver);
    pool.act(Action::Wake);
}

/// If the last checkpoint is only in the log, when its stream counts as ended and roots are due.
pub fn roots_due_at(pool: &Pool) -> Option<Uptime> {
    pool.cadence.any.filter(|_| pool.log.has_checkpoint()).map(|at| at + 2 * STREAM_GAP)
}

/// The segments that have grown since the last root.
pub(super) fn recent(pool: &Pool) -> BTreeSet<SegmentId> {
    pool.segments.grown().map(|entry| entry.id).chain(pool.cadence.grown.iter().copied()).collect()
}

/// The segments that are still to be checked, now or when a member returns.
pub(super) fn unverified(pool: &Pool) -> BTreeSet<SegmentId> {
    let due = pool.segments.iter().filter(|entry| entry.health().is_unverified()).map(|entry| entry.id);
    let away = pool.members.iter().filter(|member| !member.is_online());
    due.chain(away.flat_map(|member| member.unverified.iter().copied())).collect()
}

/// Has the repair worker check these segments, and again for each member that is away now.
pub(super) fn verify(pool: &mut Pool, segments: BTreeSet<SegmentId>) {
    for member in pool.members.iter_mut().filter(|member| !member.is_online()) {
        member.unverified.extend(&segments);
    }
    for id in segments {
        if let Some(entry) = pool.segments.get_mut(id) {
            entry.note(Finding::Unverified);
        }
    }
}

/// Whether segments are being verified for a member that has returned. After a crash alone, that is only a precaution.
pub fn doubts_a_member(pool: &Pool) -> bool {
    let is_due = |id: &SegmentId| pool.segments.get(*id).is_some_and(|it| it.live > 0 && it.health().is_unverified());
    pool.members.iter().any(|member| member.unverified.iter().any(is_due))
}
