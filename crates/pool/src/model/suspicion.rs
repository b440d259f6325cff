//! Members that may hold wrong bytes which nobody has read yet.
//!
//! Damaged labels or roots, or a run of wrong blocks, make a member suspect. It stays in use, the pool is not healthy,
//! and a scrub runs. Only a whole scrub that has read the member clears it.

use holdfast_format::{MemberId, SegmentId, Suspicion};

use super::{Action, Pool, Severity};
use crate::Uptime;

pub(super) fn raise(pool: &mut Pool, id: MemberId, why: &str) {
    suspect(pool, id, why, Suspicion::Raised);
    pool.scrub.start();
    pool.outbox.is_manifest_outdated = true;
}

fn suspect(pool: &mut Pool, id: MemberId, why: &str, suspicion: Suspicion) {
    let Some(member) = pool.members.by_id_mut(id) else { return };
    member.record.suspicion = suspicion;
    let text = format!("{} is suspect until a scrub has checked it: {why}", member.title());
    pool.report(Severity::Warning, text);
    pool.act(Action::HandOver);
    pool.request_commit();
}

/// Counts blocks that a member had wrong. Says whether the scrub of that member was yet to come to them, in which case
/// they are no news about the disk.
pub(super) fn note_wrong_blocks(pool: &mut Pool, id: MemberId, segment: SegmentId, count: u64, now: Uptime) -> bool {
    let is_ahead = pool.scrub.next().is_some_and(|next| segment >= next);
    let Some(member) = pool.members.by_id_mut(id) else { return false };
    if is_ahead && member.record.is_suspect() {
        return true;
    }
    if member.health.note_wrong_blocks(count, now) {
        let why = "it has returned a run of wrong blocks";
        match is_ahead && pool.segments.get(segment).is_some_and(|entry| entry.is_being_repaired) {
            // The scrub itself has found them.
            true => suspect(pool, id, why, Suspicion::Scrubbing),
            false => raise(pool, id, why),
        }
    }
    false
}

/// A member is in use again, after scrubs have passed over it.
pub(super) fn member_restored(pool: &mut Pool, id: MemberId) {
    if pool.members.by_id(id).is_some_and(|member| member.record.is_suspect()) {
        raise(pool, id, "it was taken out before that had been done");
    }
}

/// Starts the scrub that a suspect member lacks.
pub(super) fn ensure_scrub(pool: &mut Pool) {
    if pool.scrub.next().is_none() && pool.members.iter().any(|it| it.record.is_suspect() && it.is_writable()) {
        pool.scrub.start();
    }
}

/// The scrub has ended, and has not read the members in `missed`.
pub(super) fn scrub_ended(pool: &mut Pool, missed: &[MemberId]) {
    for index in 0..pool.members.len() {
        let member = &mut pool.members[index];
        if member.record.is_suspect() && member.is_writable() && !missed.contains(&member.id()) {
            member.record.suspicion = Suspicion::None;
            let text = format!("{} has been checked, and is no longer suspect", member.title());
            pool.report(Severity::Info, text);
            pool.act(Action::HandOver);
        }
    }
}
