//! The model's part in a checkpoint, in the order of its steps.
//!
//! A crash before the root leaves the previous checkpoint, whose space has not been touched.

use holdfast_format::ring::RingKey;
use holdfast_format::{
    Address, Changes, ColumnState, Lsn, Manifest, ManifestRoot, MemberId, Role, Root, Segment, Suspicion, Term,
};

use super::{Action, Pool, Severity, faults, logging, replacement};
use crate::members::{LinkId, MemberState, Recipient};
use crate::segments::Placed;
use crate::{Uptime, planted};

/// What the volume manager puts into a root.
#[derive(Debug, Clone, Copy)]
pub struct Contents {
    pub lsn: Lsn,
    pub change_token: u64,
    /// The cluster is stopping, and no log record will follow.
    pub is_last: bool,
}

/// The members that are leaving and hold nothing that is needed.
pub fn emptied_members(pool: &Pool) -> Vec<MemberId> {
    let leaving = pool.members.iter().filter(|it| it.record.role == Role::Leaving && !pool.log.is_held_by(it.id()));
    let holds =
        |id| pool.segments.iter().any(|it| !pool.segments.is_spent(it) && it.places().any(|it| it.column.member == id));
    leaving.map(MemberState::id).filter(|&id| !holds(id)).collect()
}

/// Ends the changes of members that are complete. Yields a disk that has just taken another's place.
pub fn begin(pool: &mut Pool, now: Uptime) -> Option<(MemberId, LinkId)> {
    let successor = replacement::conclude(pool, now);
    pool.members.begin_departure(&emptied_members(pool));
    for member in pool.members.departing() {
        // A read that is under way there tries again.
        pool.memory.disturbed_at = Some(now);
        pool.terms.note_departure(member);
    }
    successor
}

/// `unix_seconds` is the time of day.
pub fn manifest(pool: &mut Pool, unix_seconds: u64) -> Manifest {
    let scrub_times = pool.scrub.stamp(unix_seconds);
    (pool.outbox.is_commit_due, pool.outbox.has_uncommitted_repairs) = (false, false);
    (pool.outbox.is_manifest_outdated, pool.outbox.newly_stale) = Default::default();
    pool.segments.seal_emptied(&mut pool.members);
    let (segments, dropped) = pool.segments.drop_spent();
    let is_due = |it: &Placed| it.column.has_failed() && pool.space().may_retire_unreadable(it.column.member, it.slabs);
    let failed = dropped.into_iter().filter(is_due).map(Placed::extent);
    let retired = pool.members.iter().flat_map(MemberState::retired_extents);
    let (stripes, scrub) = (pool.segments.stripes, pool.scrub.next());
    let scrub_missed = pool.scrub.missed().filter(|&(member, _)| pool.members.by_id(member).is_some()).collect();
    Manifest {
        retired: retired.chain(failed).collect(),
        segments,
        stripes,
        scrub,
        scrub_missed,
        scrub_times,
        recent: logging::recent(pool),
        unverified: logging::unverified(pool),
    }
}

/// Whether the last manifest still says all that a root needs it to. What has happened to the segments that hold its
/// pages does not matter, since the root describes those itself.
pub fn is_manifest_current(pool: &Pool) -> bool {
    !pool.outbox.is_manifest_outdated && pool.outbox.newly_stale.is_subset(&pool.manifest.segments())
}

pub(super) fn manifest_segments(pool: &Pool) -> Vec<Segment> {
    let record = |id| pool.segments.get(id).expect("the manifest's segments exist").record.clone();
    pool.manifest.segments().into_iter().map(record).collect()
}

/// Points the next root at the manifest's pages, which have been synced, and gives it the records that they lack.
pub fn advance_root(pool: &mut Pool, changes: Changes, contents: Contents) {
    if matches!(pool.terms.root.manifest, ManifestRoot::Unmigrated(_)) {
        pool.report(Severity::Warning, "the pool has moved to format 2, which earlier releases refuse".to_owned());
    }
    pool.sizing.manifest_blocks = pool.manifest.blocks().count() as u64;
    let (fresh_log_id, segments, root) = (pool.nonce(), manifest_segments(pool), &mut pool.terms.root);
    root.manifest = ManifestRoot::Paged { index: pool.manifest.index().to_vec(), changes };
    (root.manifest_segments, root.doubts_recent) = (segments, false);
    (root.lsn, root.change_token) = (contents.lsn, contents.change_token);
    root.commit += 1;
    root.log_id = pool.log.id_after(contents.lsn, root.log_id, fresh_log_id);
    if contents.is_last && pool.log.close(contents.lsn) {
        root.log_id = 0;
    }
    for member in pool.members.iter_mut() {
        member.record.distrusted = false;
        if member.record.suspicion == Suspicion::Raised {
            member.record.suspicion = Suspicion::Scrubbing;
        }
    }
}

/// The root to write and where to write it, and whether it begins a new term.
pub fn next_root(pool: &mut Pool) -> (Root, Vec<Recipient>, bool) {
    let fresh = Term(pool.nonce());
    let is_new_term = pool.terms.follow(&pool.members, fresh);
    let (root, recipients) = pool.terms.next_root(&mut pool.members, pool.sizing.layout, &pool.log);
    if pool.memory.history != root.history {
        pool.memory.history.clone_from(&root.history);
        pool.act(Action::HandOver);
    }
    (root, recipients, is_new_term)
}

/// The root has reached every recipient. Says whether it is anchored; if not, write the next.
pub fn root_written(pool: &mut Pool, recipients: &[Recipient]) -> bool {
    let is_anchored = pool.terms.published(&mut pool.members, pool.sizing.layout, recipients);
    if is_anchored {
        let (root, memory) = (&pool.terms.root, &mut pool.memory);
        (memory.commit, memory.generation, memory.claim) = (root.commit, root.generation, Some((pool.id, root.stamp)));
        (memory.lsn, memory.ring_key) = (root.lsn, RingKey::of(root));
        pool.act(Action::HandOver);
    }
    is_anchored
}

/// The checkpoint is durable. Lets go of the members that it has dropped.
pub fn finish(pool: &mut Pool, now: Uptime) {
    pool.log.checkpointed(pool.terms.root.lsn, None);
    pool.cadence.root_written(now);
    pool.segments.committed();
    let mut released = Vec::new();
    for member in pool.members.end_departure() {
        let text = format!("{} at {} has left the pool", member.title(), pool.memory.locations.of(member.id()));
        pool.report(Severity::Info, text);
        released.extend(pool.memory.locations.left(member.id(), member.is_online()));
        pool.act(Action::HandOver);
    }
    if pool.members.iter().all(MemberState::is_online) {
        released.extend(pool.memory.locations.take_vacant());
    }
    for path in released {
        pool.act(Action::HandOver);
        pool.act(Action::Release(path));
    }
    pool.act(Action::Wake);
}

/// No reader that began before the last commit is left, so what that freed can be used again.
pub fn recycle(pool: &mut Pool) {
    for column in pool.segments.recycle() {
        free_slabs(pool, column);
        pool.act(Action::Wake);
    }
    pool.measure_long_segments();
}

/// Nothing refers to these blocks any more.
pub fn release(pool: &mut Pool, addresses: &[Address]) {
    pool.segments.release(addresses);
    if planted("early-reuse") {
        pool.segments.drop_spent();
        recycle(pool);
    }
}

/// Frees the slabs of a column that nothing refers to, or retires them if it has failed.
pub(super) fn free_slabs(pool: &mut Pool, place: Placed) {
    let (column, slabs) = (place.column, place.extent().range());
    let is_retired = column.state == ColumnState::Unwritable
        || (column.has_failed() && pool.space().may_retire_unreadable(column.member, place.slabs));
    let Some(member) = pool.members.by_id_mut(column.member) else { return };
    if is_retired {
        member.slabs.retire(slabs);
        faults::judge(pool, column.member);
    } else {
        member.slabs.give_back(slabs);
    }
}
