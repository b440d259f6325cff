//! A pool with no disks behind it, driven as its actors would drive it.

use std::time::Duration;

use holdfast_format::*;
use holdfast_raid::Shape;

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
fn member(name: &str, label: Label) -> MemberState {
    let role = if name.starts_with("spare") { Role::Spare } else { Role::Data };
    MemberState::new(new_record(name, label, role), label, Presence::Online(LinkId(label.member.0.into())))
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
        let mut rig = Self::on(layout, names.iter().enumerate().map(|(index, &name)| (name, label(index))), None);
        for _ in 0..segments {
            rig.write();
        }
        rig.commit();
        rig
    }

    /// An empty pool on these disks.
    pub fn on<'a>(layout: Layout, disks: impl Iterator<Item = (&'a str, Label)>, most_columns: Option<u64>) -> Self {
        let members: Vec<MemberState> = disks.map(|(name, label)| member(name, label)).collect();
        let root = Root::first("tank", layout, Term(1), members.iter().map(|it| it.record.clone()).collect());
        let settings = Settings { io_timeout: Duration::from_secs(5), batch_blocks: None, most_columns, seed: [1; 32] };
        let pool = Pool::new(PoolId(1), root, Members::new(members), Handover::default(), settings);
        let scheduler = Scheduler::new(Duration::from_secs(600), Duration::from_secs(10));
        Self { pool, now: Uptime::default(), scheduler, last_link: 1000 }
    }

    /// Writes so many live blocks, with no summaries between them.
    pub fn store(&mut self, stream: Stream, mut blocks: u64) {
        while blocks > 0 {
            let (id, slab_rows) = (self.pool.segment_for(stream).expect("there is room"), self.pool.sizing.slab_rows);
            let entry = self.pool.segments.get(id).unwrap();
            let width = Shape::of(entry).data as u32;
            let count = blocks.min(((entry.taken_slabs() * slab_rows - entry.rows) * width).into()) as u32;
            self.pool.segments.grow(id, count.div_ceil(width), count, slab_rows);
            blocks -= u64::from(count);
        }
    }

    /// All the blocks of a segment die. Yields how many there were.
    pub fn empty(&mut self, id: SegmentId) -> u64 {
        self.pool.segments.seal(id, &mut self.pool.members);
        std::mem::take(&mut self.pool.segments.get_mut(id).unwrap().record.live).into()
    }

    /// Does the background work to its end, with a cleaner that can move every block.
    pub fn settle(&mut self) {
        for _ in 0..10_000 {
            let backlog = repairs::review(&mut self.pool, self.now);
            let misfit = self.pool.victims().best(Goal::Reshape).first().copied();
            if !backlog.repairs.is_empty() {
                for id in self.pool.segments.occupied().map(|entry| entry.id).collect::<Vec<_>>() {
                    if let Some(pass) = repairs::begin(&mut self.pool, id, false) {
                        repairs::finish(&mut self.pool, pass, Outcome::Solved);
                    }
                }
            } else if let Some(victim) = misfit {
                let is_vital = self.pool.segments.get(victim.id).unwrap().class == SegmentClass::Mirrored;
                let blocks = self.empty(victim.id);
                self.store(if is_vital { Stream::Vital } else { Stream::Cleaned }, blocks);
            } else if !self.pool.is_commit_due() {
                return;
            }
            self.commit();
        }
        panic!("the background work does not end");
    }

    pub fn write(&mut self) -> SegmentId {
        let id = self.pool.segment_for(Stream::Fresh).unwrap();
        self.pool.segments.grow(id, 16, 10, 16);
        id
    }

    pub fn commit(&mut self) {
        let pool = &mut self.pool;
        checkpoint::begin(pool, self.now);
        checkpoint::manifest(pool, 0);
        pool.segments.begin_sync();
        pool.terms.root.commit += 1;
        while let (_, recipients, _) = checkpoint::next_root(pool)
            && !checkpoint::root_written(pool, &recipients)
        {}
        checkpoint::finish(pool, self.now);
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
            let (link, newest) = (LinkId(self.last_link), Some((member.record.synced_commit, member.record.terms[1])));
            let (member, path) = (member.id(), name.into());
            let how = Return { member, link, path, newest, first_copy: 0, is_damaged: false, is_sparse: false };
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
            Order::Commit => repairs::commit_progress(&mut self.pool),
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
