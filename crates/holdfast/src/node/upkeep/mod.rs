//! What `up` does by itself: alerts, scrubs, and the snapshots and replication of schedules.
//!
//! It is a client of the engine on a thread of its own, so nothing that it waits for holds up a request. It follows
//! edits to its tables in the topology.

mod alerts;
mod clock;
mod command;
mod conditions;
mod duties;
mod hooks;
mod memory;
mod replicas;
mod scrubs;
mod snapshots;
mod tracker;

use std::cell::RefCell;
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;
use std::time::Duration;

pub use alerts::{tell_of_refusal, test_alert};
pub use duties::Duties;
use duties::Duty;
use holdfast_cluster::Cluster;
use memory::Memory;
use tokio::sync::{oneshot, watch};
use tokio::task::{JoinHandle, LocalSet, spawn_blocking, spawn_local};

use crate::failure::{Context as _, Result};
use crate::home::Home;
use crate::topology::Topology;
use crate::topology::upkeep::{Schedule, Settings};

const TOPOLOGY_CHECKED_EVERY: Duration = Duration::from_secs(1);
/// How long a stop waits for the schedules. What is cut short then is made up at the next start.
const STOP_PATIENCE: Duration = Duration::from_secs(30);

pub struct Upkeep {
    /// Dropping it asks the thread to end.
    running: oneshot::Sender<()>,
    ended: oneshot::Receiver<()>,
}

/// What the tasks share.
struct Context {
    home: Home,
    cluster: Cluster,
    duties: Duties,
    memory: Memory,
    settings: RefCell<Settings>,
}

impl Upkeep {
    pub fn start(home: &Home, cluster: &Cluster, duties: &Duties, settings: Settings) -> Result<Self> {
        let ((running, stop), (ending, ended)) = (oneshot::channel(), oneshot::channel());
        let (home, cluster, duties) = (home.clone(), cluster.clone(), duties.clone());
        let (runtime, worker) = (runtime()?, super::worker::Worker::start("upkeep note")?);
        let work = move || {
            let memory = Memory::load(&home, worker);
            let context = Rc::new(Context { home, cluster, duties, memory, settings: RefCell::new(settings) });
            LocalSet::new().block_on(&runtime, run(context, stop));
            runtime.shutdown_background();
            drop(ending);
        };
        std::thread::Builder::new().name("upkeep".to_owned()).spawn(work).context("cannot start a thread")?;
        Ok(Self { running, ended })
    }

    pub async fn stop(self) {
        drop(self.running);
        if tokio::time::timeout(STOP_PATIENCE, self.ended).await.is_err() {
            tracing::warn!("a schedule is still at work, and is cut short; its `after` runs at the next start");
        }
    }
}

fn runtime() -> Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().context("cannot start a runtime")
}

async fn run(context: Rc<Context>, mut stop: oneshot::Receiver<()>) {
    let (changed, mut changes) = watch::channel(());
    spawn_local(follow_topology(context.clone(), changed));
    spawn_local(alerts::run(context.clone()));
    spawn_local(scrubs::run(context.clone()));
    let former = context.clone();
    spawn_local(async move { hooks::settle_former(&former).await });
    let mut tasks: Vec<Task> = Vec::new();
    loop {
        let wanted = context.settings.borrow().schedules.clone();
        end(tasks.extract_if(.., |task| !wanted.contains(&task.schedule)).collect()).await;
        for schedule in wanted {
            if tasks.iter().all(|task| task.schedule != schedule) {
                let (running, stop) = watch::channel(());
                let handle = spawn_local(snapshots::run(context.clone(), schedule.clone(), stop));
                tasks.push(Task { schedule, running, handle });
            }
        }
        tokio::select! {
            _ = &mut stop => return end(tasks).await,
            _ = changes.changed() => {}
        }
    }
}

struct Task {
    schedule: Schedule,
    /// Dropping it asks the task to end.
    running: watch::Sender<()>,
    handle: JoinHandle<()>,
}

async fn end(tasks: Vec<Task>) {
    let (running, handles): (Vec<_>, Vec<_>) = tasks.into_iter().map(|task| (task.running, task.handle)).unzip();
    drop(running);
    futures_util::future::join_all(handles).await;
}

/// A file is read once it has stood still for a moment, since an editor may be half-way through writing it.
async fn follow_topology(context: Rc<Context>, changed: watch::Sender<()>) {
    let (mut seen, mut read) = (None, None);
    loop {
        tokio::time::sleep(TOPOLOGY_CHECKED_EVERY).await;
        let (file, home) = (context.home.file.clone(), context.home.clone());
        let found = spawn_blocking(move || file.metadata()).await.ok().and_then(Result::ok);
        let version = found.map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()));
        if std::mem::replace(&mut seen, version) != version || std::mem::replace(&mut read, version) == version {
            continue;
        }
        let Ok(loaded) = spawn_blocking(move || Topology::load(&home)).await else { continue };
        context.duties.report(&Duty::Topology, loaded.as_ref().map(drop).map_err(ToString::to_string));
        if let Some(topology) = loaded.ok().filter(|topology| topology.upkeep != *context.settings.borrow()) {
            tracing::info!("following the new alerts and schedules in {}", context.home.shown);
            context.settings.replace(topology.upkeep);
            changed.send_replace(());
        }
    }
}
