//! One life of the engine. Its tasks have a `LocalSet` of their own, so that they can be frozen or dropped together.

use std::cell::Cell;
use std::future::pending;
use std::rc::Rc;

use holdfast_cluster::{Cluster, Error, Options};
use holdfast_device::sim::Ram;
use tokio::sync::oneshot;
use tokio::task::LocalSet;

use super::Tap;
use crate::signal::{Flag, Task};

pub struct Process {
    task: Task,
    frozen: Rc<Flag>,
    thawed: Rc<Flag>,
    writes: Rc<Cell<u64>>,
}

impl Process {
    /// The receiver gets nothing if starting panics. Dropping it gives up on the start.
    pub fn spawn(options: Options, tap: Tap, ram: Rc<Ram>) -> (Self, oneshot::Receiver<Result<Cluster, Error>>) {
        let (mut started, receiver) = oneshot::channel();
        let (frozen, thawed, writes) = (Rc::<Flag>::default(), Rc::<Flag>::default(), tap.writes.clone());
        let flags = (frozen.clone(), thawed.clone());
        let task = Task::spawn(async move {
            let tasks = LocalSet::new();
            tasks.spawn_local(async move {
                let cluster = tokio::select! {
                    biased;
                    () = started.closed() => return,
                    cluster = Cluster::start_with_ring(options, Rc::new(tap), ram) => cluster,
                };
                drop(started.send(cluster));
            });
            flags.0.unless(tasks.run_until(pending::<()>())).await;
            flags.1.raised().await;
            tasks.run_until(pending()).await
        });
        (Self { task, frozen, thawed, writes }, receiver)
    }

    /// Stops running its tasks, as SIGSTOP would. A process can be frozen once.
    pub fn freeze(&self) {
        self.frozen.set(true);
    }

    pub fn thaw(&self) {
        self.thawed.set(true);
    }

    /// How many writes it has sent to the disks.
    pub fn writes(&self) -> u64 {
        self.writes.get()
    }

    pub async fn end(mut self) {
        self.task.end().await;
    }
}
