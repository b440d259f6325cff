//! A thread for work on the files beside the topology. Their disk may hang, and the engine's thread must not.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use tokio::sync::oneshot;

use crate::failure::{Context, Result};

type Job = Box<dyn FnOnce() + Send>;

/// It does its jobs in order, and ends when it has been dropped and has none left.
pub struct Worker {
    jobs: Sender<Job>,
    /// When the job under way began.
    busy_since: Arc<Mutex<Option<Instant>>>,
}

impl Worker {
    pub fn start(name: &str) -> Result<Self> {
        let ((jobs, queue), busy_since) = (crossbeam_channel::unbounded::<Job>(), Arc::<Mutex<_>>::default());
        let shared = busy_since.clone();
        let work = move || {
            for job in queue {
                *shared.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
                job();
                *shared.lock().unwrap_or_else(PoisonError::into_inner) = None;
            }
        };
        std::thread::Builder::new().name(name.to_owned()).spawn(work).context("cannot start a thread")?;
        Ok(Self { jobs, busy_since })
    }

    /// Whether one job has been under way for this long.
    pub fn is_stuck(&self, limit: Duration) -> bool {
        self.busy_since.lock().unwrap_or_else(PoisonError::into_inner).is_some_and(|since| since.elapsed() >= limit)
    }

    /// The job is done whether or not its result is waited for.
    pub fn submit<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> oneshot::Receiver<T> {
        let (done, result) = oneshot::channel();
        let _ = self.jobs.send(Box::new(move || drop(done.send(job()))));
        result
    }
}
