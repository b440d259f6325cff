//! What the director and the clients share: the checker, the fault ledger, the counts and the verdict.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use holdfast_cluster::{Cluster, Error};
use tokio::time::{Instant, timeout};

use super::ledger::{Excuse, Ledger};
use super::meter::{Measurement, Meter};
use super::report::{Counters, Failure, Promise};
use super::stalls::Stalls;
use crate::checker::{Checker, Outcome, Request};
use crate::scenario::Counter;
use crate::signal::Flag;
use crate::stage::Stage;

/// How often a long wait looks at the faults in force.
const WAIT_SLICE: Duration = Duration::from_secs(10);
/// No fault excuses a longer wait. One that never ends would otherwise hide an engine that is stuck.
const LONGEST_WAIT: Duration = Duration::from_secs(48 * 3600);

pub struct Scene {
    pub stage: Rc<Stage>,
    pub checker: RefCell<Checker>,
    pub ledger: RefCell<Ledger>,
    pub stalls: RefCell<Stalls>,
    pub meter: Meter,
    pub counters: RefCell<Counters>,
    /// Blocks that matched a model other than the present checker: those of files, and of replicas.
    pub other_blocks_verified: Cell<u64>,
    /// The engine, while it runs.
    pub cluster: RefCell<Option<Cluster>>,
    /// The most that the volumes and snapshots could have needed at any time.
    pub demand_bytes: Cell<u64>,
    /// The lowest capacity that the pool had before any change of its members or layout.
    pub least_capacity_bytes: Cell<u64>,
    pub failed: Flag,
    pub failure: RefCell<Option<Failure>>,
    /// How long a request may take before it counts as stuck.
    pub patience: Duration,
    /// Every write is durable when it is acknowledged.
    pub write_through: bool,
    /// The number of the latest write.
    pub writes: Cell<u32>,
}

impl Scene {
    /// The first failure ends the run.
    pub fn fail(&self, promise: Promise, message: impl Into<String>) {
        self.failure.borrow_mut().get_or_insert(Failure { promise, message: message.into() });
        self.failed.set(true);
    }

    /// Fails the run from a task that cannot go on. The run ends before this does.
    pub async fn abandon<T>(&self, promise: Promise, message: impl Into<String>) -> T {
        self.fail(promise, message);
        std::future::pending().await
    }

    pub fn check(&self, step: impl FnOnce(&mut Checker) -> Result<(), String>) {
        let verdict = step(&mut self.checker.borrow_mut());
        verdict.unwrap_or_else(|violation| self.fail(Promise::RightBytes, violation));
    }

    pub fn count(&self, counter: Counter, more: u64) {
        *self.counters.borrow_mut().entry(counter).or_default() += more;
    }

    fn count_most(&self, counter: Counter, value: u64) {
        self.counters.borrow_mut().entry(counter).and_modify(|most| *most = value.max(*most)).or_insert(value);
    }

    /// Counts a disk's operation against the open requests, unless they may be waiting for a stalled disk or for the
    /// pool to be able to write. Other work goes on meanwhile, for as long as the fault or a time-out takes.
    pub fn count_operation(&self, bytes: u64) {
        let is_held_up = self.stalls.borrow().any_in_force(&self.stage.faults) || self.ledger.borrow().excuses_errors();
        if !is_held_up && !self.meter.is_giving_up.get() {
            self.meter.count(bytes);
        }
    }

    /// Waits for a request that is being submitted, and holds it to the bound for its length.
    pub async fn bounded<T>(&self, what: &str, length: u64, pending: impl Future<Output = T>) -> T {
        let measurement = self.meter.begin(length);
        let answer = self.within(self.patience, what, pending).await;
        self.check_cost(what, measurement).await;
        answer
    }

    async fn check_cost(&self, what: &str, measurement: Measurement) {
        let spent = self.meter.spent(&measurement);
        self.count_most(Counter::MostRequestOperations, spent.operations);
        self.count_most(Counter::MostRequestBytes, spent.bytes);
        if self.meter.check(&measurement, spent).is_ok() {
            return;
        }
        let asking = self.cluster.borrow().as_ref().map(Cluster::stats);
        if let Some(asking) = asking
            && let Ok(stats) = asking.await
        {
            self.meter.recoveries.set(stats.recoveries);
        }
        if let Err(why) = self.meter.check(&measurement, spent) {
            self.fail(Promise::Bounded, format!("{what} {why}"));
        }
    }

    pub fn next_write(&self) -> u32 {
        self.writes.set(self.writes.get() + 1);
        self.writes.get()
    }

    /// Waits for something that must not take for ever. Time that slow or hanging disks account for does not count.
    pub async fn within<T>(&self, limit: Duration, what: &str, work: impl Future<Output = T>) -> T {
        let share_counted = || self.stalls.borrow().share_counted(&self.stage.faults, &self.ledger.borrow());
        let (began, mut left, mut work) = (Instant::now(), limit, pin!(work));
        while !left.is_zero() && began.elapsed() < LONGEST_WAIT.max(limit) {
            let share_before = share_counted();
            if let Ok(value) = timeout(WAIT_SLICE, &mut work).await {
                return value;
            }
            left = left.saturating_sub(WAIT_SLICE.mul_f64(share_before.min(share_counted())));
        }
        self.abandon(Promise::Progress, format!("{what} had no answer in {} s", began.elapsed().as_secs())).await
    }

    /// Enters a request that is being submitted into the history. The future enters its outcome, and judges any error.
    /// `detaching` says whether the attachment is being taken away.
    pub fn request<'a, T>(
        &'a self,
        what: &'static str,
        length: u64,
        request: Request,
        pending: impl Future<Output = Result<T, Error>> + 'a,
        detaching: &'a Cell<bool>,
        outcome: impl FnOnce(T) -> Outcome + 'a,
    ) -> impl Future<Output = Result<(), Error>> + 'a {
        let ticket = self.checker.borrow_mut().submit(request);
        let (asked, excused) = (Instant::now(), self.ledger.borrow().excuse());
        let measurement = self.meter.begin(length);
        async move {
            let result = self.within(self.patience, what, pending).await;
            self.stage.trace(what, &[u64::from(result.is_ok())]);
            self.count(Counter::Requests, 1);
            self.count_most(Counter::LongestWaitMs, asked.elapsed().as_millis() as u64);
            let error = result.as_ref().err().cloned();
            self.check(|checker| checker.end(ticket, result.map_or(Outcome::Failed, outcome)));
            self.check_cost(what, measurement).await;
            let Some(error) = error else { return Ok(()) };
            if !(detaching.get() && error == Error::Detached) {
                self.judge(what, &error, excused).await;
            }
            Err(error)
        }
    }

    /// Fails the run unless the faults excuse the error. `excused` is what they excused when the request was made.
    pub async fn judge(&self, what: &str, error: &Error, excused: Excuse) {
        let excuse = excused.max(self.ledger.borrow().excuse());
        let excused = excuse != Excuse::Nothing;
        let no_space = matches!(error, Error::NoSpace { .. });
        self.count(if no_space { Counter::NoSpaceErrors } else { Counter::FailedRequests }, 1);
        let complaint = match error {
            Error::Lost | Error::NoSpace { .. } if excuse == Excuse::Unreadable => return,
            Error::Unavailable(_) | Error::HostFull { .. } if excused => return,
            Error::NoSpace { .. } if self.is_crowded().await => return,
            Error::NoSpace { .. } => "although every volume and snapshot fits in the pool's capacity",
            Error::Lost if excused => "although disks are only absent, or the scenario states no loss",
            _ if excused => "which is not an error that faults may cause",
            _ => "although the faults are within the redundancy",
        };
        self.fail(Promise::NoLoss, format!("{what} failed with \"{error}\", {complaint}"));
    }

    pub async fn is_crowded(&self) -> bool {
        let Some(status) = self.cluster.borrow().as_ref().map(Cluster::status) else { return false };
        let capacity = status.await.map_or(u64::MAX, |status| status.capacity_bytes);
        capacity.min(self.least_capacity_bytes.get()) < self.demand_bytes.get()
    }
}
