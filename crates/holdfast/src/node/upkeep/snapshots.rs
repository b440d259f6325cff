//! One schedule: its `before`, its snapshots, its `after`, and then its retention.
//!
//! Runs are timed by a clock that nobody can set. The time of day only names the snapshots, and says at the start when
//! the last was taken.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::Duration;

use holdfast_cluster::{Change, Error, ScheduleMark, SnapshotStatus, Status, Timestamp, VolumeId, VolumeStatus};
use holdfast_replication::{Retention, prune};
use tokio::sync::{Notify, watch};

use super::duties::Duty;
use super::{Context, clock, hooks, replicas};
use crate::topology::upkeep::Schedule;

/// What has failed in a run is tried again after this, unless the next comes sooner.
const RETRY_AFTER: Duration = Duration::from_secs(300);
/// A run is overdue this long after all its steps would have timed out.
const GRACE: Duration = Duration::from_secs(600);
/// The time of day has jumped if it has gained or lost this much between two snapshots.
const JUMP_SECONDS: u64 = 300;

/// Ends once the sender of `stop` has gone, and `after` has run if it is owed.
pub async fn run(context: Rc<Context>, schedule: Schedule, mut stop: watch::Receiver<()>) {
    let (taken, duty) = (Notify::new(), Duty::Snapshot(schedule.name.clone()));
    let mut runner =
        Runner { context: &context, schedule: &schedule, clock_offsets: HashMap::new(), done: HashSet::new() };
    tokio::select! {
        () = runner.repeat(&duty, &taken) => {}
        () = replicas::run(&context, &schedule, &taken) => {}
        _ = stop.changed() => {}
    }
    if let Err(why) = hooks::run_after(&context, &schedule.name).await {
        tracing::error!("the schedule `{}` is stopping, and {why}", schedule.name);
    }
    context.duties.forget(&duty);
    context.duties.forget(&Duty::Replication(schedule.name));
}

/// The volumes that a schedule covers. It covers a replica only by name.
pub fn covered<'a>(schedule: &Schedule, status: &'a Status) -> impl Iterator<Item = &'a VolumeStatus> {
    status.volumes.iter().filter(|it| schedule.volumes.as_ref().map_or(!it.replica, |names| names.contains(&it.name)))
}

struct Runner<'a> {
    context: &'a Context,
    schedule: &'a Schedule,
    /// How far the time of day was ahead of [`clock::now`] at each volume's last snapshot since the start.
    clock_offsets: HashMap<VolumeId, i64>,
    /// The volumes that have had their turn in this period. An extra snapshot would push an older one out.
    done: HashSet<VolumeId>,
}

impl Runner<'_> {
    async fn repeat(&mut self, duty: &Duty, taken: &Notify) {
        let (duties, every) = (&self.context.duties, self.schedule.every);
        let settled = hooks::run_after(self.context, &self.schedule.name).await;
        let Ok(status) = self.context.cluster.status().await else { return };
        let (mut due, mut has_failed) = (clock::now() + self.first_wait(&status), settled.is_err());
        self.done = status.volumes.iter().map(|volume| volume.id).collect();
        if has_failed {
            duties.report(duty, settled);
        }
        taken.notify_one();
        loop {
            let next = if has_failed { due.min(clock::now() + RETRY_AFTER) } else { due };
            duties.expect(duty, next.saturating_sub(clock::now()) + 3 * self.schedule.timeout + GRACE);
            clock::sleep_until(next).await;
            if clock::now() >= due {
                // Runs that were missed are made up by this one.
                due = if clock::now() >= due + every / 2 { clock::now() } else { due } + every;
                self.done.clear();
            }
            let outcome = self.take_all().await;
            taken.notify_one();
            let outcome = outcome.and(self.prune_all().await);
            has_failed = outcome.is_err();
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

    /// The newest snapshot of any volume tells when the last run was. An idle volume's says nothing.
    fn first_wait(&self, status: &Status) -> Duration {
        let age =
            |volume| Timestamp::now().unix_seconds().checked_sub(self.newest_own(volume)?.created?.unix_seconds());
        let youngest = self.writable(status).filter_map(age).min();
        youngest.map_or(Duration::ZERO, |age| self.schedule.every.saturating_sub(Duration::from_secs(age)))
    }

    fn pending<'s>(&self, status: &'s Status) -> Vec<&'s VolumeStatus> {
        covered(self.schedule, status).filter(|volume| !volume.replica && !self.done.contains(&volume.id)).collect()
    }

    async fn take_all(&mut self) -> Result<(), String> {
        let (context, schedule) = (self.context, self.schedule);
        let status = context.cluster.status().await.map_err(|error| error.to_string())?;
        let mut taken = Ok(());
        if !self.pending(&status).is_empty() {
            // What `before` has frozen must not stay so for as long as a pool may take.
            let late = |_| Err("the pool did not take the snapshots within the schedule's `timeout`".to_owned());
            taken = match hooks::run_before(context, schedule).await {
                Ok(()) => tokio::time::timeout(schedule.timeout, self.take_each()).await.unwrap_or_else(late),
                failed => failed,
            };
        }
        let is_absent = |name: &&String| status.volumes.iter().all(|volume| volume.name != **name);
        let absent =
            schedule.volumes.iter().flatten().find(is_absent).map(|name| format!("there is no volume `{name}`"));
        let failures = [taken.err(), hooks::run_after(context, &schedule.name).await.err(), absent];
        let failures: Vec<String> = failures.into_iter().flatten().collect();
        if failures.is_empty() { Ok(()) } else { Err(failures.join("; and ")) }
    }

    /// One volume's failure does not keep the others from their snapshots.
    async fn take_each(&mut self) -> Result<(), String> {
        let (status, now) = (self.context.cluster.status().await.map_err(|error| error.to_string())?, Timestamp::now());
        let mut outcome = Ok(());
        for volume in self.pending(&status) {
            match self.take(volume, now).await {
                Ok(()) => _ = self.done.insert(volume.id),
                Err(error) => outcome = outcome.and(Err(format!("no snapshot of `{}`: {error}", volume.name))),
            }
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
