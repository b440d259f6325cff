//! The end of a replacement.
//!
//! While it runs, each column of the source is copied to a *shadow* on the target. One checkpoint then swaps them all,
//! so the old disk is whole until the end. Columns that could not be copied stay on it, and it stays a member for them.

use holdfast_format::{ColumnState, MemberId, Role};

use super::{Pool, Severity};
use crate::Uptime;
use crate::members::{LinkId, MemberState};
use crate::segments::{Entry, Placed};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// The target takes the source's place.
    Finish,
    /// The target has failed, and the source stays.
    Abandon,
}

/// When an absence of the source or the target ends the replacement.
pub(super) fn deadline(pool: &Pool) -> Option<Uptime> {
    let (source, target) = pool.members.replacement()?;
    // While the target is away nothing can be finished, so only its absence counts.
    Some(target.away_since().or(source.away_since())? + pool.io_timeout)
}

/// What is to become of the replacement under way, if its time has come.
pub fn verdict(pool: &Pool, now: Uptime) -> Option<Verdict> {
    let (source, target) = pool.members.replacement()?;
    let is_gone = |member: &MemberState| {
        member.record.failed || member.away_since().is_some_and(|since| now.since(since) >= pool.io_timeout)
    };
    // The source gets no root that drops it. So its last must lead to the target, which no topology may list yet.
    if pool.segments.has_repairs_under_way() || pool.terms.root.member(target.id()).is_none() {
        return None;
    }
    if is_gone(target) {
        return Some(Verdict::Abandon);
    }
    let is_done = |entry: &Entry| {
        entry.shadow.is_some_and(|shadow| shadow.state == ColumnState::Good)
            || (entry.health().is_pinned()
                && (!entry.health().may_be_repaired() || !pool.space().has_room_for(target, entry)))
    };
    let is_copied = || pool.segments.occupied().filter(|entry| entry.column_of(source.id()).is_some()).all(is_done);
    (target.is_online() && (is_gone(source) || is_copied())).then_some(Verdict::Finish)
}

/// Ends a replacement whose time has come. Yields the target if it has taken its source's place.
pub(super) fn conclude(pool: &mut Pool, now: Uptime) -> Option<(MemberId, LinkId)> {
    let is_finished = verdict(pool, now)? == Verdict::Finish;
    let (source, target) = pool.members.replacement()?;
    let (source, name, link, target) = (source.id(), target.record.name.clone(), target.link(), target.id());
    pool.segments.seal_all(&mut pool.members);
    let mut vacated = Vec::new();
    for Entry { record, .. } in pool.segments.iter_mut() {
        let Some(shadow) = record.shadow.take() else { continue };
        let column = match record.column_of(source) {
            Some(index) if is_finished && shadow.state == ColumnState::Good => {
                std::mem::replace(&mut record.columns[index], shadow)
            }
            _ => shadow,
        };
        vacated.push(Placed { column, slabs: record.slabs });
    }
    for column in vacated {
        pool.segments.vacate(column);
    }
    pool.members.by_id_mut(target)?.record.role = if is_finished { Role::Data } else { Role::Leaving };
    if !is_finished {
        let why =
            format!("the replacement of disk `{name}` was given up because the new disk failed; the old one stays");
        pool.report(Severity::Warning, why.clone());
        pool.outbox.abandoned = Some(why);
        return None;
    }
    pool.members.by_id_mut(source)?.record.role = Role::Leaving;
    Some((target, link?))
}
