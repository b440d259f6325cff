//! The engine thread's life: open, serve, and stop in an order that loses nothing.

use std::future::pending;
use std::rc::Rc;
use std::sync::mpsc::SyncSender;

use futures_util::future::select_all;
use holdfast_cluster::DiskState;
use holdfast_nbd::{Limits, Server};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::{LocalSet, spawn_local};

use super::admin_server::AdminServer;
use super::exports::PoolExports;
use super::listeners::{Listening, Reserved};
use super::service::Service;
use super::session::Session;
use super::upkeep::Upkeep;
use super::{Addresses, Opening, declared_mounts, migration, open};
use crate::admin::{Call, Greeting, Role};
use crate::failure::{Context, Failure, Result};
use crate::home::Home;
use crate::socket::Bound;
use crate::topology::Topology;

pub struct Plan {
    pub home: Home,
    pub topology: Topology,
    pub admin: Option<Bound>,
    pub opening: Opening,
    pub sessions: UnboundedReceiver<UnboundedReceiver<Call>>,
    pub ready: SyncSender<Addresses>,
}

enum Ending {
    Closed,
    Signalled,
}

pub fn run(mut plan: Plan) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.context("cannot start the engine's runtime")?;
    let ending = LocalSet::new().block_on(&runtime, host(&mut plan));
    runtime.shutdown_background();
    drop(plan.admin);
    if matches!(ending?, Ending::Signalled) && plan.opening.role == Role::Command {
        // The command's own thread may be waiting for input that never comes.
        tracing::error!("interrupted; the pool was closed cleanly, and unfinished work resumes when it is next opened");
        crate::cli::flush_logs();
        std::process::exit(1);
    }
    Ok(())
}

async fn host(plan: &mut Plan) -> Result<Ending> {
    let mut signals = Signals::new(plan.opening.signals).context("cannot handle signals")?;
    let reserved = (plan.opening.role == Role::Server).then(|| Reserved::new(&plan.topology)).transpose()?;
    let service = Rc::new(open::open(&plan.home, &plan.topology, &plan.opening).await?);
    service.write_back.follow().await?;
    if plan.opening.role == Role::Server {
        for disk in service.cluster.status().await?.disks.iter().filter(|disk| disk.state == DiskState::Missing) {
            tracing::warn!("disk `{}` is missing: {}", disk.name, disk.detail);
        }
        if !plan.opening.read_only {
            spawn_local(migration::log_progress(service.cluster.clone()));
        }
        declared_mounts::mount_all(&service, &plan.topology.volumes).await;
    }
    let mut listening = reserved.map(|it| it.listen(&service.cluster)).transpose().map(Option::unwrap_or_default);
    let ending = match &mut listening {
        Ok(listening) => serve(plan, &service, listening, &mut signals).await,
        Err(failure) => Err(failure.clone()),
    };
    service.mounts.unmount_all().await;
    let _ = service.write_back.follow().await;
    let flushed = service.cluster.shutdown().await.context("the last writes may not be durable");
    // Removing the sockets' files can block, so the writes are saved first.
    drop(listening);
    let ending = ending?;
    flushed.map(|()| ending)
}

async fn serve(
    plan: &mut Plan,
    service: &Rc<Service>,
    listening: &mut Listening,
    signals: &mut Signals,
) -> Result<Ending> {
    let greeting = Greeting { role: plan.opening.role, read_only: plan.opening.read_only, pid: std::process::id() };
    let admin = AdminServer::start(plan.admin.as_ref(), greeting, service.clone())?;
    let exports = Rc::new(PoolExports(service.clone()));
    let nbd =
        Server::start_with_tls(exports, std::mem::take(&mut listening.nbd), Limits::default(), listening.tls.take());
    let start_upkeep = || Upkeep::start(&plan.home, &service.cluster, &service.duties, plan.topology.upkeep.clone());
    let upkeep = (plan.opening.role == Role::Server && !plan.opening.read_only).then(start_upkeep).transpose()?;
    let _ = plan.ready.send(listening.addresses.clone());

    let until_closed = async {
        while let Some(calls) = plan.sessions.recv().await {
            spawn_local(Session::new(service.clone()).answer_calls(calls));
        }
        if plan.opening.role == Role::Command {
            admin.outlast_guests().await;
        }
    };
    let ending = tokio::select! {
        () = until_closed => Ok(Ending::Closed),
        () = signals.next() => Ok(Ending::Signalled),
        () = service.write_back.keep_following() => Err(Failure::STOPPED),
    };
    tracing::info!("stopping");
    // A schedule's `after` command may need the volumes.
    if let Some(upkeep) = upkeep {
        upkeep.stop().await;
    }
    nbd.shutdown().await;
    admin.shutdown().await;
    ending
}

struct Signals(Vec<Signal>);

impl Signals {
    fn new(wanted: bool) -> std::io::Result<Self> {
        let hangup = (!is_hangup_ignored()).then(SignalKind::hangup);
        let kinds = [SignalKind::terminate(), SignalKind::interrupt()].into_iter().chain(hangup);
        kinds.filter(|_| wanted).map(signal).collect::<Result<_, _>>().map(Self)
    }

    async fn next(&mut self) {
        if self.0.is_empty() {
            return pending().await;
        }
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}

/// Whether the process runs under `nohup`, which a handler would undo.
fn is_hangup_ignored() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_none_or(|mask| mask & 1 != 0)
}
