//! Starts the managers again after a death, and after a halt once the disks allow it.
//!
//! Halted managers go on serving reads. Meanwhile a *trial* looks at the disks without writing, and only when it
//! finds that the pool can be opened are the managers replaced.

use std::rc::Rc;
use std::time::Duration;

use holdfast_pool::model::Handover;
use rand::RngExt;
use tokio::time::Instant;
use tracing::Instrument;

use super::{Input, Request, Supervisor};
use crate::api::{Error, Refusal, Result};
use crate::protocol::{Notice, Severity, coordinator};
use crate::recovery::{self, Attempt, Managers, Restart};
use crate::runtime::{Cause, Scope, answer};

/// A request that has been through this many generations of managers is probably what kills them.
const SUBMISSIONS: u32 = 64;
/// After this many generations in a row have died before serving, one is started that only reads.
const FALSE_STARTS: u32 = 12;
/// The longest wait between two attempts, at first and once the pool has been halted for minutes.
const SHORT_BACKOFF: Duration = Duration::from_secs(1);
const LONG_BACKOFF: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Restarts {
    /// The scope of the managers, from the start of their recovery.
    generation: Option<Rc<Scope>>,
    trial: Option<Rc<Scope>>,
    pub retry_at: Option<Instant>,
    backoff: Duration,
    last_retry: Option<Instant>,
    /// Why the pool cannot write.
    pub halted: Option<Error>,
    /// Why the present managers have halted. Their coordinator may say that it runs before it has heard of that.
    own_halt: Option<Error>,
    /// Since when the pool has been unable to write.
    pub stalled_since: Option<Instant>,
    /// When it last halted, and why.
    last_halt: Option<(Instant, Error)>,
    false_starts: u32,
    /// The managers that will take requests once the replay ring is there.
    waits_for_ring: Option<Rc<Scope>>,
    pub is_fenced: bool,
    /// The last recovery found nothing to serve.
    has_failed_to_start: bool,
    /// What the last parity manager knew beyond what the disks say.
    pub handover: Handover,
}

impl Restarts {
    pub fn stop(&mut self) {
        self.retry_at = None;
        self.generation.iter().chain(&self.trial).for_each(|scope| scope.end(Cause::Closed));
    }

    /// A disk has come up, which may be what the next attempt needs.
    pub fn hurry(&mut self) {
        if let Some(retry_at) = &mut self.retry_at {
            *retry_at = Instant::now();
        }
    }

    fn retry_later(&mut self) {
        if self.retry_at.is_some() || self.is_fenced {
            return;
        }
        let stalled_for = self.stalled_since.map_or(Duration::ZERO, |since| since.elapsed());
        let longest = (stalled_for / 16).clamp(SHORT_BACKOFF, LONG_BACKOFF);
        let is_calm = self.last_retry.is_none_or(|last| last.elapsed() > 2 * longest);
        self.backoff =
            if is_calm { Duration::ZERO } else { (self.backoff * 2).clamp(Duration::from_millis(5), longest) };
        self.retry_at = Some(Instant::now() + self.backoff);
    }
}

impl Supervisor {
    fn attempt(&mut self, scope: Rc<Scope>) -> Attempt {
        let (env, registry, handover) = (self.env.clone(), self.registry.clone(), self.restarts.handover.clone());
        let (rings, breakpoints) = (self.replay.store.clone(), self.kills.breakpoints());
        Attempt { env, registry, rings, scope, handover, breakpoints, seed: self.rng.random() }
    }

    pub(super) fn recover(&mut self) {
        let (scope, is_first) = (Scope::new(), self.starter.is_some());
        let (env, inbox) = (self.env.clone(), self.inbox.clone());
        scope.on_end(move |cause| {
            if matches!(cause, Cause::Killed | Cause::Panicked) {
                let how = if *cause == Cause::Killed { "was killed" } else { "panicked" };
                env.event(Severity::Warning, format!("a manager {how}; recovering from the disks"));
                env.stats().actor_deaths += 1;
            }
            inbox.send(Input::ManagersEnded);
        });
        self.env.stats().recoveries += u64::from(!is_first);
        (self.restarts.generation, self.restarts.own_halt) = (Some(scope.clone()), None);
        let veto = (self.restarts.false_starts >= FALSE_STARTS)
            .then(|| Error::Unavailable("the managers keep dying".to_owned()));
        self.restarts.false_starts -= u32::from(veto.is_some());
        let replay = self.replay.buffer.iter().cloned().collect();
        let restart = Restart { replay, veto, stalled_since: self.restarts.stalled_since };
        let (attempt, seed, inbox) = (self.attempt(scope.clone()), self.rng.random(), self.inbox.clone());
        let recover = async move {
            if is_first { recovery::open(attempt, seed).await } else { recovery::recover(attempt, restart).await }
        };
        let span = tracing::info_span!("recovery", number = self.env.stats().recoveries);
        scope.spawn(async move { inbox.send(Input::Recovered(recover.instrument(span).await)) });
    }

    pub(super) fn on_recovery(&mut self, result: Result<Box<Managers>>) {
        self.restarts.has_failed_to_start = result.is_err();
        let mut managers = match result {
            Ok(managers) => managers,
            Err(why) if self.starter.is_some() => return self.ending.result = Some(Err(why)),
            Err(why @ Error::Refused { reason: Refusal::OpenElsewhere, .. }) => return self.on_fenced(why),
            Err(why) => {
                self.on_halt(Error::Unavailable(why.to_string()));
                if let Some(generation) = &self.restarts.generation {
                    generation.end(Cause::Closed);
                }
                return;
            }
        };
        if self.replay.buffer.is_empty() {
            self.replay.buffer = std::mem::take(&mut managers.logged).into();
        }
        self.follow(&managers.start);
        self.kills.deliver(&managers);
        // The parity manager may have asked for this before there was anyone to tell.
        self.env.notify(Notice::Wake);
        let halted = managers.halted.clone().or(self.restarts.own_halt.take()).filter(|_| !self.env.options.read_only);
        self.managers = Some(managers);
        if let Some(why) = halted {
            self.on_halt(why);
        }
        self.refresh_status();
    }

    pub(super) fn on_ready(&mut self, is_running: bool) {
        let is_running = is_running && self.restarts.own_halt.is_none();
        if is_running && self.restarts.halted.take().is_some() {
            self.restarts.stalled_since = None;
            self.registry.set_urgent(false);
            self.env.event(Severity::Info, "the pool writes again".to_owned());
        }
        if is_running {
            self.restarts.false_starts = 0;
        }
        // What the old ring held has now been checkpointed, so a new one may take its place.
        if is_running && self.ask_for_ring() {
            self.restarts.waits_for_ring = self.restarts.generation.clone();
        } else {
            self.take_requests();
        }
    }

    pub(super) fn on_ring_ready(&mut self) {
        if self.restarts.waits_for_ring.take().is_some_and(|generation| generation.is_alive()) {
            self.take_requests();
        }
    }

    fn take_requests(&mut self) {
        self.is_ready = true;
        if let Some(starter) = self.starter.take() {
            answer(starter, Ok(()));
        }
        for id in self.requests.keys().copied().collect::<Vec<_>>() {
            self.submit(id);
        }
    }

    pub(super) fn on_managers_ended(&mut self) {
        let is_false_start = self.managers.is_some() && !self.is_ready;
        self.restarts.false_starts = (self.restarts.false_starts + u32::from(is_false_start)).min(FALSE_STARTS);
        (self.managers, self.is_ready, self.restarts.generation) = (None, false, None);
        if let Some(trial) = self.restarts.trial.take() {
            trial.end(Cause::Closed);
        }
        self.admin.interrupt();
        if self.starter.is_some() && self.ending.result.is_none() {
            self.ending.result =
                Some(Err(Error::Unavailable("a manager died while the pool was being opened".to_owned())));
        }
        self.fail_if_hopeless();
        self.restarts.retry_later();
    }

    pub(super) fn on_halt(&mut self, why: Error) {
        if self.restarts.halted.as_ref() != Some(&why) {
            self.env.event(Severity::Error, format!("the pool has stopped writing: {why}"));
        }
        let since = *self.restarts.stalled_since.get_or_insert_with(Instant::now);
        self.registry.set_urgent(true);
        if let Some(managers) = &self.managers {
            managers.coordinator.tell(coordinator::Message::Halted(why.clone(), since));
        }
        self.restarts.last_halt = Some((Instant::now(), why.clone()));
        (self.restarts.halted, self.restarts.own_halt) = (Some(why.clone()), Some(why));
        self.restarts.retry_later();
    }

    pub(super) fn retry(&mut self) {
        let restarts = &mut self.restarts;
        (restarts.retry_at, restarts.last_retry) = (None, Some(Instant::now()));
        if restarts.generation.is_none() {
            return self.recover();
        }
        if restarts.halted.is_none() {
            return;
        }
        if !self.is_ready || restarts.trial.is_some() {
            return restarts.retry_later();
        }
        let (scope, inbox) = (Scope::new(), self.inbox.clone());
        restarts.trial = Some(scope.clone());
        scope.on_end(move |cause| {
            if *cause == Cause::Panicked {
                inbox.send(Input::Resumable(false));
            }
        });
        let (attempt, inbox) = (self.attempt(scope.clone()), self.inbox.clone());
        scope.spawn(async move {
            inbox.send(match recovery::inspect(&attempt).await {
                Err(Error::Refused { reason: Refusal::OpenElsewhere, .. }) => Input::Notice(Notice::Fenced),
                result => Input::Resumable(result.is_ok_and(|found| found.objection.is_none())),
            });
        });
    }

    pub(super) fn on_trial(&mut self, is_resumable: bool) {
        let Some(trial) = self.restarts.trial.take() else { return };
        trial.end(Cause::Closed);
        match &self.restarts.generation {
            Some(generation) if is_resumable => generation.end(Cause::Closed),
            _ => self.restarts.retry_later(),
        }
    }

    /// Nothing is read or written again: what this process holds is out of date.
    pub(super) fn on_fenced(&mut self, why: Error) {
        self.restarts.is_fenced = true;
        self.restarts.stop();
        self.on_halt(Error::Unavailable(why.to_string()));
        self.is_ready = false;
        let registry = self.registry.clone();
        self.scope.spawn(async move { registry.close_all(Duration::ZERO).await });
        self.fail_if_hopeless();
    }

    /// Why requests fail instead of waiting for managers, if they do.
    pub(super) fn hopeless(&self) -> Option<Error> {
        let is_overdue = self.restarts.stalled_since.is_some_and(|since| since.elapsed() >= self.env.outage_patience());
        let has_no_managers = self.restarts.generation.is_none() && self.restarts.has_failed_to_start;
        self.restarts.halted.clone().filter(|_| self.restarts.is_fenced || (is_overdue && has_no_managers))
    }

    /// Why a request is not submitted again, if it seems to be what halts or kills the managers.
    pub(super) fn verdict_on(&self, request: &Request) -> Option<Error> {
        let is_overdue = request.submissions > 3 && request.arrived.elapsed() > self.env.outage_patience() * 2;
        let halt = self.restarts.last_halt.as_ref().filter(|(at, _)| is_overdue && *at > request.arrived);
        let deaths =
            || (request.submissions > SUBMISSIONS).then(|| Error::Unavailable("the managers keep dying".to_owned()));
        halt.map(|(_, why)| why.clone()).or_else(deaths)
    }

    fn fail_if_hopeless(&mut self) {
        let Some(why) = self.hopeless() else { return };
        while let Some(&id) = self.requests.keys().next() {
            self.complete(id, Err(why.clone()));
        }
    }
}
