//! One schedule: its `before`, its snapshots, its `after`, and then its retention.
//!
//! Runs are timed by a clock that nobody can set. The time of day only names the snapshots, and says at the start when
//! the last was taken.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use holdfast_cluster::{Change, Error, ScheduleMark, SnapshotStatus, Status, Timestamp, VolumeId, VolumeStatus};
use holdfast_replication::{Retention, prune};
use tokio::sync::{Notify, watch};

use super::duties::Duty;
use super::{Context, clock, command, replicas};
use crate::topology::upkeep::{Schedule, Words};

/// A run that has failed is tried again after this, unless the next comes sooner.
const RETRY_AFTER: Duration = Duration::from_secs(300);
/// A run is overdue this long after its commands would both have timed out.
const GRACE: Duration = Duration::from_secs(600);
/// The time of day has jumped if it has gained or lost this much between two snapshots.
const JUMP_SECONDS: u64 = 300;

/// Ends once the sender of `stop` has gone, and `after` has run if it is owed.
pub async fn run(context: Rc<Context>, schedule: Schedule, mut stop: watch::Receiver<()>) {
    let (taken, duty) = (Notify::new(), Duty::Snapshot(schedule.name.clone()));
    let mut runner = Runner { context: &context, schedule: &schedule, clock_offsets: HashMap::new() };
    tokio::select! {
        () = runner.repeat(&duty, &taken) => {}
        () = replicas::run(&context, &schedule, &taken) => {}
        _ = stop.changed() => {}
    }
    if let Err(why) = runner.settle_after().await {
        tracing::error!("the schedule `{}` is stopping, and {why}", schedule.name);
    }
    context.duties.forget(&duty);
    context.duties.forget(&Duty::Replication(schedule.name));
}

/// The volumes that a schedule covers. It covers a replica only by name.
pub fn covered<'a>(schedule: &'a Schedule, status: &'a Status) -> impl Iterator<Item = &'a VolumeStatus> {
    status.volumes.iter().filter(|it| schedule.volumes.as_ref().map_or(!it.replica, |names| names.contains(&it.name)))
}

struct Runner<'a> {
    context: &'a Context,
    schedule: &'a Schedule,
    /// How far the time of day was ahead of [`clock::now`] at each volume's last snapshot since the start.
    clock_offsets: HashMap<VolumeId, i64>,
}

impl Runner<'_> {
    async fn repeat(&mut self, duty: &Duty, taken: &Notify) {
        let (duties, every) = (&self.context.duties, self.schedule.every);
        let settled = self.settle_after().await;
        let Ok(status) = self.context.cluster.status().await else { return };
        let mut due = clock::now() + if settled.is_ok() { self.first_wait(&status) } else { Duration::ZERO };
        taken.notify_one();
        loop {
            duties.expect(duty, due.saturating_sub(clock::now()) + 2 * self.schedule.timeout + GRACE);
            clock::sleep_until(due).await;
            // Runs that were missed are made up by this one.
            let began = if clock::now() >= due + every / 2 { clock::now() } else { due };
            let outcome = self.take_all().await;
            taken.notify_one();
            let outcome = outcome.and(self.prune_all().await);
            due = if outcome.is_ok() { began + every } else { clock::now() + every.min(RETRY_AFTER) };
            duties.report(duty, outcome);
        }
    }

    fn writable<'a>(&'a self, status: &'a Status) -> impl Iterator<Item = &'a VolumeStatus> {
        covered(self.schedule, status).filter(|volume| !volume.replica)
    }

    fn newest_own<'a>(&self, volume: &'a VolumeStatus) -> Option<&'a SnapshotStatus> {
        let is_own = |it: &&SnapshotStatus| it.schedule.as_ref().is_some_and(|mark| mark.name == self.schedule.name);
        volume.snapshot_details.iter().rfind(is_own)
    }

    fn first_wait(&self, status: &Status) -> Duration {
        let age =
            |volume| Timestamp::now().unix_seconds().checked_sub(self.newest_own(volume)?.created?.unix_seconds());
        let wait = |volume| Some(self.schedule.every.saturating_sub(Duration::from_secs(age(volume)?)));
        self.writable(status).map(wait).min().flatten().unwrap_or_default()
    }

    async fn hook(&self, key: &str, words: &Option<Words>) -> Result<(), String> {
        let Some(words) = words else { return Ok(()) };
        let outcome = command::run(words, &self.context.home.folder, &[], self.schedule.timeout).await;
        outcome.map_err(|why| format!("in `{key}`, {why}"))
    }

    /// Runs `after` if a run has been begun and has not got through it.
    async fn settle_after(&self) -> Result<(), String> {
        let (memory, name) = (&self.context.memory, &self.schedule.name);
        if memory.facts().owing_after.contains(name) {
            self.hook("after", &self.schedule.after).await?;
            memory.change(|facts| _ = facts.owing_after.remove(name)).await;
        }
        Ok(())
    }

    async fn take_all(&mut self) -> Result<(), String> {
        if self.schedule.after.is_some() {
            self.context.memory.change(|facts| _ = facts.owing_after.insert(self.schedule.name.clone())).await;
        }
        let (before, limit) = (self.hook("before", &self.schedule.before).await, self.schedule.timeout);
        // What `before` has frozen must not stay so for as long as a pool may take.
        let late = |_| Err("the pool did not take the snapshots within the schedule's `timeout`".to_owned());
        let taken = match before {
            Ok(()) => tokio::time::timeout(limit, self.take_each()).await.unwrap_or_else(late),
            failed => failed,
        };
        match (taken, self.settle_after().await) {
            (Err(first), Err(second)) => Err(format!("{first}; and {second}")),
            (taken, after) => taken.and(after),
        }
    }

    /// One volume's failure does not keep the others from their snapshots.
    async fn take_each(&mut self) -> Result<(), String> {
        let (status, now) = (self.context.cluster.status().await.map_err(|error| error.to_string())?, Timestamp::now());
        let is_absent = |name: &&String| status.volumes.iter().all(|volume| volume.name != **name);
        let absent = self.schedule.volumes.iter().flatten().find(is_absent);
        let mut outcome = absent.map_or(Ok(()), |name| Err(format!("there is no volume `{name}`")));
        for volume in covered(self.schedule, &status).filter(|volume| !volume.replica) {
            let taken = self.take(volume, now).await;
            outcome = outcome.and(taken.map_err(|error| format!("no snapshot of `{}`: {error}", volume.name)));
        }
        outcome
    }

    async fn take(&mut self, volume: &VolumeStatus, now: Timestamp) -> Result<(), Error> {
        let (cluster, last) = (&self.context.cluster, self.newest_own(volume));
        if let Some(last) = last
            && cluster.is_unchanged(&volume.name, &last.name).await?
        {
            return Ok(());
        }
        let offset = now.unix_seconds() as i64 - clock::now().as_secs() as i64;
        let has_jumped = match (self.clock_offsets.get(&volume.id), last.and_then(|last| last.created)) {
            (Some(before), _) => before.abs_diff(offset) > JUMP_SECONDS,
            // Across a restart, a pause cannot be told from a jump.
            (None, Some(then)) => {
                then.unix_seconds().abs_diff(now.unix_seconds()) > self.schedule.every.as_secs() + JUMP_SECONDS
            }
            (None, None) => false,
        };
        let clock = last.and_then(|last| last.schedule.as_ref()).map_or(0, |mark| mark.clock);
        let mark = ScheduleMark { name: self.schedule.name.clone(), clock: clock.wrapping_add(has_jumped.into()) };
        let plain = format!("{}-{}", mark.name, now.to_string().replace(['-', ':'], ""));
        let mut names = [plain.clone()].into_iter().chain((2..).map(|number: u32| format!("{plain}-{number}")));
        let snapshot = names.find(|name| !volume.snapshots.contains(name)).expect("some name is free");
        cluster.change(Change::CreateScheduledSnapshot { volume: volume.name.clone(), snapshot, mark }).await?;
        self.clock_offsets.insert(volume.id, offset);
        Ok(())
    }

    async fn prune_all(&self) -> Result<(), String> {
        let (Some(keep), cluster) = (self.schedule.keep, &self.context.cluster) else { return Ok(()) };
        let retention = Retention { schedule: self.schedule.name.clone(), keep };
        let (status, mut outcome) = (cluster.status().await.map_err(|error| error.to_string())?, Ok(()));
        for volume in self.writable(&status) {
            let pruned = prune(cluster, volume, &retention).await.map(drop);
            outcome = outcome.and(pruned.map_err(|error| format!("cannot prune `{}`: {error}", volume.name)));
        }
        outcome
    }
}
