//! Watches the pool, and runs the alert command for what the tracker finds due.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use holdfast_cluster::{Health, Status, Timestamp};
use serde::Serialize;
use tokio::task::{JoinHandle, LocalSet, spawn_blocking};
use tokio::time::{sleep, timeout};

use super::conditions::{self, Condition, Kind, Topic};
use super::duties::Duty;
use super::memory::Memory;
use super::tracker::{Alert, State, Tracker};
use super::{Context, clock, command, runtime};
use crate::failure::{Failure, Result};
use crate::home::Home;
use crate::node::worker::Worker;
use crate::topology::Topology;
use crate::topology::location::host_path;
use crate::topology::upkeep::Alerts;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A pool that gives no status for this long counts as failed.
const STATUS_PATIENCE: Duration = Duration::from_secs(120);
/// A service manager starts a pool that is refused again and again.
const REFUSAL_EVERY: Duration = Duration::from_secs(3600);

/// What the command reads.
#[derive(Serialize)]
struct Object<'a> {
    pool: &'a str,
    kind: Kind,
    subject: Option<&'a str>,
    state: State,
    health: Health,
    text: &'a str,
    time: Timestamp,
}

async fn send(home: &Home, settings: &Alerts, pool: &str, state: State, condition: &Condition) -> Result<(), String> {
    let Condition { topic: Topic { kind, subject }, health, text, .. } = condition;
    let subject = Some(&**subject).filter(|subject| !subject.is_empty());
    let object = Object { pool, kind: *kind, subject, state, health: *health, text, time: Timestamp::now() };
    let line = serde_json::to_string(&object).expect("JSON can hold an alert") + "\n";
    command::run(&settings.command, &home.folder, line.as_bytes(), settings.timeout).await
}

pub async fn run(context: Rc<Context>) {
    let Ok(status) = context.cluster.status().await else { return };
    let tracker = RefCell::new(Tracker::new(&context.memory.facts().told));
    let watcher = Watcher { context: &context, pool: status.name, tracker, health: Cell::new(None) };
    tokio::join!(watcher.watch(), watcher.deliver());
}

struct Watcher<'a> {
    context: &'a Context,
    pool: String,
    tracker: RefCell<Tracker>,
    /// At the last look, once there has been one.
    health: Cell<Option<Health>>,
}

impl Watcher<'_> {
    fn settings(&self) -> Option<Alerts> {
        self.context.settings.borrow().alerts.clone()
    }

    async fn watch(&self) {
        let (mut hosts, mut last_health, began) = (Hosts::default(), None, clock::now());
        loop {
            if let Some(settings) = self.settings() {
                let (health, mut found) = match timeout(STATUS_PATIENCE, self.context.cluster.status()).await {
                    Ok(Ok(status)) => {
                        hosts.look(&self.context.home, &status, settings.full_percent).await;
                        (status.health, conditions::of_pool(&status, &settings, clock::now() - began))
                    }
                    Ok(Err(_)) => return,
                    Err(_) => (Health::Failed, vec![Condition::failed("the pool does not answer".to_owned())]),
                };
                found.extend(hosts.found.iter().cloned());
                let troubles = self.context.duties.troubles().into_iter();
                found.extend(troubles.filter_map(|(duty, text)| Condition::of_duty(&duty, health, text)));
                // A health that is seen only once, as while an actor restarts, is no news. Lost data always is.
                if last_health.replace(health) == Some(health) || found.iter().any(|it| it.topic.kind == Kind::DataLost)
                {
                    self.health.set(Some(health));
                    self.tracker.borrow_mut().observe(found, |topic| self.is_unknown(topic, health), clock::now());
                }
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// A failed pool says little else about itself, and a schedule that has yet to run has not recovered.
    fn is_unknown(&self, topic: &Topic, health: Health) -> bool {
        let is_scheduled = || self.context.settings.borrow().schedules.iter().any(|it| it.name == topic.subject);
        let is_untried = |duty: fn(String) -> Duty| self.context.duties.is_untried(&duty(topic.subject.clone()));
        match topic.kind {
            Kind::Snapshot => is_scheduled() && is_untried(Duty::Snapshot),
            Kind::Replication => is_scheduled() && is_untried(Duty::Replication),
            _ => health == Health::Failed,
        }
    }

    async fn deliver(&self) {
        loop {
            sleep(LOOK_EVERY / 4).await;
            let (Some(settings), Some(health)) = (self.settings(), self.health.get()) else { continue };
            let due = self.tracker.borrow().due(settings.remind, clock::now());
            if let Some(alert) = due {
                self.deliver_one(&settings, alert, health).await;
            }
            let told = self.tracker.borrow().told();
            self.context.memory.change(|facts| facts.told = told).await;
        }
    }

    async fn deliver_one(&self, settings: &Alerts, alert: Alert, health: Health) {
        let shown = match alert.state {
            State::Resolved => {
                Condition { health, text: alert.condition.topic.resolution(), ..alert.condition.clone() }
            }
            _ => alert.condition.clone(),
        };
        let outcome = send(&self.context.home, settings, &self.pool, alert.state, &shown).await;
        match &outcome {
            Ok(()) => self.tracker.borrow_mut().delivered(alert, clock::now()),
            Err(_) => self.tracker.borrow_mut().failed(&alert, clock::now()),
        }
        self.context.duties.report(&Duty::Alert, outcome);
    }
}

/// The last look at the file systems under the members. One that hangs keeps one thread, and delays no other alert.
#[derive(Default)]
struct Hosts {
    looking: Option<JoinHandle<Vec<Condition>>>,
    found: Vec<Condition>,
}

impl Hosts {
    async fn look(&mut self, home: &Home, status: &Status, full_percent: u64) {
        let looking = self.looking.get_or_insert_with(|| {
            let members: Vec<_> = status.disks.iter().filter_map(|it| host_path(&it.path, &home.folder)).collect();
            let health = status.health;
            spawn_blocking(move || conditions::of_hosts(&members, health, full_percent))
        });
        if let Ok(found) = timeout(LOOK_EVERY / 4, looking).await {
            (self.looking, self.found) = (None, found.unwrap_or_default());
        }
    }
}

fn send_once(home: &Home, topology: &Topology, settings: &Alerts, condition: &Condition) -> Result<()> {
    let runtime = runtime()?;
    let sent =
        LocalSet::new().block_on(&runtime, send(home, settings, &topology.options.name, State::Raised, condition));
    runtime.shutdown_background();
    sent.map_err(|why| Failure::Other(format!("the alert command failed: {why}")))
}

pub fn test_alert(home: &Home, health: impl FnOnce() -> Health) -> Result<()> {
    let topology = Topology::load(home)?;
    let absent = || Failure::Topology(format!("{} has no [alerts] table with a `command`", home.shown));
    let settings = topology.upkeep.alerts.as_ref().ok_or_else(absent)?;
    send_once(home, &topology, settings, &Condition::new(Kind::Test, "", health(), "this is a test".to_owned()))
}

/// A pool that cannot be opened has no cluster to tell of it.
pub fn tell_of_refusal(home: &Home, why: &Failure) -> Result<()> {
    let Ok(topology) = Topology::load(home) else { return Ok(()) };
    let Some(settings) = &topology.upkeep.alerts else { return Ok(()) };
    let condition = Condition::failed(format!("the pool cannot be opened: {why}"));
    let (memory, now) = (Memory::load(home, Worker::start("upkeep note")?), Timestamp::now());
    let is_recent = |then: Timestamp| then.unix_seconds().abs_diff(now.unix_seconds()) < REFUSAL_EVERY.as_secs();
    if memory.facts().refusal_told.is_some_and(is_recent) && memory.facts().told.contains(&condition) {
        return Ok(());
    }
    send_once(home, &topology, settings, &condition)?;
    runtime()?.block_on(memory.change(|facts| {
        facts.refusal_told = Some(now);
        facts.told.retain(|told| told.topic != condition.topic);
        facts.told.push(condition);
    }));
    Ok(())
}
