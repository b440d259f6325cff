//! What the committer does between orders, one step at a time.
//!
//! Work that restores redundancy or room comes first. The chores, which can each last for hours, take turns.

use std::time::Duration;

use holdfast_pool::planted;
use tokio::time::Instant;

use super::cleaner::{Amount, clean};
use super::committer::Committer;
use super::effort::Need;
use super::evacuation::Evacuation;
use super::migration::Migrating;
use super::reclaim::Aim;
use super::{defragment, give_up, host, journal, reclaim, tallies};
use crate::api::Result;
use crate::protocol::Quiet;
use crate::protocol::parity::{Goal, Message, SpaceReport};

/// Scans of the map in one step of counting.
const COUNT_SCANS: usize = 8;
/// The pool counts as quiet when no client has made a request for this long.
const QUIET_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Chore {
    Count,
    Reclaim,
    Reshape,
    Migrate,
}

const CHORES: [Chore; 4] = [Chore::Count, Chore::Reclaim, Chore::Reshape, Chore::Migrate];

#[derive(Default)]
pub(super) struct Background {
    evacuation: Evacuation,
    migrating: Migrating,
    /// An index into [`CHORES`].
    last_chore: usize,
    /// The parity manager's count of retries when the losses were last compared with its damaged segments.
    retries_seen: Option<u64>,
    quiet: Quiet,
    /// When to take another step although the last found nothing to do.
    pub wake_at: Option<Instant>,
}

impl Background {
    /// Stops listing what has become readable, and takes up what has waited for it.
    pub async fn follow_retries(&mut self, committer: &Committer, retries: u64) {
        if self.retries_seen.replace(retries) != Some(retries) {
            let (damaged, mut state) = (committer.parity.ask(Message::Damaged).await, committer.state());
            state.losses.keep_only_within(&damaged);
            state.counting.resume_stalled();
            self.migrating.is_retry_due = true;
        }
    }

    /// Does one step, and says whether there was one to do.
    pub async fn step(&mut self, committer: &mut Committer, report: &SpaceReport) -> Result<bool> {
        let is_overdue = || committer.env.now().0 > 12 * committer.env.options.io_timeout;
        if planted("dropped-page") && is_overdue() && !committer.state().deferred.is_empty() {
            give_up::give_up_pages(committer).await?;
        }
        self.migrating.is_retry_due |= committer.state().losses.has_page_returned;
        if committer.state().follow_losses() {
            committer.resume_deferred().await?;
            return Ok(true);
        }
        if std::mem::take(&mut committer.is_relief_due) && host::relieve(committer).await? {
            committer.is_relief_due = true;
            return Ok(true);
        }
        if self.evacuation.is_under_way() && host::claim_step(committer).await {
            self.evacuation.step(committer).await?;
            return Ok(true);
        }
        let victims = committer.parity.ask(|reply| Message::Victims(Goal::Reshape, reply)).await;
        let may_move = !victims.is_empty() && !self.evacuation.is_under_way();
        if may_move && victims[0].is_damaged {
            let damaged = victims.into_iter().filter(|victim| victim.is_damaged);
            self.evacuation = Evacuation::begin(committer, damaged).await;
            return Ok(true);
        }
        for _ in CHORES {
            self.last_chore = (self.last_chore + 1) % CHORES.len();
            let is_migrating = self.migrating.is_due(committer);
            let has_worked = match CHORES[self.last_chore] {
                Chore::Reclaim => reclaim_step(committer, Aim::Completion).await?,
                Chore::Reshape => may_move && reshape(committer).await?,
                Chore::Migrate => is_migrating && self.migrating.step(committer).await?,
                // Counting reads less once the map has been migrated.
                Chore::Count => !is_migrating && tallies::count(committer, COUNT_SCANS).await,
            };
            if has_worked {
                return Ok(true);
            }
        }
        if self.quiet_step(committer, report).await? {
            return Ok(true);
        }
        host::release(committer).await;
        Ok(false)
    }

    /// Does one step of the work that is left for a quiet pool, and says whether it did.
    async fn quiet_step(&mut self, committer: &mut Committer, report: &SpaceReport) -> Result<bool> {
        // Defragmenting can last for hours and no redundancy depends on it, so whoever waits for the rest goes first.
        let may_defragment =
            report.is_at_ease && !committer.suspects.borrow().is_empty() && committer.settlers.borrow().is_empty();
        if !(committer.sweeps.is_under_way() || may_defragment) || !self.is_quiet(committer) {
            return Ok(false);
        }
        if committer.sweeps.is_under_way() && finish_sweep(committer).await? {
            return Ok(true);
        }
        Ok(may_defragment && defragment::step(committer).await?)
    }

    /// Whoever waits for background work need not wait for the quiet too. If it has yet to come, sets [`Self::wake_at`].
    fn is_quiet(&mut self, committer: &Committer) -> bool {
        let at = self.quiet.since(&committer.env) + QUIET_AFTER;
        self.wake_at = (at > Instant::now() && committer.settlers.borrow().is_empty()).then_some(at);
        self.wake_at.is_none()
    }
}

/// Frees some of what has been deleted or trimmed, and says whether there was any.
pub(super) async fn reclaim_step(committer: &mut Committer, aim: Aim) -> Result<bool> {
    if committer.state().next_to_reclaim(aim).is_none() {
        return Ok(false);
    }
    committer.make_room(0, 0).await?;
    if reclaim::reclaim(committer, aim, committer.step_entries()).await? {
        committer.commit().await?;
        committer.is_relief_due = true;
    }
    Ok(true)
}

/// Takes a step of the sweep under way, which a stop would waste and the next writers would pay for. Says whether it could.
async fn finish_sweep(committer: &mut Committer) -> Result<bool> {
    if !host::claim_step(committer).await {
        return Ok(false);
    }
    let report = committer.space_report().await;
    if committer.spendable(&report) < committer.room_for(&report, 0, 0) {
        return Ok(false);
    }
    journal::sweep_step(committer).await?;
    committer.commit().await.map(|()| true)
}

/// Moves some data that has the wrong shape or place, and says whether it could.
async fn reshape(committer: &mut Committer) -> Result<bool> {
    if !host::claim_step(committer).await {
        return Ok(false);
    }
    let step = committer.limits.get().batch;
    let report = committer.make_room_for(Need::Reshape, step, 0).await?;
    if committer.spendable(&report) < report.floor {
        return Ok(false);
    }
    let has_worked = clean(committer, Goal::Reshape, Amount::Moved(step), &report).await?;
    committer.commit().await?;
    Ok(has_worked)
}
