//! The course of a run: set up, take each step, and start again whenever the power fails.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use holdfast_cluster::{Cluster, DiskSpec, LastSeen, Layout, SnapshotId, Status};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::time::{Instant, sleep};

use super::backup::Backup;
use super::boot::Frozen;
use super::keys::KeyModel;
use super::ledger::Ledger;
use super::record::Record;
use super::replicas::Replicas;
use super::{Failure, Promise, Report, Scene};
use crate::Scenario;
use crate::scenario::{Action, CacheMode, Outage, Side};
use crate::stage::{Process, Stage};
use crate::workload::{Clients, Trail};

/// Why the timeline ends early.
pub enum Stop {
    Failed(Failure),
    /// The damage is beyond the redundancy, and all that can be checked has been.
    Ruined,
}

pub type Flow<T = ()> = Result<T, Stop>;

pub fn broken<T>(promise: Promise, message: impl Into<String>) -> Flow<T> {
    Err(Stop::Failed(Failure { promise, message: message.into() }))
}

impl From<std::io::Error> for Stop {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(super::scratch_failure(&error))
    }
}

/// The other steps leave a locked volume locked.
fn needs_clients(action: &Action) -> bool {
    use Action::*;
    matches!(action, Volumes { .. } | Fill { .. } | Trim { .. } | Diff { .. } | Snapshot { .. } | Flush | Freeze)
}

pub struct Director<'a> {
    pub scenario: &'a Scenario,
    pub scene: Rc<Scene>,
    pub stage: Rc<Stage>,
    pub rng: ChaCha8Rng,
    pub record: Record,
    pub clients: Clients,
    /// The index of the step being taken.
    pub step: usize,
    pub layout: Layout,
    /// The disks as a topology file would list them.
    pub topology: Vec<DiskSpec>,
    /// Each replacement that may have begun, in order: the member's name and the new disk.
    pub replacements: Vec<(String, String)>,
    pub last_seen: Arc<Mutex<Option<LastSeen>>>,
    pub process: Option<Process>,
    pub frozen: Option<Frozen>,
    /// What happens when the stage trips, and which step asked for it.
    pub armed: Option<(usize, Outage)>,
    /// `after_ops` for the step with `every_op`.
    pub cut_after: u64,
    /// When the last fault that has a duration ends.
    pub calm_at: Instant,
    /// The capacity of the new pool.
    pub capacity_bytes: u64,
    /// The volume of a change that failed, and may or may not have happened.
    pub unsettled: Option<String>,
    /// The model of each volume or snapshot that holds a file system.
    pub trails: BTreeMap<String, Rc<RefCell<Trail>>>,
    /// The snapshots that a step has held for certain.
    pub held: BTreeSet<SnapshotId>,
    pub keys: KeyModel,
    /// The contents of the snapshots that have been offered to the backup.
    pub originals: BTreeMap<SnapshotId, Bytes>,
    pub backup: Option<Rc<Backup<'a>>>,
    /// Present in the director of a backup pool, which has no other model.
    pub replicas: Option<Replicas>,
}

impl<'a> Director<'a> {
    pub fn new(scenario: &'a Scenario, stage: Rc<Stage>, seed: u64, cut_after: u64) -> Self {
        let pool = &scenario.pool;
        let layout = pool.layout().expect("a scenario is validated when it is made");
        let scene = Rc::new(Scene {
            stage: stage.clone(),
            checker: RefCell::default(),
            ledger: RefCell::new(Ledger::new(layout.redundancy(), scenario.expect.strict && !scenario.expect.loss)),
            stalls: RefCell::default(),
            meter: Default::default(),
            counters: RefCell::default(),
            other_blocks_verified: Cell::new(0),
            cluster: RefCell::default(),
            demand_bytes: Cell::new(0),
            least_capacity_bytes: Cell::new(u64::MAX),
            failed: Default::default(),
            failure: RefCell::default(),
            patience: 20 * pool.io_timeout() + Duration::from_secs(120),
            write_through: pool.mode == CacheMode::WriteThrough,
            writes: Cell::new(0),
        });
        let watcher = Rc::downgrade(&scene);
        stage.watch_operations(move |bytes| {
            if let Some(scene) = watcher.upgrade() {
                scene.count_operation(bytes);
            }
        });
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        Self {
            scenario,
            clients: Clients::new(scene.clone(), scenario.workload.clone(), rng.random()),
            scene,
            stage,
            rng,
            record: Record::new(),
            step: 0,
            layout,
            topology: pool.topology(),
            replacements: Vec::new(),
            last_seen: Arc::default(),
            process: None,
            frozen: None,
            armed: None,
            cut_after,
            calm_at: Instant::now(),
            capacity_bytes: 0,
            unsettled: None,
            trails: BTreeMap::new(),
            held: BTreeSet::new(),
            keys: KeyModel::default(),
            originals: BTreeMap::new(),
            backup: None,
            replicas: None,
        }
    }

    /// Also yields whether the step with `every_op` got to cut.
    pub async fn run(mut self) -> (Report, bool) {
        let scene = self.scene.clone();
        let ending = scene.failed.unless(Box::pin(self.play())).await;
        let outcome = match ending {
            Some(Err(Stop::Ruined)) => self.check_bounds().await,
            other => other.unwrap_or(Ok(())),
        };
        if let Err(Stop::Failed(failure)) = outcome {
            scene.fail(failure.promise, failure.message);
        }
        let (mut report, mut was_cut) = self.conclude().await;
        if let Some(backup) = &self.backup {
            was_cut |= backup.conclude(&mut report).await;
        }
        (report, was_cut)
    }

    pub async fn conclude(&mut self) -> (Report, bool) {
        self.take_counts().await;
        let report = self.report();
        // The verdict stands whether or not the scratch files can be tidied before they are deleted.
        let _ = self.end_processes(None).await;
        let every_op = self.scenario.steps.iter().position(|step| step.every_op == Some(true));
        (report, every_op.is_some_and(|step| self.strikes(step) > 0))
    }

    pub fn side(&self) -> Side {
        if self.replicas.is_some() { Side::Backup } else { Side::Pool }
    }

    async fn play(&mut self) -> Flow {
        let encryption: Vec<bool> = self.scenario.encryption().collect();
        self.expect_ciphertext(&encryption);
        self.create_pool().await?;
        self.on_backup(async |backup| {
            backup.expect_ciphertext(&encryption);
            backup.create_pool().await
        })
        .await?;
        let began = Instant::now();
        self.clients.wanted = true;
        self.clients.resume();
        for (index, step) in self.scenario.steps.iter().enumerate() {
            self.wait_until(Instant::now() + step.after.unwrap_or_default().0).await?;
            self.clients.allow_more();
            match step.side() {
                Side::Pool => self.take_step(index).await?,
                Side::Backup => _ = self.on_backup(async |backup| backup.take_step(index).await).await?,
            }
        }
        self.finish(began).await?;
        self.on_backup(async |backup| backup.finish(began).await).await.map(drop)
    }

    async fn take_step(&mut self, index: usize) -> Flow {
        let step = &self.scenario.steps[index];
        self.step = index;
        self.record.begin_step(index, step);
        let action = step.action().expect("a scenario is validated when it is made");
        if let Action::Replicate(replication) = &action {
            self.survive(async |this| this.unlock_all().await).await?;
            return Box::pin(self.replicate(replication)).await;
        }
        let repeatable = matches!(action, Action::Settle | Action::Repair | Action::Await(_) | Action::Fill { .. });
        while !self.survive(async |this| this.act(&action).await).await? && repeatable {}
        Ok(())
    }

    async fn act(&mut self, action: &Action) -> Flow {
        if needs_clients(action) {
            self.unlock_all().await?;
        }
        match action {
            Action::Fault { disk, fault, region } => self.inject(disk, fault, *region),
            Action::Damage { disk, region, count } => self.damage(disk, *region, *count)?,
            Action::Heal { disk } => self.heal(disk.as_deref()),
            Action::Kill { target, death, moment } => self.kill(target, *death, *moment).await?,
            Action::Outage(outage) => self.arm(outage).await,
            Action::Restart => self.restart(|_| Ok(())).await?,
            Action::Swap { disks } => {
                let answer = self.swap(disks).await?;
                self.expect_answer(answer, false)?;
            }
            Action::Grow { disk, size } => self.restart(|stage| stage.grow(disk, *size)).await?,
            Action::Freeze => self.freeze().await?,
            Action::Thaw => self.thaw().await?,
            Action::Volumes { change, encrypted, refused } => {
                let change = change.clone().map_size(|size| size.bytes(self.capacity_bytes));
                let answer = self.change_volumes(change, *encrypted).await?;
                self.expect_answer(answer, *refused)?;
            }
            Action::Keys { volume, change, refused } => {
                let answer = self.change_keys(volume, *change).await?;
                self.expect_answer(answer, *refused)?;
            }
            Action::Members { change, refused } => {
                let answer = self.change_members(change).await?;
                self.expect_answer(answer, *refused)?;
            }
            Action::Settle => {
                if let Err(error) = self.settle(false).await? {
                    self.record.note(format!("the work did not finish: {error}"));
                }
            }
            Action::Repair => self.repair().await?,
            Action::Fill { volume } => self.clients.fill(volume).await,
            Action::Trim { volume, bytes } => self.clients.trim(volume, bytes.clone()).await,
            Action::Diff { base, target, refused } => {
                let answer = self.diff(base, target).await?;
                self.expect_answer(answer, *refused)?;
            }
            Action::Snapshot { name, care, refused } => {
                let answer = self.care_for(name, *care).await?;
                self.expect_answer(answer, *refused)?;
            }
            Action::Replica { volume, change, refused } => {
                let answer = self.change_replica(volume, *change).await?;
                self.expect_answer(answer, *refused)?;
            }
            Action::Replicate(_) => unreachable!("it takes both directors"),
            Action::Flush => self.clients.flush().await,
            Action::Verify => drop(self.verify().await?),
            Action::Await(goal) => self.reach(goal).await?,
            Action::Wait => {}
        }
        Ok(())
    }

    /// Does the work, unless the process is halted first: then it starts again. Yields whether the work was done.
    pub async fn survive(&mut self, work: impl AsyncFnOnce(&mut Self) -> Flow) -> Flow<bool> {
        let stage = self.stage.clone();
        if let Some(result) = stage.tripped.unless(work(self)).await {
            return result.map(|()| true);
        }
        loop {
            self.suffer_outage().await?;
            if let Some(result) = stage.tripped.unless(self.boot()).await {
                return result.map(|()| false);
            }
        }
    }

    pub async fn wait_until(&mut self, deadline: Instant) -> Flow {
        while Instant::now() < deadline {
            self.survive(async |_| {
                sleep(deadline.saturating_duration_since(Instant::now())).await;
                Ok(())
            })
            .await?;
        }
        Ok(())
    }

    /// Holds the answer to a change against what the step expects.
    pub fn expect_answer(&mut self, answer: Result<(), String>, refused: bool) -> Flow {
        let step = &self.scenario.steps[self.step];
        match answer {
            Ok(()) if refused => broken(Promise::Expectation, format!("`{step}` was accepted")),
            Err(why) if self.scenario.expect.strict && !refused => {
                broken(Promise::Expectation, format!("`{step}` was refused: {why}"))
            }
            Ok(()) => Ok(()),
            Err(why) => {
                self.record.note(format!("refused: {why}"));
                Ok(())
            }
        }
    }

    pub fn cluster(&self) -> Cluster {
        self.scene.cluster.borrow().clone().expect("steps are taken only while the engine runs")
    }

    pub async fn status(&self) -> Flow<Status> {
        let status = self.scene.within(self.scene.patience, "status", self.cluster().status()).await;
        status.or_else(|error| broken(Promise::Progress, format!("status failed: {error}")))
    }
}
