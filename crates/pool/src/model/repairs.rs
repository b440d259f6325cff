//! The course of a repair, and the changes of members' roles that repair brings.
//!
//! A column keeps its addresses when it moves, so the map is not involved. The table changes only after every row has
//! been solved and the new slab synced, and the old slab stays until a commit has recorded that. A crash, an unsolved
//! row or a failed write loses only progress.

use holdfast_format::{Column, ColumnState, Role, Segment, SegmentId};

use super::{Action, Pool, Severity, checkpoint, faults, quorum, replacement, slowness, suspicion};
use crate::Uptime;
use crate::health::Finding;
use crate::members::LinkId;
use crate::repair::{Backlog, Fix, Heal, ScrubRound, fixes};
use crate::segments::Placed;

/// Where one column is being written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Target {
    pub column: usize,
    pub fix: Fix,
    /// The worker sets its state to unwritable if a write fails there.
    pub place: Column,
    /// The slabs were taken for this, and nothing refers to them yet.
    is_fresh: bool,
}

/// One pass over a segment. It must be given back to [`finish`].
#[derive(Debug, Clone)]
pub struct Pass {
    /// The segment as it was at the start.
    pub segment: Segment,
    pub targets: Vec<Target>,
    links: Vec<LinkId>,
    scrub: Option<ScrubRound>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// Every row was solved, and every target has been written and synced.
    Solved,
    /// It stopped at a row that cannot be solved.
    Unsolved,
    /// It stopped at a write or a sync that failed.
    Interrupted,
}

/// Makes the changes of roles that are due, and lists the work that can be done now.
pub fn review(pool: &mut Pool, now: Uptime) -> Backlog {
    slowness::age(pool, now);
    restore_roles(pool);
    if replacement::verdict(pool, now).is_some() || !checkpoint::emptied_members(pool).is_empty() {
        pool.request_commit();
    }
    // Repair needs every row. The pool is about to halt, or a disk is about to return.
    if quorum::check(pool).is_err() {
        return Backlog::default();
    }
    advance_scrub(pool);
    let forgiven = pool.members.iter().filter_map(|member| member.speed.forgiven_at());
    let review_at = forgiven.chain(replacement::deadline(pool)).filter(|&deadline| deadline > now).min();
    Backlog { review_at, ..Backlog::of(pool.space(), &pool.segments, &pool.scrub) }
}

/// Whether repair, a scrub or a change of members is under way or about to start.
pub fn is_busy(pool: &Pool) -> bool {
    let backlog = Backlog::of(pool.space(), &pool.segments, &pool.scrub);
    pool.is_commit_due()
        || pool.outbox.has_uncommitted_repairs
        || pool.segments.has_repairs_under_way()
        || pool.scrub.next().is_some()
        || pool.members.replacement().is_some()
        || !checkpoint::emptied_members(pool).is_empty()
        || !backlog.repairs.is_empty()
        || backlog.is_evacuating
        || backlog.heals.iter().any(|heal| heal.spare.is_some() || heal.away_since.is_none())
}

/// Takes back into use a failed disk that the pool needs, and a disk that returns while it is being rebuilt elsewhere.
fn restore_roles(pool: &mut Pool) {
    for index in 0..pool.members.len() {
        let member = &pool.members[index];
        let is_needed = member.record.failed
            && member.is_online()
            && pool.members.out_of_service() > pool.sizing.layout.redundancy();
        if is_needed {
            let text = format!("{} is in use again, because the pool cannot do without it", member.title());
            pool.report(Severity::Warning, text);
            pool.members[index].record.failed = false;
            suspicion::member_restored(pool, pool.members[index].id());
        }
        let member = &pool.members[index];
        let stops_healing =
            member.record.healing && (member.is_writable() || pool.sizing.used_blocks > pool.space().limits().capacity);
        if stops_healing {
            let record = &mut pool.members[index].record;
            (record.healing, record.role) = (false, Role::Data);
        }
        if is_needed || stops_healing {
            pool.segments.seal_all(&mut pool.members);
            pool.request_commit();
        }
    }
}

fn advance_scrub(pool: &mut Pool) {
    let Some(next) = pool.scrub.next() else { return };
    let ahead = pool.segments.occupied_from(next).next().map(|entry| entry.id);
    match ahead {
        // Its newest rows must be committed before it can be checked.
        Some(id) if pool.segments.has_grown(id) => {
            pool.segments.seal(id, &mut pool.members);
            pool.request_commit();
        }
        Some(_) => {}
        None => {
            let absent = pool.scrub.finish();
            let missed = absent.iter().filter_map(|&id| Some(pool.members.by_id(id)?.title()));
            let text = match missed.collect::<Vec<_>>().join(" and ") {
                missed if missed.is_empty() => "the scrub finished".to_owned(),
                missed => format!("the scrub checked the disks that are present, and goes on when {missed} returns"),
            };
            pool.report(Severity::Info, text);
            suspicion::scrub_ended(pool, &absent);
            pool.request_commit();
        }
    }
}

/// Asks for a checkpoint, unless one that is under way has all the passes that have ended.
pub fn commit_progress(pool: &mut Pool) {
    if pool.outbox.has_uncommitted_repairs { pool.request_commit() } else { pool.act(Action::Wake) }
}

/// Starts rebuilding a disk elsewhere, if the backlog would still offer that.
pub fn heal(pool: &mut Pool, heal: Heal) {
    if !Backlog::of(pool.space(), &pool.segments, &pool.scrub).heals.contains(&heal) {
        return;
    }
    let spare = heal.spare.and_then(|id| pool.members.by_id_mut(id));
    let onto = spare.map_or("into free space".to_owned(), |spare| {
        spare.record.role = Role::Data;
        format!("onto spare `{}`", spare.record.name)
    });
    let record = &mut pool.members.by_id_mut(heal.member).expect("the backlog names members").record;
    (record.healing, record.role) = (true, if heal.spare.is_some() { Role::Leaving } else { record.role });
    let text = format!("rebuilding disk `{}` {onto}", record.name);
    pool.report(Severity::Warning, text);
    pool.segments.seal_all(&mut pool.members);
    faults::retry(pool);
    pool.request_commit();
}

/// Starts a pass that repairs a segment, or with `is_scrub` only checks it. `None` if there is no longer one to make.
pub fn begin(pool: &mut Pool, id: SegmentId, is_scrub: bool) -> Option<Pass> {
    let entry = pool.segments.get(id).filter(|entry| entry.live > 0 && !entry.is_being_repaired)?;
    let fixes = if is_scrub { Vec::new() } else { fixes(pool.space(), &pool.segments, entry) };
    let is_due = match is_scrub {
        true => pool.segments.occupied_from(pool.scrub.next()?).next()?.id == id,
        false => entry.health().may_be_repaired() && (entry.health().needs_check() || !fixes.is_empty()),
    };
    if !is_due || pool.segments.has_grown(id) {
        return None;
    }
    let segment = entry.record.clone();
    pool.segments.seal(id, &mut pool.members);
    pool.segments.get_mut(id)?.is_being_repaired = true;
    let targets = fixes.into_iter().map(|(column, fix)| target(pool, &segment, column, fix)).collect();
    Some(Pass { segment, targets, links: pool.members.links(), scrub: is_scrub.then(|| pool.scrub.round()) })
}

fn target(pool: &mut Pool, segment: &Segment, column: usize, fix: Fix) -> Target {
    let (member, slab, is_fresh) = match (fix, segment.shadow) {
        (Fix::Rewrite, _) => (segment.columns[column].member, segment.columns[column].slab, false),
        (Fix::Shadow(_), Some(shadow)) if !shadow.has_failed() => (shadow.member, shadow.slab, false),
        (Fix::Move(id) | Fix::Shadow(id), _) => {
            (id, pool.members.by_id_mut(id).expect("fixes name members").take_extent(segment.slabs), true)
        }
    };
    Target { column, fix, place: Column { member, slab, state: ColumnState::Good }, is_fresh }
}

pub fn finish(pool: &mut Pool, Pass { segment, targets, links, scrub }: Pass, outcome: Outcome) -> Outcome {
    let (id, online) = (segment.id, pool.members.links());
    // A disk that went away meanwhile may be all that kept a row from being solved, or may have been a target.
    let outcome = match outcome {
        Outcome::Solved if links.iter().all(|link| online.contains(link)) => outcome,
        Outcome::Unsolved if quorum::shows_damage(pool, &links) => outcome,
        _ => Outcome::Interrupted,
    };
    for target in targets {
        match outcome {
            Outcome::Solved => adopt(pool, id, target),
            _ if target.is_fresh => checkpoint::free_slabs(pool, Placed { column: target.place, slabs: segment.slabs }),
            _ if target.place.has_failed() => _ = faults::mark(pool, id, target.place.member, ColumnState::Unwritable),
            _ => {}
        }
    }
    let was_read = |id| pool.members.by_id(id).and_then(|it| it.link()).is_some_and(|link| links.contains(&link));
    let absent: Vec<_> = segment.columns.iter().map(|column| column.member).filter(|&id| !was_read(id)).collect();
    let has_newcomer = absent.iter().any(|&member| pool.members.is_online(member));
    let entry = pool.segments.get_mut(id).expect("a segment is not freed under a repair");
    entry.is_being_repaired = false;
    match outcome {
        // Stale cells happened to be right, but they are no redundancy. Its blocks need new rows.
        Outcome::Solved if entry.damaged && entry.margin(&pool.members) < 0 => entry.note(Finding::RowUnsolved),
        // A scrub makes no fixes, so it cannot tell whether those would still fail.
        Outcome::Solved if scrub.is_some() && !entry.damaged => {}
        Outcome::Solved => {
            pool.outbox.retries += u64::from(entry.damaged);
            // A member that has returned during the pass has shown nothing.
            let stays_unverified = has_newcomer && entry.health().is_unverified();
            entry.note(Finding::Repaired);
            if stays_unverified {
                entry.note(Finding::Unverified);
            }
        }
        Outcome::Unsolved => faults::note_damage(pool, id, Finding::RowUnsolved),
        Outcome::Interrupted if scrub.is_some() => {}
        Outcome::Interrupted => entry.note(Finding::RepairFailed),
    }
    if let Some(round) = scrub.filter(|_| outcome != Outcome::Interrupted) {
        pool.scrub.checked(id, round, absent.iter().copied());
        for member in absent.into_iter().filter(|&member| pool.members.is_online(member)) {
            pool.scrub.member_returned(member);
        }
    }
    pool.outbox.has_uncommitted_repairs = true;
    outcome
}

/// Puts a column that has been written and synced into the table.
fn adopt(pool: &mut Pool, id: SegmentId, target: Target) {
    assert_eq!(target.place.state, ColumnState::Good, "a column whose write failed is not adopted");
    let record = &mut pool.segments.get_mut(id).expect("a segment is not freed under a repair").record;
    let slabs = record.slabs;
    let old = match target.fix {
        Fix::Shadow(_) => record.shadow.replace(target.place),
        Fix::Rewrite | Fix::Move(_) => Some(std::mem::replace(&mut record.columns[target.column], target.place)),
    };
    if let Some(old) = old {
        if let Some(member) = pool.members.by_id_mut(old.member).filter(|_| old.has_failed()) {
            member.record.errors.repairs += 1;
        }
        if target.is_fresh {
            pool.segments.vacate(Placed { column: old, slabs });
        }
    }
    pool.segments.note_unsynced(target.place.member, id);
}
