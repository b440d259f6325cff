//! The mender: catches up, rebuilds, remaps, copies and scrubs, segment by segment.
//!
//! A column keeps its addresses when it moves, so the map is not involved. The table changes only after the new
//! slab has been synced, and the old slab stays until a commit has recorded that. A crash loses only progress.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use holdfast_device::Op;
use holdfast_format::{BLOCK_BYTES, Column, ColumnState, Label, Segment, SegmentId};
use tokio::time::Instant;

use super::plan::{Fix, Plan, SETBACKS};
use super::{Parity, State};
use crate::disk::{DiskError, Link};
use crate::env::Pace;
use crate::keeper::Notice;

/// Progress is committed this often.
const COMMIT_EVERY: Duration = Duration::from_millis(500);
/// Segments that are repaired side by side while there is no client.
const LANES: usize = 3;

#[derive(Clone, Copy, Default)]
struct Findings {
    has_unsolved_rows: bool,
    /// The columns that gave an I/O error in such a row, one bit each.
    failing_columns: u64,
}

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
        let mut retry = None;
        loop {
            let plan = self.state().next_plan();
            let Some(plan) = plan else {
                self.state().rest(std::mem::take(&mut worked));
                self.idle(&mut retry).await;
                continue;
            };
            // With no client to yield to, some segments are read while others are checked or written.
            let lanes = if !plan.fixes.is_empty() && pace.is_alone(&self.env) { LANES } else { 1 };
            let first = async {
                self.mend(plan, &mut pace).await;
                if lanes > 1 {
                    self.repair_while_alone(&mut pace, committed + COMMIT_EVERY).await;
                }
            };
            let other = async || self.repair_while_alone(&mut Pace::new(&self.env), committed + COMMIT_EVERY).await;
            join(first, join_all((1..lanes).map(|_| other()))).await;
            worked = true;
            if committed.elapsed() > COMMIT_EVERY {
                committed = Instant::now();
                self.state().request_commit();
            }
        }
    }

    async fn repair_while_alone(&self, pace: &mut Pace, until: Instant) {
        while pace.is_alone(&self.env) && Instant::now() <= until {
            let Some(plan) = self.state().next_plan().filter(|plan| !plan.fixes.is_empty()) else { return };
            self.mend(plan, pace).await;
        }
    }

    async fn mend(&self, plan: Plan, pace: &mut Pace) {
        let (segment, mut targets, links) = {
            let mut state = self.state();
            state.seal(plan.segment);
            state.mending.insert(plan.segment);
            state.is_scrub_restarted &= !plan.fixes.is_empty();
            state.seats.iter_mut().for_each(|seat| seat.missed_scrub |= plan.fixes.is_empty() && !seat.is_online());
            let segment = state.segments[&plan.segment].clone();
            let targets: Vec<Target> =
                plan.fixes.iter().map(|&(column, fix)| state.target(&segment, column, fix)).collect();
            (segment, targets, state.links())
        };
        let findings = self.pass_over(&segment, &mut targets, pace).await;
        let mut state = self.state();
        state.mending.remove(&segment.id);
        // A disk that went away meanwhile may be all that kept a row from being solved, or may have been a target.
        let findings = findings.filter(|_| links.iter().all(|link| state.links().contains(link)));
        // Nor do such rows show anything if a disk has come back meanwhile, or if too many are away.
        let mut findings = findings.filter(|it| !it.has_unsolved_rows || state.can_judge(&links));
        if findings.is_some_and(|it| it.has_unsolved_rows) {
            state.mark_damaged(segment.id);
            findings.take_if(|_| !targets.is_empty() && state.postponement(&state.segments[&segment.id]).is_some());
        } else if findings.is_some() {
            self.env.memory().forget_damage(segment.nonce);
        }
        let mut is_finished = findings.is_some();
        for target in targets {
            if findings.is_some_and(|it| state.may_adopt(&segment, &target, it.failing_columns)) {
                state.adopt(segment.id, &target);
                continue;
            }
            is_finished = false;
            if target.is_fresh {
                state.free_slab(target.place);
            } else if target.place.has_failed() {
                state.mark(segment.id, target.place.member, ColumnState::Unwritable);
            }
        }
        let setbacks = state.setbacks.remove(&segment.id).unwrap_or(0) + 1;
        if is_finished {
            state.doubted.remove(&segment.id);
        } else {
            state.setbacks.insert(segment.id, setbacks.min(SETBACKS));
            state.thwarted_since = state.thwarted_since.or((setbacks >= SETBACKS).then(Instant::now));
        }
        if plan.fixes.is_empty() && !state.is_scrub_restarted && (is_finished || setbacks >= SETBACKS) {
            state.scrub = state.scrub.map(|at| at.max(SegmentId(segment.id.0 + 1)));
        }
    }

    /// Checks every row, repairs wrong blocks and writes the targets. `None` if a write fails.
    async fn pass_over(&self, segment: &Segment, targets: &mut [Target], pace: &mut Pace) -> Option<Findings> {
        let (mut top, mut findings) = (0, Findings::default());
        while top < segment.rows {
            pace.begin();
            let mut window = self.window(segment, top).await;
            self.state().check_running().ok()?;
            findings.has_unsolved_rows |= window.unsolved_rows > 0;
            findings.failing_columns |= window.failing_columns;
            self.note_read_errors(segment, &window.found);
            // Clients that had these rows' other cells in the host's cache would otherwise have to wait for the disk.
            let (mut writes, uncached) = (Vec::new(), pace.is_alone(&self.env));
            for target in targets.iter_mut() {
                // Guesses must not replace blocks that only fail to be read for now.
                if target.fix == Fix::Rewrite && window.failing_columns >> target.column & 1 == 1 {
                    continue;
                }
                let (offset, buffers) =
                    (target.label.offset(target.place.slab, top), std::mem::take(&mut window.right[target.column]));
                let op = Op::Write { offset, buffers, durable: false, uncached };
                let write = self.io(target.place.member, &target.link, op);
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
        Some(findings)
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

    /// Whether a target is fit to be used, given the columns whose I/O errors kept rows from being solved. The errors
    /// may pass, so a guess never takes the place of a column.
    fn may_adopt(&self, segment: &Segment, target: &Target, failing_columns: u64) -> bool {
        let source_fails = failing_columns >> target.column & 1 == 1;
        failing_columns == 0 || (!source_fails && self.is_sound(&segment.columns[target.column]))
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
    }

    /// The mender has nothing to do.
    fn rest(&mut self, has_worked: bool) {
        self.thwarted_since.take_if(|_| self.setbacks.is_empty());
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
