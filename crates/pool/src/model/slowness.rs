//! Which members are slow. That only steers reads, the log and new segments, and gives up no redundancy.

use std::time::Duration;

use holdfast_format::MemberId;

use super::{Action, Pool, Severity};
use crate::Uptime;
use crate::health::{Access, Answer, Speed};
use crate::members::MemberState;

/// The median of the other members of its kind that are in use and not slow.
pub fn typical_of_peers(pool: &Pool, id: MemberId, access: Access) -> Option<Duration> {
    let is_fast = pool.members.by_id(id)?.record.fast;
    let is_peer =
        |it: &&MemberState| it.id() != id && it.record.fast == is_fast && it.is_writable() && !it.speed.is_slow();
    let mut times: Vec<Duration> =
        pool.members.iter().filter(is_peer).filter_map(|it| it.speed.typical(access)).collect();
    times.sort_unstable();
    times.get(times.len() / 2).copied()
}

pub fn note_answer(pool: &mut Pool, id: MemberId, answer: Answer, now: Uptime) {
    let Some(index) = pool.members.iter().position(|member| member.id() == id) else { return };
    let mut speed = pool.members[index].speed;
    speed.note(answer, || typical_of_peers(pool, id, answer.access), now);
    set_speed(pool, index, speed);
}

pub fn age(pool: &mut Pool, now: Uptime) {
    for index in 0..pool.members.len() {
        let mut speed = pool.members[index].speed;
        speed.age(now);
        set_speed(pool, index, speed);
    }
}

fn set_speed(pool: &mut Pool, index: usize, speed: Speed) {
    let member = &mut pool.members[index];
    if std::mem::replace(&mut member.speed, speed).is_slow() == speed.is_slow() {
        return;
    }
    let (id, title) = (member.id(), member.title());
    if speed.is_slow() {
        pool.report(Severity::Warning, format!("{title} is much slower than the others, and is avoided"));
        if pool.space().can_avoid_slow_disks() {
            pool.segments.seal_if(&mut pool.members, |entry| entry.column_of(id).is_some());
        }
    } else {
        pool.report(Severity::Info, format!("{title} is no longer slow"));
    }
    pool.act(Action::Wake);
}
