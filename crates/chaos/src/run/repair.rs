//! Waiting for the pool to recover by itself, and doing what an operator would when it cannot.

use std::time::Duration;

use holdfast_cluster::{DiskState, DiskStatus, Health, Status};
use tokio::time::{Instant, sleep, sleep_until};

use super::Promise;
use super::director::{Director, Flow, broken};
use super::ledger::Kind;
use crate::scenario::{Await, MemberChange, word};

/// Longer than the engine ever waits before it tries a disk again.
const BACK_OFF: Duration = Duration::from_secs(35);
const USUAL_WAIT: Duration = Duration::from_secs(120);
const ROUNDS: usize = 8;

fn summary(status: &Status) -> String {
    let problems: String = status.problems.iter().map(|problem| format!("; {problem}")).collect();
    format!("the pool is {}{problems}", word(&status.health))
}

impl Director<'_> {
    /// Asks for the status until it is as wanted or the time is up, and yields the last.
    async fn poll(&self, limit: Duration, wanted: impl Fn(&Status) -> bool) -> Flow<(Status, bool)> {
        let began = Instant::now();
        loop {
            let status = self.status().await?;
            let (met, waited) = (wanted(&status), began.elapsed());
            if met || waited >= limit {
                return Ok((status, met));
            }
            sleep((waited / 8).max(Duration::from_millis(5)).min(limit - waited)).await;
        }
    }

    pub async fn reach(&mut self, goal: &Await) -> Flow {
        let limit = goal.within.unwrap_or(USUAL_WAIT);
        let wanted = |status: &Status| {
            let in_state =
                |(disk, state): &(String, _)| self.member(status, disk).is_some_and(|disk| disk.state == *state);
            goal.health.is_none_or(|health| health == status.health)
                && goal.lost.is_none_or(|lost| lost != status.lost.is_empty())
                && goal.disk.as_ref().is_none_or(in_state)
        };
        let (status, met) = self.poll(limit, wanted).await?;
        if !met {
            let states =
                status.disks.iter().map(|disk| format!("{} {}", self.stage.disk_at(&disk.path), word(&disk.state)));
            let (states, lost) = (states.collect::<Vec<_>>().join(", "), status.lost.len());
            let found = format!("{} ({states}; {lost} lost ranges)", summary(&status));
            return broken(Promise::Expectation, format!("the status is not as expected after {limit:?}: {found}"));
        }
        self.record.note(format!("the pool is {}", word(&status.health)));
        Ok(())
    }

    /// Ends the passing faults, replaces or clears the disks that need it, and scrubs if damage may be hiding.
    /// Unless the ledger excuses a loss, this must leave the pool healthy.
    pub async fn repair(&mut self) -> Flow {
        self.heal(None);
        if let Some(until) = self.stage.faults.delayed_until() {
            sleep_until(until).await;
        }
        let beyond = self.scene.ledger.borrow().excuses_loss();
        let mut last_word = String::new();
        for _ in 0..if beyond { 2 } else { ROUNDS } {
            let limit = BACK_OFF + 4 * self.scenario.pool.io_timeout();
            let is_due =
                |disk: &DiskStatus| disk.state == DiskState::Missing && !self.suffers(disk, |kind| kind == Kind::Dead);
            let is_ready =
                |status: &Status| (beyond || status.health != Health::Failed) && !status.disks.iter().any(is_due);
            let (status, _) = self.poll(limit, is_ready).await?;
            for disk in &status.disks {
                if let Some(change) = self.remedy(&status, disk) {
                    let answer = self.change_members(&change).await?;
                    last_word = answer.err().map_or(last_word, |why| format!("; {change:?} was refused: {why}"));
                }
            }
            let mut settled = self.settle(false).await?;
            let needs_scrub = self.scene.ledger.borrow().needs_scrub();
            // An error may be old news of an abandoned replacement, which the next change clears.
            if settled.is_err() || needs_scrub || !self.status().await?.lost.is_empty() {
                settled = self.settle(true).await?;
            }
            let healthy = self.status().await?.health == Health::Healthy;
            match settled {
                Ok(()) if healthy && self.scene.ledger.borrow().is_clear() => return Ok(()),
                Ok(()) => {}
                Err(error) => last_word = format!("; the work failed: {error}"),
            }
        }
        if self.scene.ledger.borrow().excuses_loss() {
            return Ok(());
        }
        let status = self.status().await?;
        let promise = if status.lost.is_empty() { Promise::Repair } else { Promise::NoLoss };
        broken(promise, format!("after repairs {}{last_word}", summary(&status)))
    }

    fn suffers(&self, disk: &DiskStatus, kind: impl Fn(Kind) -> bool) -> bool {
        self.scene.ledger.borrow().has(&self.disk_of(disk), kind)
    }

    /// A disk whose labels, roots and log are intact gets no help if it is missing: it must come back by itself.
    fn remedy(&mut self, status: &Status, member: &DiskStatus) -> Option<MemberChange> {
        let disk = self.disk_of(member);
        let destroyed = match member.state {
            DiskState::Missing => self.suffers(member, |kind| match kind {
                Kind::Damaged(reach) => reach.labels || reach.records,
                kind => kind == Kind::Dead,
            }),
            _ => self.suffers(member, |kind| kind == Kind::Dead),
        };
        let being_replaced =
            member.leaving && status.disks.iter().filter(|other| other.name == member.name).count() > 1;
        match member.state {
            _ if destroyed && member.spare => Some(MemberChange::Remove { disk }),
            _ if destroyed && !being_replaced => {
                let with =
                    (1..).map(|number| format!("{disk}.{number}")).find(|name| self.stage.size(name).is_none())?;
                Some(MemberChange::Replace { size: self.stage.size(&disk), disk, with })
            }
            DiskState::Failed if !destroyed => Some(MemberChange::Clear { disk }),
            _ => None,
        }
    }
}
