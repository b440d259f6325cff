//! What each fault changes: `apply(pool, event, now)`.
//!
//! Faults mark columns, count errors and take disks out of service. None of them frees anything.

use holdfast_format::{ColumnState, MemberId, SegmentId, Term};

use super::{Action, Pool, Severity, suspicion};
use crate::Uptime;
use crate::health::{Finding, worsen};
use crate::members::{LinkId, Presence};
use crate::segments::{Entry, Victim};

/// How a member has come back.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Return {
    pub member: MemberId,
    pub link: LinkId,
    pub path: String,
    /// The checkpoint and the term of its newest root, if it has a whole one.
    pub newest: Option<(u64, Term)>,
    /// Which copy of the root to write first.
    pub first_copy: usize,
    /// Some copy of its label or its root is damaged.
    pub is_damaged: bool,
    pub is_sparse: bool,
}

/// Why a disk's actor has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Departure {
    Silence,
    /// It went on answering reads, and left a write unanswered.
    Stall,
    FailedSync,
    Other,
}

impl Departure {
    pub fn is_silent(self) -> bool {
        matches!(self, Self::Silence | Self::Stall)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// A disk's actor has ended.
    LinkLost {
        link: LinkId,
        why: String,
        how: Departure,
    },
    Returned(Return),
    /// Tries of an operation have failed. `segment` is where, if it was in one.
    IoErrors {
        member: MemberId,
        segment: Option<SegmentId>,
        is_read: bool,
        count: u64,
    },
    /// Cells held wrong bytes. With `is_proven`, the right ones are known, so this member is to blame.
    WrongBytes {
        member: MemberId,
        segment: SegmentId,
        count: u64,
        is_proven: bool,
    },
    /// Cells have been given their right bytes again.
    Restored {
        member: MemberId,
        count: u64,
    },
    /// A column is worse than it was thought to be. `is_slow` if it timed out.
    ColumnFailed {
        segment: SegmentId,
        member: MemberId,
        state: ColumnState,
        is_slow: bool,
    },
    /// A read could not solve a row, and no outage explains that.
    RowFailed(SegmentId),
    /// The cleaner has moved all that it can out of a segment.
    Evacuated(Victim),
    /// Everything that waits is to be tried again.
    Retry,
    /// No slab is free. If failed writes have used them up, those get another chance after the next recovery.
    OutOfSpace,
}

pub fn apply(pool: &mut Pool, event: Event, now: Uptime) {
    match event {
        Event::LinkLost { link, why, how } => lose(pool, link, &why, how, now),
        Event::Returned(how) => take_back(pool, how),
        Event::IoErrors { member: id, segment, is_read, count } => {
            let Some(member) = pool.members.by_id_mut(id) else { return };
            *(if is_read { &mut member.record.errors.read } else { &mut member.record.errors.write }) += count;
            // Reading a damaged segment again and again says nothing new about its disks.
            let is_retry = is_read && segment.and_then(|id| pool.segments.get(id)).is_some_and(|entry| entry.damaged);
            if !is_retry {
                blame(pool, id, now);
            }
            pool.act(Action::HandOver);
        }
        Event::WrongBytes { member: id, segment, count, is_proven } => {
            let Some(member) = pool.members.by_id_mut(id) else { return };
            member.record.errors.checksum += count;
            if is_proven && !suspicion::note_wrong_blocks(pool, id, segment, count, now) {
                blame(pool, id, now);
            }
            pool.act(Action::HandOver);
        }
        Event::Restored { member, count } => {
            let Some(member) = pool.members.by_id_mut(member) else { return };
            member.record.errors.repairs += count;
            pool.act(Action::HandOver);
        }
        Event::ColumnFailed { segment, member: id, state, is_slow } => {
            if mark(pool, segment, id, state)
                && is_slow
                && let Some(member) = pool.members.by_id_mut(id)
            {
                member.health.note_slow_slab(now);
                judge(pool, id);
            }
        }
        Event::RowFailed(id) => note_damage(pool, id, Finding::ReadFailed),
        Event::Evacuated(victim) => evacuated(pool, victim),
        Event::Retry => retry(pool),
        Event::OutOfSpace => {
            pool.memory.unwritable.clear();
            pool.act(Action::HandOver);
        }
    }
}

/// The manifest's pages are in memory, so the next checkpoint can write them elsewhere without reading them.
fn evacuated(pool: &mut Pool, Victim { id, nonce, .. }: Victim) {
    if pool.segments.get(id).is_none_or(|entry| entry.nonce != nonce) {
        return;
    }
    let evicted = pool.manifest.evict(id);
    if !evicted.is_empty() {
        pool.segments.release(&evicted);
        pool.request_commit();
    }
    if let Some(entry) = pool.segments.get_mut(id).filter(|entry| entry.live > 0) {
        entry.note(Finding::BlocksLeft);
    }
    pool.act(Action::Wake);
}

/// Whatever was written to the disk since the last root may be gone.
fn lose(pool: &mut Pool, link: LinkId, why: &str, how: Departure, now: Uptime) {
    let Some(member) = pool.members.iter_mut().find(|member| member.link() == Some(link)) else { return };
    member.presence = Presence::Away { since: now, is_silent: how.is_silent() };
    member.unverified.retain(|&id| pool.segments.get(id).is_some_and(|entry| entry.health().is_unverified()));
    member.unverified.extend(&pool.cadence.grown);
    match how {
        Departure::FailedSync => member.health.note_failed_sync(now),
        Departure::Stall => member.health.note_stall(now),
        Departure::Silence | Departure::Other => {}
    }
    let (id, title) = (member.id(), member.title());
    pool.report(Severity::Warning, format!("{title} went offline: {why}"));
    for segment in pool.segments.take_uncommitted(id) {
        mark(pool, segment, id, ColumnState::Stale);
    }
    super::quorum::member_left(pool, id);
    pool.memory.disturbed_at = Some(now);
    links_changed(pool);
}

fn take_back(pool: &mut Pool, Return { member: id, link, path, newest, first_copy, is_damaged, is_sparse }: Return) {
    let member = pool.members.by_id_mut(id).expect("only a member returns");
    assert!(!member.is_online(), "a member has one link");
    (member.presence, member.first_copy, member.is_sparse) = (Presence::Online(link), first_copy, is_sparse);
    if let Some((_, term)) = newest {
        member.record.note_term(term);
    }
    let went_back = newest.is_some_and(|(commit, _)| commit < member.record.synced_commit);
    // Until a manifest has the marks below, this flag in the root stands for them.
    member.record.distrusted |= went_back;
    let how = if went_back { "with older contents, and is rebuilt whole" } else { "and catches up" };
    let (text, unverified) = (format!("{} is back {how}", member.title()), member.unverified.clone());
    super::logging::verify(pool, unverified);
    pool.report(Severity::Info, text);
    pool.memory.locations.found(id, &path);
    if went_back {
        for segment in pool.segments.iter().map(|entry| entry.id).collect::<Vec<_>>() {
            mark(pool, segment, id, ColumnState::Stale);
        }
    }
    pool.scrub.member_returned(id);
    if is_damaged {
        suspicion::raise(pool, id, "its labels or roots were damaged");
    }
    suspicion::ensure_scrub(pool);
    judge(pool, id);
    retry(pool);
    links_changed(pool);
}

fn links_changed(pool: &mut Pool) {
    pool.segments.seal_all(&mut pool.members);
    pool.outbox.is_manifest_outdated = true;
    pool.act(Action::HandOver);
    pool.request_commit();
}

pub(super) fn retry(pool: &mut Pool) {
    for entry in pool.segments.iter_mut() {
        entry.note(Finding::Retry);
    }
    pool.outbox.retries += 1;
    pool.act(Action::Wake);
}

/// Records that some row of a segment cannot be solved.
pub(super) fn note_damage(pool: &mut Pool, id: SegmentId, finding: Finding) {
    let Some(entry) = pool.segments.get_mut(id) else { return };
    let (before, was_damaged) = (entry.health(), entry.damaged);
    entry.note(finding);
    if entry.health() != before {
        pool.act(Action::Wake);
    }
    if !was_damaged {
        pool.segments.seal(id, &mut pool.members);
        pool.request_commit();
    }
}

/// Makes a member's column of a segment worse, and says whether that is news.
pub(super) fn mark(pool: &mut Pool, id: SegmentId, member: MemberId, found: ColumnState) -> bool {
    let Some(Entry { record, .. }) = pool.segments.get_mut(id) else { return false };
    let Some(column) = record.columns.iter_mut().chain(&mut record.shadow).find(|column| column.member == member)
    else {
        return false;
    };
    let state = worsen(column.state, found);
    if std::mem::replace(&mut column.state, state) == state {
        return false;
    }
    if found == ColumnState::Unwritable {
        pool.memory.unwritable.insert(column.extent(record.slabs));
        pool.act(Action::HandOver);
    }
    if state != ColumnState::Unreadable {
        pool.outbox.newly_stale.insert(id);
    }
    pool.segments.seal(id, &mut pool.members);
    pool.request_commit();
    true
}

fn blame(pool: &mut Pool, id: MemberId, now: Uptime) {
    if pool.members.by_id_mut(id).is_some_and(|member| member.health.note_error(now)) {
        judge(pool, id);
        pool.request_commit();
    }
}

/// Takes out a disk that keeps failing, unless the pool cannot do without it.
pub(super) fn judge(pool: &mut Pool, id: MemberId) {
    let (members, segments) = (&pool.members, &pool.segments);
    let Some(member) = members.by_id(id).filter(|member| member.is_writable()) else { return };
    let is_failing = member.health.is_failing(segments.is_worn_out(member))
        || member.retired_slabs() > 2 * member.retirement_allowance();
    if !is_failing || (member.serves() && members.unwritable() >= pool.sizing.layout.redundancy()) {
        return;
    }
    let is_shaky = |column: &&holdfast_format::Column| {
        column.member == id
            || !Entry::is_sound(column, members)
            || members.by_id(column.member).is_some_and(|other| other.record.failed || other.record.is_suspect())
    };
    let needs_it = |entry: &Entry| {
        entry.column_of(id).is_some() && entry.columns.iter().filter(is_shaky).count() > entry.parity.into()
    };
    if segments.occupied().any(needs_it) {
        return;
    }
    pool.report(Severity::Warning, format!("{} keeps failing and was taken out", member.title()));
    if let Some(member) = pool.members.by_id_mut(id) {
        member.record.failed = true;
    }
    pool.segments.seal_all(&mut pool.members);
    pool.request_commit();
}
