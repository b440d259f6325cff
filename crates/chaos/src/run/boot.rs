//! Starting and ending the engine's process.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use futures_util::FutureExt;
use holdfast_cluster::{Error, Layout, Options, Refusal, Tuning, Volume};
use holdfast_device::sim::{Cut, Fault, FaultKind};
use rand::RngExt;
use tokio::time::sleep;

use super::Promise;
use super::director::{Director, Flow, Stop, broken};
use crate::checker::{Loss, Outcome, Request};
use crate::pattern;
use crate::scenario::{CacheMode, Counter, Outage, Pool, Region};
use crate::stage::{Process, Stage, Tap};

/// A process that stands still while another uses its pool.
pub struct Frozen {
    process: Process,
    cluster: holdfast_cluster::Cluster,
    volume: Option<Volume>,
}

impl Director<'_> {
    fn options(&mut self) -> Options {
        let pool = &self.scenario.pool;
        let defaults =
            Options::new(if self.replicas.is_some() { "backup" } else { "chaos" }, self.layout, self.topology.clone());
        let seen = self.last_seen.clone();
        Options {
            cache_bytes: pool.cache.map_or(256 << 10, |size| size.0),
            write_through: pool.mode == CacheMode::WriteThrough,
            io_timeout: pool.io_timeout(),
            heal_after: pool.heal_after.map_or(defaults.heal_after, |span| span.0),
            discard: pool.discard.unwrap_or(defaults.discard),
            defragment: pool.defragment,
            create: self.capacity_bytes == 0,
            last_seen: *self.last_seen.lock().unwrap_or_else(PoisonError::into_inner),
            on_seen: Some(Arc::new(move |now| {
                *seen.lock().unwrap_or_else(PoisonError::into_inner) = Some(now);
                std::future::ready(()).boxed()
            })),
            seed: Some(self.rng.random()),
            tuning: Tuning {
                min_disk_bytes: Some(Pool::MIN_DISK_BYTES),
                epoch_blocks: pool.epoch_blocks,
                journal_entries: pool.journal_entries,
                map_cache_pages: pool.map_cache_pages,
                map_page_entries: pool.map_page_entries,
                most_columns: pool.most_columns,
                ..Tuning::default()
            },
            ..defaults
        }
    }

    /// Starts a process that cannot find the `hidden` disks.
    pub async fn start(&mut self, read_only: bool, hidden: Vec<String>) -> Flow<Result<(), Error>> {
        let mut tap = Tap::new(&self.stage);
        (tap.hidden, tap.ignores_locks) = (hidden, self.frozen.is_some());
        let (process, started) = Process::spawn(Options { read_only, ..self.options() }, tap, self.stage.ram.clone());
        self.process = Some(process);
        self.record.process_started();
        self.scene.meter.recoveries.set(0);
        self.scene.meter.is_giving_up.set(false);
        match self.scene.within(self.scene.patience, "opening the pool", started).await {
            Ok(Ok(cluster)) => {
                self.scene.cluster.replace(Some(cluster));
                self.follow_geometry();
                Ok(Ok(()))
            }
            Ok(Err(error)) => {
                self.end_processes(None).await?;
                Ok(Err(error))
            }
            Err(_) => broken(Promise::NoPanic, "opening the pool panicked"),
        }
    }

    /// Keeps the bound on requests in step with the disks and the layout. Real files have none, since operations
    /// that the host has cached outrun a sync without limit.
    pub fn follow_geometry(&self) {
        let disks: Vec<String> = self.topology.iter().map(|spec| self.stage.disk_at(&spec.location)).collect();
        let sizes: Vec<u64> = disks.iter().filter_map(|disk| self.stage.size(disk)).collect();
        let width = match self.layout {
            Layout::Linear | Layout::Mirror { .. } => 1,
            layout => disks.len().saturating_sub(layout.redundancy()) as u64,
        };
        let slab_bytes = disks.iter().filter_map(|disk| self.stage.slab_bytes(disk)).max();
        if let Some(slab_bytes) = slab_bytes.filter(|_| self.stage.is_simulated()) {
            self.scene.meter.allow_for(&self.scenario.pool, &sizes, width * slab_bytes);
        }
    }

    /// Opens the pool again, checks all that it holds, and lets the clients go on.
    pub async fn boot(&mut self) -> Flow {
        self.scene.count(Counter::Restarts, 1);
        self.scene.ledger.borrow_mut().opening();
        let mut started = self.start(false, Vec::new()).await?;
        let excused = self.scene.ledger.borrow().excuses_errors();
        if let (Err(error), true) = (&started, excused) {
            self.record.note(format!("the pool does not open, so the passing faults end: {error}"));
            self.heal(None);
            started = self.start(false, Vec::new()).await?;
        }
        if let Err(error) = &started {
            if !self.scene.ledger.borrow().excuses_loss() {
                return broken(Promise::NoLoss, format!("the pool does not open: {error}"));
            }
            self.record.note(format!("the pool is lost: {error}"));
            self.record.pool_lost = true;
            if self.start(true, Vec::new()).await?.is_err() {
                return Err(Stop::Ruined);
            }
            // It may lack volumes only if it says so.
            if self.status().await?.problems.iter().any(|it| it.contains("the list of volumes and snapshots")) {
                return Err(Stop::Ruined);
            }
        }
        // A pool that may lack its log, or has only members that are behind, is refused with a warning that opening it
        // to read can show older versions.
        let is_behind = matches!(started, Err(Error::Refused { reason: Refusal::Stale, .. }));
        let is_warned = is_behind || (started.is_err() && self.scene.ledger.borrow().may_lack_the_log());
        let forgetful = is_warned || self.scene.ledger.borrow().excuses_older_versions();
        if forgetful {
            self.scene.checker.borrow_mut().allow_older_versions();
            self.held.clear();
            self.keys.forget_slots();
            self.replicas.iter_mut().for_each(|replicas| replicas.promised.clear());
            if !self.trails.is_empty() {
                return Err(Stop::Ruined);
            }
        }
        self.verify_after_start().await?;
        if forgetful || started.is_err() {
            return Err(Stop::Ruined);
        }
        self.clients.resume();
        Ok(())
    }

    /// Halts the process now, or after some more disk operations.
    pub async fn arm(&mut self, outage: &Outage) {
        let after_ops = if outage.every_op { self.cut_after } else { outage.after_ops };
        self.armed = Some((self.step, outage.clone()));
        self.stage.fuse.set((after_ops > 0).then_some(after_ops));
        if after_ops == 0 {
            self.stage.trip();
            std::future::pending().await
        }
    }

    /// Ends the halted process as its step asked.
    pub async fn suffer_outage(&mut self) -> Flow {
        let (step, outage) = self.armed.take().unwrap_or_default();
        self.record.struck(step, 1);
        if outage.after_ops > 0 || outage.every_op {
            self.record.note(if outage.cut.is_some() { "the power fails" } else { "the process is killed" });
        }
        self.end_processes(outage.cut).await?;
        for disk in &outage.lose {
            self.inject_for(step, disk, Fault::new(FaultKind::Die), Region::All);
        }
        if let Some(after_ops) = outage.again_after_ops.map(|after_ops| after_ops.max(1)) {
            self.stage.fuse.set(Some(after_ops));
            self.armed = Some((step, Outage { cut: outage.cut, after_ops, ..Outage::default() }));
        }
        Ok(())
    }

    /// Ends every process at once, with no flush.
    pub async fn end_processes(&mut self, cut: Option<Cut>) -> Flow {
        self.stage.halted.set(true);
        self.forget_clients(cut);
        self.look_for_plaintext_in_the_ring();
        self.take_counts().await;
        let frozen = self.frozen.take();
        let clusters = self.scene.cluster.take().into_iter().chain(frozen.iter().map(|frozen| frozen.cluster.clone()));
        // The engine gets a moment to free its memory. It cannot be waited for, as no operation completes any more.
        clusters.for_each(|cluster| drop(cluster.abort()));
        sleep(Duration::from_millis(1)).await;
        let processes = self.process.take().into_iter().chain(frozen.map(|frozen| frozen.process)).collect();
        Ok(self.stage.black_out(processes, cut).await?)
    }

    fn forget_clients(&mut self, cut: Option<Cut>) {
        self.clients.abort();
        let loss = if cut.is_some() { Loss::Power } else { Loss::Process };
        self.scene.check(|checker| checker.crash(loss));
        self.trails.values().for_each(|trail| trail.borrow_mut().crash(loss));
    }

    /// Shuts down, cuts the power to prove that all was durable, does something to the disks and starts again.
    pub async fn restart(&mut self, meanwhile: impl FnOnce(&Stage) -> std::io::Result<()>) -> Flow {
        self.clients.stop().await;
        self.take_counts().await;
        let (scene, shutdown) = (self.scene.clone(), self.cluster().shutdown());
        // An error has been judged, and leaves the writes as unsure as a crash would.
        let _ = scene.request("shutdown", 0, Request::Shutdown, shutdown, &false.into(), |()| Outcome::Done).await;
        self.end_processes(Some(Cut::Drop)).await?;
        meanwhile(&self.stage)?;
        self.boot().await
    }

    /// A disk that moved to a path that the topology does not list would simply be missing, so that is refused.
    pub async fn swap(&mut self, disks: &[String; 2]) -> Flow<Result<(), String>> {
        let is_listed = |disk: &&String| self.topology.iter().any(|spec| self.stage.disk_at(&spec.location) == **disk);
        if let Some(disk) = disks.iter().find(|disk| !is_listed(disk)) {
            return Ok(Err(format!("the topology does not list `{disk}`")));
        }
        let swap = |stage: &Stage| {
            stage.swap(disks);
            Ok(())
        };
        self.restart(swap).await.map(Ok)
    }

    /// Freezes the idle process, and has another open the pool.
    pub async fn freeze(&mut self) -> Flow {
        self.clients.stop().await;
        if self.frozen.is_some() || self.settle(false).await?.is_err() {
            self.clients.resume();
            return Ok(());
        }
        let (cluster, volume) = (self.cluster(), self.clients.any_writable());
        self.take_counts().await;
        self.forget_clients(None);
        self.scene.cluster.take();
        self.frozen = self.process.take().inspect(Process::freeze).map(|process| Frozen { process, cluster, volume });
        self.boot().await
    }

    /// Lets the frozen process run again, and asks it to write.
    pub async fn thaw(&mut self) -> Flow {
        let Some(Frozen { process, cluster, volume: Some(volume) }) = &self.frozen else { return Ok(()) };
        let (scene, writes) = (self.scene.clone(), process.writes());
        process.thaw();
        let write = volume.write(0, pattern::bytes(scene.next_write(), 0, 512), true);
        let answer = scene.within(scene.patience, "a write to the thawed process", write).await;
        // It is bound to fail, but must end.
        let _ = scene.within(scene.patience, "the thawed process's shutdown", cluster.shutdown()).await;
        match answer {
            Err(error) if process.writes() == writes => self.record.note(format!("its write is refused: {error}")),
            _ => return broken(Promise::RightBytes, "the thawed process wrote to a pool that another has opened"),
        }
        self.record.struck(self.step, 1);
        Ok(())
    }
}
