//! The rule for going on: which absences stop the pool from writing.
//!
//! A pool writes only while it can see every log record, and no segment lacks more columns than it has parity. A
//! segment that is already known to be damaged is excused. Going on without it costs nothing, since it stays as it is.

use holdfast_format::{MemberId, Role};

use super::Pool;
use crate::health::Finding;
use crate::members::{LinkId, MemberState};
use crate::segments::Entry;

/// Fails with a text that names the members that are missing or out of date.
pub fn check(pool: &Pool) -> Result<(), String> {
    let (members, segments) = (&pool.members, &pool.segments);
    let is_needed = |entry: &&Entry| (entry.live > 0 && !entry.damaged) || segments.has_grown(entry.id);
    let broken = segments.iter().filter(|entry| entry.margin(members) < 0).find(is_needed);
    if broken.is_none() && pool.terms.sees_the_log(members) {
        return Ok(());
    }
    let is_behind = |member: &MemberState| {
        let mut columns = broken.into_iter().flat_map(|entry| &entry.columns);
        columns.any(|column| column.member == member.id() && !Entry::is_sound(column, members))
    };
    let complaint = |member: &MemberState| match member.is_online() {
        false => Some(format!("`{}` is missing", member.record.name)),
        true => is_behind(member).then(|| format!("`{}` is out of date", member.record.name)),
    };
    let names: Vec<String> = members.iter().filter(|it| it.record.role != Role::Spare).filter_map(complaint).collect();
    Err(format!("too few members for {}: {}", pool.sizing.layout, names.join(", ")))
}

/// Whether a failure to solve a row, in an attempt that began with these links, shows damage and not an outage.
pub fn shows_damage(pool: &Pool, links: &[LinkId]) -> bool {
    pool.members.links() == links && check(pool).is_ok()
}

/// Lets the pool go on with the members that are present. What they cannot show waits for the others.
pub fn go_on_without_the_absent(pool: &mut Pool) {
    pool.memory.dispensable = pool.members.iter().filter(|it| !it.is_online()).map(MemberState::id).collect();
    excuse_segments(pool, |_| true);
    pool.terms.voters.clear();
}

/// A member has gone away. Excuses the segments that lack only members that the operator chose to go on without.
pub(super) fn member_left(pool: &mut Pool, member: MemberId) {
    if pool.memory.dispensable.contains(&member) {
        let dispensable = pool.memory.dispensable.clone();
        excuse_segments(pool, |member| dispensable.contains(&member));
    }
}

fn excuse_segments(pool: &mut Pool, may_lack: impl Fn(MemberId) -> bool) {
    let members = &pool.members;
    for entry in pool.segments.iter_mut().filter(|entry| entry.live > 0 && entry.margin(members) < 0) {
        if entry.columns.iter().all(|column| Entry::is_sound(column, members) || may_lack(column.member)) {
            entry.note(Finding::ReadFailed);
        }
    }
}
