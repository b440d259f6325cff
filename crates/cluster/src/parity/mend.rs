//! The mender: catches up, rebuilds, remaps, copies and scrubs, one segment at a time.
//!
//! A column keeps its addresses when it moves, so the map is not involved. The table changes only after the new
//! slab has been synced, and the old slab stays until a commit has recorded that. A crash loses only progress.

use std::rc::Rc;
use std::time::Duration;

use holdfast_device::Op;
use holdfast_format::{BLOCK_BYTES, Column, ColumnState, Label, Segment, SegmentId};
use tokio::time::Instant;

use super::plan::{Fix, Plan};
use super::{Parity, State};
use crate::disk::{DiskError, Link};
use crate::env::Pace;
use crate::keeper::Notice;

/// Progress is committed this often.
const COMMIT_EVERY: Duration = Duration::from_millis(500);
/// Segments whose repair kept failing are tried again after this long.
const RETRY_AFTER: Duration = Duration::from_secs(30);

/// Where one column is being written.
struct Target {
    column: usize,
    fix: Fix,
    place: Column,
    /// The slab was taken for this, and nothing refers to it yet.
    is_fresh: bool,
    label: Label,
    link: Link,
}

impl Parity {
    pub(super) async fn mend_forever(self: Rc<Self>) {
        let (mut pace, mut committed, mut worked) = (Pace::new(&self.env), Instant::now(), false);
        loop {
            let plan = self.state().next_plan();
            let Some(plan) = plan else {
                self.state().rest(std::mem::take(&mut worked));
                if self.state().setbacks.is_empty() {
                    self.mend_bell.notified().await;
                } else if tokio::time::timeout(RETRY_AFTER, self.mend_bell.notified()).await.is_err() {
                    self.state().setbacks.clear();
                }
                continue;
            };
            self.mend(plan, &mut pace).await;
            worked = true;
            if committed.elapsed() > COMMIT_EVERY {
                committed = Instant::now();
                self.state().request_commit();
            }
        }
    }

    async fn mend(&self, plan: Plan, pace: &mut Pace) {
        let (segment, mut targets, links) = {
            let mut state = self.state();
            state.seal(plan.segment);
            state.mending = Some(plan.segment);
            let segment = state.segments[&plan.segment].clone();
            let targets: Vec<Target> =
                plan.fixes.iter().map(|&(column, fix)| state.target(&segment, column, fix)).collect();
            (segment, targets, state.links())
        };
        let unsolved_rows = self.pass_over(&segment, &mut targets, pace).await;
        let mut state = self.state();
        state.mending = None;
        // A disk that went away meanwhile may be all that kept a row from being solved, or may have been a target.
        let unsolved_rows = unsolved_rows.filter(|_| links.iter().all(|link| state.links().contains(link)));
        if unsolved_rows.is_some_and(|rows| rows > 0) {
            state.mark_damaged(segment.id);
        }
        for target in targets {
            let is_only_source = segment.columns[target.column].state == ColumnState::Unreadable
                && target.place.member == segment.columns[target.column].member;
            match unsolved_rows {
                Some(rows) if rows == 0 || !is_only_source => state.adopt(segment.id, &target),
                _ if target.is_fresh => state.free_slab(target.place),
                _ if target.place.has_failed() => state.mark(segment.id, target.place.member, ColumnState::Unwritable),
                _ => {}
            }
        }
        if unsolved_rows.is_none() {
            *state.setbacks.entry(segment.id).or_default() += 1;
        }
        if plan.fixes.is_empty() && (unsolved_rows.is_some() || state.setbacks[&segment.id] >= super::plan::SETBACKS) {
            state.scrub = state.scrub.map(|at| if at <= segment.id { SegmentId(segment.id.0 + 1) } else { at });
        }
    }

    /// Checks every row, repairs wrong blocks and writes the targets. Yields how many rows could not be solved.
    async fn pass_over(&self, segment: &Segment, targets: &mut [Target], pace: &mut Pace) -> Option<u32> {
        let (mut top, mut unsolved_rows) = (0, 0);
        while top < segment.rows {
            pace.begin();
            let mut window = self.window(segment, top).await;
            self.state().check_running().ok()?;
            unsolved_rows += window.unsolved_rows;
            self.note_read_errors(segment, &window.found);
            let mut writes = Vec::new();
            for target in targets.iter_mut() {
                // Guesses must not replace blocks that only fail to be read for now.
                let is_in_place =
                    target.fix == Fix::Rewrite && segment.columns[target.column].state == ColumnState::Unreadable;
                if is_in_place && window.unsolved_rows > 0 {
                    continue;
                }
                let (offset, buffers) =
                    (target.label.offset(target.place.slab, top), std::mem::take(&mut window.right[target.column]));
                let write = self.io(target.place.member, &target.link, Op::Write { offset, buffers, durable: false });
                writes.push((target, write));
            }
            let mut is_written = true;
            for (target, write) in writes {
                let result = write.await;
                if result == Err(DiskError::Io) {
                    target.place.state = ColumnState::Unwritable;
                }
                is_written &= result.is_ok();
            }
            is_written.then_some(())?;
            self.restore(segment, window.wrong).await;
            top = window.end;
            if top == segment.rows {
                for target in targets.iter() {
                    self.io(target.place.member, &target.link, Op::Flush).await.ok()?;
                }
            }
            let rest = pace.rest(&self.env);
            if !rest.is_zero() {
                tokio::time::sleep(rest).await;
            }
        }
        Some(unsolved_rows)
    }
}

impl State {
    fn target(&mut self, segment: &Segment, column: usize, fix: Fix) -> Target {
        let (place, is_fresh) = match (fix, segment.shadow) {
            (Fix::Rewrite, _) => (segment.columns[column], false),
            (Fix::Shadow(_), Some(shadow)) if !shadow.has_failed() => (shadow, false),
            (Fix::Move(member) | Fix::Shadow(member), _) => (self.take_slab(member, ColumnState::Good), true),
        };
        let seat = self.seat(place.member).expect("plans name members");
        let link = seat.link.clone().expect("plans name members that are online");
        Target { column, fix, place: Column { state: ColumnState::Good, ..place }, is_fresh, label: seat.label, link }
    }

    /// Puts a column that has been written and synced into the table.
    fn adopt(&mut self, id: SegmentId, target: &Target) {
        let segment = self.segments.get_mut(&id).expect("the mender's segment is not freed");
        let old = match target.fix {
            Fix::Shadow(_) => segment.shadow.replace(target.place),
            Fix::Rewrite | Fix::Move(_) => Some(std::mem::replace(&mut segment.columns[target.column], target.place)),
        };
        self.env.stats().rebuilt_bytes += u64::from(segment.rows) * BLOCK_BYTES;
        if let Some(old) = old.filter(Column::has_failed) {
            self.count(old.member, |errors| errors.repairs += 1);
        }
        self.vacated.extend(old.filter(|_| target.is_fresh));
        self.seat_mut(target.place.member).into_iter().for_each(|seat| _ = seat.unsynced.insert(id));
        self.setbacks.remove(&id);
    }

    /// The mender has nothing to do.
    fn rest(&mut self, has_worked: bool) {
        let finished_scrub = self.halted.is_none() && self.scrub.take().is_some();
        if finished_scrub {
            self.env.event("the scrub finished".to_owned());
        }
        if has_worked || finished_scrub {
            self.request_commit();
        } else {
            self.env.notify(Notice::Wake);
        }
    }
}
