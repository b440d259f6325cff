//! Starts the managers again after a death, and after a halt once the disks allow it.
//!
//! Halted managers go on serving reads. Meanwhile a *trial* looks at the disks without writing, and only when it
//! finds that the pool can be opened are the managers replaced.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::managers::{Managers, recover};
use super::{Keeper, Notice, Request};
use crate::runtime::{Cause, Scope, answer};
use crate::{Death, Error, Moment, Refusal, Result, Target, coordinator, open};

/// A request that has been through this many generations of managers is probably what kills them.
const SUBMISSIONS: u32 = 64;
/// After this many generations in a row have died before serving, one is started that only reads.
const FALSE_STARTS: u32 = 12;
const LAST_BACKOFF: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Supervision {
    /// The scope of the managers, from the start of their recovery.
    generation: Option<Rc<Scope>>,
    trial: Option<Rc<Scope>>,
    pub retry_at: Option<Instant>,
    backoff: Duration,
    last_retry: Option<Instant>,
    /// Why the pool cannot write.
    pub halted: Option<Error>,
    /// When it last halted, and why.
    last_halt: Option<(Instant, Error)>,
    false_starts: u32,
    is_usurped: bool,
    /// The last recovery found nothing to serve.
    has_failed_to_start: bool,
    /// Deaths that were asked for while there were no managers.
    dooms: Vec<(Target, Death, u32)>,
}

impl Supervision {
    pub fn stop(&mut self) {
        self.retry_at = None;
        self.generation.iter().chain(&self.trial).for_each(|scope| scope.end(Cause::Closed));
    }

    fn retry_later(&mut self) {
        if self.retry_at.is_none() && !self.is_usurped {
            let is_calm = self.last_retry.is_none_or(|last| last.elapsed() > 2 * LAST_BACKOFF);
            self.backoff =
                if is_calm { Duration::ZERO } else { (self.backoff * 2).clamp(Duration::from_millis(5), LAST_BACKOFF) };
            self.retry_at = Some(Instant::now() + self.backoff);
        }
    }
}

impl Keeper {
    pub(super) fn recover(&mut self) {
        let (env, shelf, scope) = (self.env.clone(), self.shelf.clone(), Scope::new());
        let (held, is_first, mourner) = (self.held.iter().cloned().collect(), self.starter.is_some(), env.clone());
        scope.on_end(move |cause| {
            if matches!(cause, Cause::Killed | Cause::Panicked) {
                let how = if *cause == Cause::Killed { "was killed" } else { "panicked" };
                mourner.event(format!("a manager {how}; recovering from the disks"));
                mourner.stats().actor_deaths += 1;
            }
            mourner.notify(Notice::ManagersEnded);
        });
        self.env.stats().recoveries += u64::from(!is_first);
        self.supervision.generation = Some(scope.clone());
        let veto = (self.supervision.false_starts >= FALSE_STARTS)
            .then(|| Error::Unavailable("the managers keep dying".to_owned()));
        self.supervision.false_starts -= u32::from(veto.is_some());
        scope.clone().spawn(async move {
            let prepared = if is_first { open::prepare(&env, &shelf).await } else { Ok(()) };
            let recovered = async { prepared.map(|()| recover(env.clone(), shelf, scope, held, veto))?.await };
            env.notify(Notice::Recovered(recovered.await));
        });
    }

    pub(super) fn on_recovery(&mut self, result: Result<Box<Managers>>) {
        self.supervision.has_failed_to_start = result.is_err();
        let mut managers = match result {
            Ok(managers) => managers,
            Err(why) if self.starter.is_some() => return self.ending.result = Some(Err(why)),
            Err(why @ Error::Refused { reason: Refusal::OpenElsewhere, .. }) => return self.on_usurped(why),
            Err(why) => {
                self.on_halt(Error::Unavailable(why.to_string()));
                return self.supervision.generation.iter().for_each(|scope| scope.end(Cause::Closed));
            }
        };
        if self.held.is_empty() {
            self.held = std::mem::take(&mut managers.logged).into();
        }
        self.follow(&managers.start);
        self.supervision.dooms.drain(..).for_each(|(target, death, after)| managers.doom(&target, death, after));
        let halted = managers.halted.clone().filter(|_| !self.env.options.read_only);
        self.managers = Some(managers);
        halted.into_iter().for_each(|why| self.on_halt(why));
        self.refresh_status();
    }

    pub(super) fn on_ready(&mut self, is_running: bool) {
        if is_running && self.supervision.halted.take().is_some() {
            self.env.stalled_at.set(None);
            self.env.event("the pool writes again".to_owned());
        }
        self.is_ready = true;
        if is_running {
            self.supervision.false_starts = 0;
        }
        self.starter.take().into_iter().for_each(|starter| answer(starter, Ok(())));
        self.requests.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.submit(id));
    }

    pub(super) fn on_managers_ended(&mut self) {
        let is_false_start = self.managers.is_some() && !self.is_ready;
        self.supervision.false_starts = (self.supervision.false_starts + u32::from(is_false_start)).min(FALSE_STARTS);
        (self.managers, self.is_ready, self.supervision.generation) = (None, false, None);
        self.supervision.trial.take().into_iter().for_each(|trial| trial.end(Cause::Closed));
        self.admin.interrupt();
        if self.starter.is_some() && self.ending.result.is_none() {
            self.ending.result =
                Some(Err(Error::Unavailable("a manager died while the pool was being opened".to_owned())));
        }
        self.fail_if_hopeless();
        self.supervision.retry_later();
    }

    pub(super) fn on_halt(&mut self, why: Error) {
        if self.supervision.halted.as_ref() != Some(&why) {
            self.env.event(format!("the pool has stopped writing: {why}"));
        }
        self.env.stalled_at.set(self.env.stalled_at.get().or_else(|| Some(Instant::now())));
        self.managers.iter().for_each(|it| it.coordinator.tell(coordinator::Message::Halted(why.clone())));
        self.supervision.last_halt = Some((Instant::now(), why.clone()));
        self.supervision.halted = Some(why);
        self.supervision.retry_later();
    }

    pub(super) fn on_disk_up(&mut self) {
        if self.supervision.retry_at.is_some() {
            self.supervision.retry_at = Some(Instant::now());
        }
    }

    pub(super) fn retry(&mut self) {
        let supervision = &mut self.supervision;
        (supervision.retry_at, supervision.last_retry) = (None, Some(Instant::now()));
        if supervision.generation.is_none() {
            return self.recover();
        }
        if supervision.halted.is_none() {
            return;
        }
        if !self.is_ready || supervision.trial.is_some() {
            return supervision.retry_later();
        }
        let (env, shelf, scope) = (self.env.clone(), self.shelf.clone(), Scope::new());
        supervision.trial = Some(scope.clone());
        let mourner = env.clone();
        scope.on_end(move |cause| {
            if *cause == Cause::Panicked {
                mourner.notify(Notice::Resumable(false));
            }
        });
        scope.clone().spawn(async move {
            env.notify(match open::inspect(&env, &shelf, &scope).await {
                Err(Error::Refused { reason: Refusal::OpenElsewhere, .. }) => Notice::Usurped,
                result => Notice::Resumable(result.is_ok_and(|opened| opened.objection.is_none())),
            });
        });
    }

    pub(super) fn on_trial(&mut self, is_resumable: bool) {
        let Some(trial) = self.supervision.trial.take() else { return };
        trial.end(Cause::Closed);
        match &self.supervision.generation {
            Some(generation) if is_resumable => generation.end(Cause::Closed),
            _ => {
                self.env.memory().note_outage();
                self.supervision.retry_later();
            }
        }
    }

    /// Nothing is read or written again: what this process holds is out of date.
    pub(super) fn on_usurped(&mut self, why: Error) {
        self.supervision.is_usurped = true;
        self.supervision.stop();
        self.on_halt(Error::Unavailable(why.to_string()));
        self.is_ready = false;
        self.env.memory().seen = None;
        let shelf = self.shelf.clone();
        self.scope.spawn(async move { shelf.close_all(Duration::ZERO).await });
        self.fail_if_hopeless();
    }

    /// Why requests fail instead of waiting for managers, if they do.
    pub(super) fn hopeless(&self) -> Option<Error> {
        let is_overdue = self.env.stalled_at.get().is_some_and(|since| since.elapsed() >= self.env.patience());
        let has_no_managers = self.supervision.generation.is_none() && self.supervision.has_failed_to_start;
        self.supervision.halted.clone().filter(|_| self.supervision.is_usurped || (is_overdue && has_no_managers))
    }

    /// Why a request is not submitted again, if it seems to be what halts or kills the managers.
    pub(super) fn verdict_on(&self, request: &Request) -> Option<Error> {
        let is_overdue = request.submissions > 3 && request.arrived.elapsed() > self.env.patience() * 2;
        let halt = self.supervision.last_halt.as_ref().filter(|(at, _)| is_overdue && *at > request.arrived);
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

    pub(super) fn kill(&mut self, target: Target, death: Death, moment: Moment) -> Result<()> {
        let link = match &target {
            Target::Disk(name) => Some(self.link_of(name)?),
            _ => None,
        };
        match (moment, link, &self.managers) {
            (Moment::InCommit(step), ..) => self.env.tripwires.borrow_mut().push((step.min(4), target, death)),
            (Moment::AfterMessages(after), Some(link), _) => link.mailbox.doom(death, after),
            (Moment::AfterMessages(after), None, Some(managers)) => managers.doom(&target, death, after),
            (Moment::AfterMessages(after), None, None) => self.supervision.dooms.push((target, death, after)),
        }
        Ok(())
    }

    fn link_of(&self, name: &str) -> Result<crate::disk::Link> {
        let status = self.last_status.borrow();
        let by_path = status.disks.iter().filter(|disk| disk.name == name).filter_map(|disk| self.shelf.at(&disk.path));
        let is_unclaimed = |path: &str| status.disks.iter().all(|disk| disk.path != path);
        let by_name =
            self.shelf.bays().into_iter().filter(|it| it.spec.name == name && is_unclaimed(&it.spec.location));
        let bays: Vec<_> = by_path.chain(by_name).collect();
        if bays.is_empty() {
            return Err(Error::NotFound { kind: "disk".to_owned(), name: name.to_owned() });
        }
        bays.iter()
            .find_map(|bay| bay.link())
            .ok_or_else(|| Error::Unavailable(format!("disk `{name}` has no running actor")))
    }
}
