//! Lets a client on the actors' own thread have a small request served at once, without a message.
//!
//! That is done only when the outcome is the same: nothing submitted earlier is still on its way to the coordinator,
//! and no actor has to wait. Otherwise nothing happens, and the client submits the request as usual.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use tokio::time::Instant;

use crate::api::{Stats, Traffic};
use crate::protocol::{Env, Gauge, coordinator};

thread_local! {
    /// One for each cluster on this thread that takes requests.
    static OPEN: RefCell<Vec<Rc<OpenCluster>>> = const { RefCell::new(Vec::new()) };
}

struct OpenCluster {
    env: Rc<Env>,
    coordinator: coordinator::Peer,
}

/// Open for as long as it lives.
pub(crate) struct Shortcut(Rc<OpenCluster>);

impl Shortcut {
    pub(super) fn open(env: Rc<Env>, coordinator: coordinator::Peer) -> Self {
        let cluster = Rc::new(OpenCluster { env, coordinator });
        OPEN.with_borrow_mut(|open| open.push(cluster.clone()));
        Self(cluster)
    }

    /// Tries a request on the cluster that has this gauge, and counts it in `traffic` if it was served.
    pub fn take(
        gauge: &Arc<Gauge>,
        bytes: usize,
        traffic: fn(&mut Stats) -> &mut Traffic,
        request: impl FnOnce(&dyn coordinator::Shortcut) -> Option<()>,
    ) -> Option<()> {
        let cluster = OPEN.with_borrow(|open| open.iter().find(|it| Arc::ptr_eq(&it.env.gauge, gauge)).cloned())?;
        let (OpenCluster { env, coordinator }, began) = (&*cluster, Instant::now());
        coordinator.call(|calls| request(calls))?;
        env.requests.update(|count| count + 1);
        traffic(&mut env.stats()).record(Some(bytes as u64), began.elapsed());
        Some(())
    }
}

impl Drop for Shortcut {
    fn drop(&mut self) {
        let _ = OPEN.try_with(|open| open.borrow_mut().retain(|it| !Rc::ptr_eq(it, &self.0)));
    }
}
