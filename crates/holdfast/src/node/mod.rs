//! A pool opened from a topology, on a thread of its own: the engine's actors, the NBD server and the admin socket.

mod admin_server;
mod bitmap;
mod declared_mounts;
mod exports;
mod inject;
mod key_files;
mod listeners;
mod migration;
mod mounts;
mod note;
mod open;
mod power_cut;
mod run;
mod service;
mod session;
mod transfer;
pub mod upkeep;
mod worker;
mod write_back;

use std::net::SocketAddr;
use std::sync::mpsc::sync_channel;
use std::thread::JoinHandle;

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::admin::{Call, Link, Role};
use crate::failure::{Context, Failure, Result};
use crate::home::Home;
use crate::socket::Bound;
use crate::topology::{Endpoint, Topology};

pub const ENGINE_THREAD: &str = "engine";

/// How to open the pool.
#[derive(Clone)]
pub struct Opening {
    pub role: Role,
    pub read_only: bool,
    /// Create the declared volumes that are absent.
    pub declare: bool,
    pub force: bool,
    pub accept_loss: bool,
    pub prefer: Option<String>,
    pub take_back: Vec<String>,
    /// Stop on SIGTERM, SIGINT and SIGHUP. A library leaves signals to its program.
    pub signals: bool,
}

impl Opening {
    pub fn new(role: Role) -> Self {
        let signals = role != Role::Library;
        let (read_only, force, accept_loss, prefer, take_back) = Default::default();
        Self { role, read_only, declare: true, force, accept_loss, prefer, take_back, signals }
    }
}

/// Where a node serves, with the ports that it was given.
#[derive(Debug, Clone, Default)]
pub struct Addresses {
    pub nbd: Vec<Endpoint>,
    pub tls: Option<Certified>,
    pub http: Option<SocketAddr>,
}

/// What a client needs to know of NBD addresses that require TLS.
#[derive(Debug, Clone)]
pub struct Certified {
    pub folder: std::path::PathBuf,
    pub hosts: Vec<String>,
}

/// Opens a session for calls from this process. The node stops when the last sender of these has gone.
type Sessions = UnboundedSender<UnboundedReceiver<Call>>;

/// Dropping it flushes and closes the pool.
pub struct Node {
    sessions: Option<Sessions>,
    thread: Option<JoinHandle<Result<()>>>,
    pub addresses: Addresses,
}

impl Node {
    pub fn start(home: Home, admin: Option<Bound>, opening: Opening) -> Result<Self> {
        let topology = Topology::load(&home)?;
        let (sessions, requested) = unbounded_channel();
        let (ready, is_ready) = sync_channel(1);
        let plan = run::Plan { home, topology, admin, opening, sessions: requested, ready };
        let thread = std::thread::Builder::new().name(ENGINE_THREAD.to_owned()).spawn(|| run::run(plan));
        let thread = thread.context("cannot start the engine's thread")?;
        let mut node = Self { sessions: Some(sessions), thread: Some(thread), addresses: Addresses::default() };
        match is_ready.recv() {
            Ok(addresses) => node.addresses = addresses,
            Err(_) => return Err(node.close().err().unwrap_or(Failure::STOPPED)),
        }
        Ok(node)
    }

    /// If the node has stopped, so has the link.
    pub fn link(&self) -> Link {
        let (calls, called) = unbounded_channel();
        let _ = self.sessions.as_ref().map(|sessions| sessions.send(called));
        Link::Local(calls)
    }

    /// Serves until a signal stops the node.
    pub fn wait(mut self) -> Result<()> {
        self.join()
    }

    pub fn close(mut self) -> Result<()> {
        self.sessions = None;
        self.join()
    }

    fn join(&mut self) -> Result<()> {
        let Some(thread) = self.thread.take() else { return Ok(()) };
        thread.join().unwrap_or_else(|_| Err(Failure::Other("the engine's thread panicked".to_owned())))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.sessions = None;
        if let Err(error) = self.join() {
            tracing::error!("the pool did not close cleanly: {error}");
        }
    }
}
