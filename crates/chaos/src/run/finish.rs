//! How every run ends: the scenario's expectations, then repair, parity, redundancy and space.

use std::collections::BTreeSet;

use holdfast_cluster::{Death, DiskState, Health, Moment, Target};
use holdfast_device::sim::Cut;
use rand::RngExt;
use rand::seq::SliceRandom;
use tokio::time::Instant;

use super::Promise;
use super::director::{Director, Flow, broken};
use crate::checker::VolumeChange;
use crate::scenario::{Await, Counter, MemberChange, word};

impl Director<'_> {
    pub async fn finish(&mut self, began: Instant) -> Flow {
        self.survive(async |this| this.unlock_all().await).await?;
        self.clients.allow_more();
        self.wait_until(self.calm_at).await?;
        let expect = &self.scenario.expect;
        let health = expect.health.or(expect.recover_within.map(|_| Health::Healthy));
        let goal = Await { health, within: expect.recover_within.map(|span| span.0), ..Await::default() };
        while health.is_some() && !self.survive(async |this| this.reach(&goal).await).await? {}
        self.wait_until(began + self.scenario.workload.duration.0).await?;
        self.clients.wanted = false;
        self.survive(async |this| {
            this.clients.stop().await;
            Ok(())
        })
        .await?;
        self.stage.fuse.set(None);
        // The fuse may have blown at the very instant that the clients stopped.
        self.survive(async |_| Ok(())).await?;
        self.stage.fuse.set(None);

        let unreadable = self.verify().await?;
        self.record.pool_lost |= self.status().await?.health == Health::Failed;
        // A fault that struck after the pool first looked as expected must be got over too.
        if health.is_some() {
            self.keep(&goal).await?;
        }
        self.check_bounds().await?;
        if !self.record.kills.is_empty() {
            self.restart(|_| Ok(())).await?;
        }
        self.repair().await?;
        if self.scene.ledger.borrow().excuses_loss() {
            return self.check_ruins().await;
        }
        if !unreadable.is_empty() {
            // The faults have ended, so an error now fails the run.
            self.verify().await?;
        }
        self.audit().await?;
        if let Some(lost) = self.status().await?.lost.first() {
            return broken(Promise::NoLoss, format!("the status lists {lost:?}"));
        }
        self.check_redundancy().await?;
        self.check_for_leaks().await?;
        self.record.note("parity, redundancy and space are in order");
        Ok(())
    }

    async fn keep(&mut self, goal: &Await) -> Flow {
        if Some(self.status().await?.health) == goal.health { Ok(()) } else { self.reach(goal).await }
    }

    /// The expectations that are about counts.
    pub async fn check_bounds(&mut self) -> Flow {
        self.take_counts().await;
        self.check_for_plaintext()?;
        let (expect, counters) = (&self.scenario.expect, self.counters());
        let count = |counter: &Counter| counters.get(counter).copied().unwrap_or(0);
        let idle = self.scenario.steps.iter().enumerate().find(|&(index, step)| {
            // The last run of `every_op` is the one that is not cut.
            self.is_fault(index) && self.strikes(index) == 0 && (step.every_op != Some(true) || self.cut_after == 1)
        });
        if let Some((_, step)) = idle.filter(|_| expect.strict) {
            return broken(Promise::Expectation, format!("`{step}` never struck, so the run proves nothing about it"));
        }
        if expect.loss && count(&Counter::LostBlocks) == 0 && !self.record.pool_lost {
            return broken(Promise::Expectation, "the scenario states a loss, and nothing was lost");
        }
        let too_few =
            expect.at_least.iter().filter(|&(counter, &bound)| count(counter) < bound).map(|miss| (miss, "least"));
        let too_many =
            expect.at_most.iter().filter(|&(counter, &bound)| count(counter) > bound).map(|miss| (miss, "most"));
        match too_few.chain(too_many).next() {
            Some(((counter, bound), side)) => {
                let (name, found) = (word(counter), count(counter));
                broken(Promise::Expectation, format!("`{name}` is {found}, and should be at {side} {bound}"))
            }
            None => Ok(()),
        }
    }

    /// Beyond the redundancy: a scrub must name what is lost, and nothing may read wrong, even after a restart.
    async fn check_ruins(&mut self) -> Flow {
        let scrubbed = self.settle(true).await?.is_ok();
        let lost = self.verify().await?;
        let status = self.status().await?;
        let is_named = |(image, offset): &&(String, u64)| {
            status
                .lost
                .iter()
                .any(|lost| lost.volume == *image && (lost.offset..lost.offset + lost.length).contains(offset))
        };
        if let Some((image, offset)) = lost.iter().find(|block| !is_named(block)).filter(|_| scrubbed) {
            return broken(
                Promise::Repair,
                format!("`{image}` is lost at offset {offset}, and a scrub does not say so"),
            );
        }
        // A restart reads the journal into memory again, so giving up must be tried on both sides of one.
        if !scrubbed || self.rng.random() {
            self.restart(|_| Ok(())).await?;
        }
        self.record
            .note(format!("the faults were beyond the redundancy; {} blocks are lost, none is wrong", lost.len()));
        if scrubbed { self.check_giving_up().await } else { Ok(()) }
    }

    /// Giving up must cost no block that could be read from the disks, and must leave nothing to wait for.
    async fn check_giving_up(&mut self) -> Flow {
        let is_settled = self.settle(true).await?.is_ok();
        if is_settled {
            self.empty_cache().await?;
        }
        let before: BTreeSet<_> = self.verify().await?.into_iter().collect();
        if !is_settled || before.is_empty() || self.change_members(&MemberChange::GiveUp).await?.is_err() {
            return self.restart(|_| Ok(())).await;
        }
        let is_settled = self.settle(false).await?.is_ok();
        if let Some(waiting) = self.status().await?.waiting.first().filter(|_| is_settled) {
            return broken(Promise::Repair, format!("after giving up, the status still lists {waiting:?}"));
        }
        self.restart(|_| Ok(())).await?;
        let is_settled = self.settle(false).await?.is_ok();
        if is_settled && self.status().await?.disks.iter().all(|disk| disk.state == DiskState::Online) {
            self.audit().await?;
        }
        match self.verify().await?.iter().find(|block| !before.contains(block)) {
            Some((image, offset)) => {
                broken(Promise::NoLoss, format!("`{image}` could be read at offset {offset} before giving up"))
            }
            None => Ok(()),
        }
    }

    /// The cache may hold a block that the disks have lost. Any restart loses that, whether or not it is given up.
    async fn empty_cache(&mut self) -> Flow {
        let killed = self.cluster().kill(Target::Cache, Death::Kill, Moment::AfterMessages(0));
        let killed = self.scene.within(self.scene.patience, "a kill", killed).await;
        killed.or_else(|error| broken(Promise::Progress, format!("the cache cannot be restarted: {error}")))
    }

    async fn audit(&mut self) -> Flow {
        match self.scene.within(self.scene.patience * 10, "the audit", self.cluster().audit()).await {
            Ok(findings) if findings.is_empty() => Ok(()),
            Ok(findings) => {
                broken(Promise::Repair, format!("the audit finds: {}", findings[..findings.len().min(3)].join("; ")))
            }
            Err(error) => broken(Promise::Repair, format!("the audit failed: {error}")),
        }
    }

    /// Takes nobody's word: cuts the power, hides as many disks as the layout tolerates, and reads everything.
    async fn check_redundancy(&mut self) -> Flow {
        let status = self.status().await?;
        let members = status.disks.iter().filter(|disk| disk.state != DiskState::Spare);
        let mut hidden: Vec<String> = members.map(|disk| self.stage.disk_at(&disk.path)).collect();
        hidden.shuffle(&mut self.rng);
        hidden.truncate(status.redundancy);
        if !hidden.is_empty() {
            self.record.note(format!("repaired; reading everything without disk {}", hidden.join(" and ")));
        }
        self.clients.flush().await;
        self.end_processes(Some(Cut::Drop)).await?;
        if let Err(error) = self.start(true, hidden).await? {
            return broken(Promise::Repair, format!("the repaired pool does not open: {error}"));
        }
        self.verify_after_start().await?;
        self.end_processes(None).await
    }

    async fn check_for_leaks(&mut self) -> Flow {
        if let Err(error) = self.start(false, Vec::new()).await? {
            return broken(Promise::Repair, format!("the repaired pool does not open: {error}"));
        }
        self.take_stock().await?;
        let changes = self.scene.counters.borrow().get(&Counter::Changes).copied();
        for volume in self.status().await?.volumes {
            if let Err(why) = self.change_volumes(VolumeChange::Delete { volume: volume.name }, false).await? {
                return broken(Promise::Repair, format!("a volume cannot be deleted: {why}"));
            }
        }
        self.scene.counters.borrow_mut().insert(Counter::Changes, changes.unwrap_or(0));
        self.repair().await?;
        match self.status().await?.used_bytes {
            0 => self.audit().await,
            leaked => broken(Promise::Repair, format!("{leaked} bytes are still in use with every volume deleted")),
        }
    }
}
