//! A pool with no disks behind it, driven as its actors would drive it.

use std::time::Duration;

use holdfast_format::*;

use super::faults::{Departure, Event, Return, apply};
use super::repairs::Outcome;
use super::{Handover, Pool, Settings, checkpoint, repairs};
use crate::Uptime;
use crate::members::{LinkId, MemberState, Members, Presence, new_record};
use crate::repair::{Order, Scheduler};
use crate::segments::{Goal, Stream};

pub const HOUR: Duration = Duration::from_secs(3600);

pub fn label(index: usize) -> Label {
    Label { pool: PoolId(1), member: MemberId(index as u32), size_blocks: 2048, slab_blocks: 16, log_blocks: 16 }
}

/// A member whose name starts with `spare` is one.
fn members(names: &[&str]) -> Vec<MemberState> {
    let member = |(index, name): (usize, &&str)| {
        let role = if name.starts_with("spare") { Role::Spare } else { Role::Data };
        MemberState::new(new_record(name, label(index), role), label(index), Presence::Online(LinkId(index as u64)))
    };
    names.iter().enumerate().map(member).collect()
}

fn records(names: &[&str]) -> Vec<Member> {
    members(names).into_iter().map(|member| member.record).collect()
}

pub struct Rig {
    pub pool: Pool,
    pub now: Uptime,
    scheduler: Scheduler,
    last_link: u64,
}

impl Rig {
    /// A pool with this many full segments, all committed.
    pub fn new(layout: Layout, names: &[&str], segments: usize) -> Self {
        let root = Root::first("tank", layout, Term(1), records(names));
        let settings = Settings { io_timeout: Duration::from_secs(5), batch_blocks: None, seed: [1; 32] };
        let pool = Pool::new(PoolId(1), root, Members::new(members(names)), Handover::default(), settings);
        let scheduler = Scheduler::new(Duration::from_secs(600), Duration::from_secs(10));
        let mut rig = Self { pool, now: Uptime::default(), scheduler, last_link: 100 };
        for _ in 0..segments {
            rig.write();
        }
        rig.commit();
        rig
    }

    pub fn write(&mut self) -> SegmentId {
        let id = self.pool.segment_for(Stream::Fresh).unwrap();
        self.pool.segments.grow(id, 16, 10, 16);
        id
    }

    pub fn commit(&mut self) {
        let pool = &mut self.pool;
        checkpoint::begin(pool, self.now);
        checkpoint::manifest(pool);
        pool.segments.begin_sync();
        pool.terms.root.commit += 1;
        while let (_, recipients, _) = checkpoint::next_root(pool)
            && !checkpoint::root_written(pool, &recipients)
        {}
        checkpoint::finish(pool);
        checkpoint::recycle(pool);
    }

    pub fn apply(&mut self, event: Event) {
        apply(&mut self.pool, event, self.now);
    }

    pub fn member(&self, name: &str) -> Option<&MemberState> {
        self.pool.members.iter().find(|member| member.record.name == name)
    }

    pub fn lose(&mut self, name: &str) {
        if let Some(link) = self.member(name).and_then(MemberState::link) {
            self.apply(Event::LinkLost { link, why: "it was unplugged".to_owned(), how: Departure::Other });
        }
    }

    pub fn bring_back(&mut self, name: &str) {
        self.last_link += 1;
        if let Some(member) = self.member(name).filter(|member| !member.is_online()) {
            let (link, commit) = (LinkId(self.last_link), Some(member.record.synced_commit));
            let (member, path) = (member.id(), name.into());
            let how = Return { member, link, path, commit, first_copy: 0, is_damaged: false, is_sparse: false };
            self.apply(Event::Returned(how));
        }
    }

    /// Does the background work for a while. The segments that `is_unsolved` picks have a row that cannot be solved,
    /// and the cleaner can empty none.
    pub fn run(&mut self, duration: Duration, is_unsolved: impl Fn(SegmentId) -> bool) {
        let end = self.now + duration;
        loop {
            let backlog = repairs::review(&mut self.pool, self.now);
            let decision = self.scheduler.decide(&backlog, false, self.now);
            let victims = self.pool.victims().best(Goal::Reshape);
            let is_idle = decision.orders.is_empty() && victims.is_empty() && !self.pool.is_commit_due();
            for order in decision.orders {
                self.carry_out(order, &is_unsolved);
            }
            for victim in victims {
                self.apply(Event::Evacuated(victim));
            }
            self.commit();
            match decision.wake_at.filter(|&at| at <= end) {
                _ if !is_idle => {}
                Some(at) => self.now = at,
                None => return self.now = end,
            }
        }
    }

    fn carry_out(&mut self, order: Order, is_unsolved: impl Fn(SegmentId) -> bool) {
        match order {
            Order::Repair(id) | Order::Scrub(id) => {
                if let Some(pass) = repairs::begin(&mut self.pool, id, order == Order::Scrub(id)) {
                    let outcome = if is_unsolved(id) { Outcome::Unsolved } else { Outcome::Solved };
                    repairs::finish(&mut self.pool, pass, outcome);
                }
                self.scheduler.finished(id, self.now);
            }
            Order::Heal(heal) => repairs::heal(&mut self.pool, heal),
            Order::Retry => self.apply(Event::Retry),
            Order::Commit => self.pool.request_commit(),
        }
    }

    /// Where a segment's columns lie.
    pub fn places(&self, id: SegmentId) -> Vec<(MemberId, Slab)> {
        self.pool.segments.get(id).unwrap().columns.iter().map(|column| (column.member, column.slab)).collect()
    }

    pub fn is_whole(&self) -> bool {
        let (members, segments) = (&self.pool.members, &self.pool.segments);
        segments.occupied().all(|entry| !entry.damaged && entry.margin(members) == i32::from(entry.parity))
    }
}
