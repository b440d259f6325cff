//! The server: one task for each connection, all on one thread.

mod budget;
mod connection;
mod dispatch;
mod handshake;
mod linger;
mod listener;
mod options;
mod starttls;
mod status;
mod strangers;
mod watchdog;

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{Notify, Semaphore};
use tokio::task::{JoinHandle, JoinSet, spawn_local};
use tokio::time::{sleep, timeout};

use crate::transport::Socket;
use crate::{Exports, ServerTls};
use budget::Budget;
pub use listener::Listener;
use options::ClientFlags;
use starttls::Admitted;
use strangers::Strangers;

/// The pause after a failed accept, which is usually a want of file descriptors.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);
/// A list of exports can take megabytes, so few clients get one at a time.
const CONCURRENT_LISTINGS: usize = 2;

/// The bounds on what clients may hold.
#[derive(Debug, Clone)]
pub struct Limits {
    /// Further connections are closed at once.
    pub connections: usize,
    /// Payload held for all connections together, beyond a small allowance for each. Raised to fit one request.
    pub payload_bytes: usize,
    /// The time that a client has to choose an export. One that needs TLS first has as long again for that.
    pub handshake: Duration,
    /// How long a client that neither sends its payload nor reads its replies may keep memory that others wait for.
    pub stall: Duration,
    /// How long a shutdown waits for requests in flight.
    pub shutdown: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 256,
            // One of the largest requests, and room for ordinary ones to pass a client that stalls with it.
            payload_bytes: 48 << 20,
            handshake: Duration::from_secs(30),
            stall: Duration::from_secs(5),
            shutdown: Duration::from_secs(15),
        }
    }
}

/// What the connections have in common.
struct Shared {
    exports: Rc<dyn Exports>,
    limits: Limits,
    budget: Rc<Budget>,
    listings: Semaphore,
    stopping: Cell<bool>,
    stop: Notify,
}

impl Shared {
    async fn until_stopping(&self) {
        if !self.stopping.get() {
            self.stop.notified().await;
        }
    }
}

/// A running server. Dropping it closes every connection at once.
pub struct Server {
    shared: Rc<Shared>,
    task: JoinHandle<()>,
}

impl Server {
    /// Serves on the current tokio `LocalSet` until shut down or dropped.
    pub fn start(exports: Rc<dyn Exports>, listeners: Vec<Listener>, limits: Limits) -> Self {
        Self::start_with_tls(exports, listeners, limits, None)
    }

    /// As [`Self::start`]. With `tls`, a TCP client is told nothing before it has shown a certificate from the
    /// authority. Unix sockets never use TLS.
    pub fn start_with_tls(
        exports: Rc<dyn Exports>,
        listeners: Vec<Listener>,
        limits: Limits,
        tls: Option<ServerTls>,
    ) -> Self {
        let shared = Rc::new(Shared {
            exports,
            budget: Rc::new(Budget::new(limits.payload_bytes)),
            limits,
            listings: Semaphore::new(CONCURRENT_LISTINGS),
            stopping: Cell::new(false),
            stop: Notify::new(),
        });
        Self { task: spawn_local(accept_until_stopping(shared.clone(), listeners, tls.map(Rc::new))), shared }
    }

    /// Stops accepting, answers the requests already begun, refuses the others that have arrived with `ESHUTDOWN`, and
    /// closes every connection. Never hangs.
    pub async fn shutdown(mut self) {
        self.shared.stopping.set(true);
        self.shared.stop.notify_waiters();
        if let Err(error) = (&mut self.task).await {
            tracing::error!("the NBD server failed: {error}");
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept_until_stopping(shared: Rc<Shared>, mut listeners: Vec<Listener>, tls: Option<Rc<ServerTls>>) {
    let mut connections = JoinSet::new();
    let mut strangers = Strangers::new(shared.limits.handshake);
    loop {
        let (socket, flags) = tokio::select! {
            biased;
            () = shared.until_stopping() => break,
            Some(_) = connections.join_next() => continue,
            Admitted { socket, flags } = strangers.next_admitted() => (socket, Some(flags)),
            accepted = listener::accept_any(&mut listeners) => match (accepted, &tls) {
                (Ok(socket @ Socket::Tcp(_)), Some(tls)) => {
                    strangers.add(socket, tls.clone());
                    continue;
                }
                (Ok(socket), _) => (socket, None),
                (Err(error), _) => {
                    tracing::warn!("cannot accept an NBD connection: {error}");
                    sleep(ACCEPT_BACKOFF).await;
                    continue;
                }
            }
        };
        if connections.len() < shared.limits.connections {
            connections.spawn_local(serve(shared.clone(), socket, flags));
        } else {
            tracing::warn!("refused {}: {} are connected already", socket.peer(), connections.len());
        }
    }
    drop((listeners, strangers));
    let all_closed = async { while connections.join_next().await.is_some() {} };
    if timeout(shared.limits.shutdown, all_closed).await.is_err() {
        tracing::warn!("closing {} NBD connections whose requests have not finished", connections.len());
        connections.shutdown().await;
    }
}

async fn serve(shared: Rc<Shared>, mut socket: Socket, flags: Option<ClientFlags>) {
    let peer = socket.peer();
    let negotiation = handshake::negotiate(&shared, &mut socket, flags, &peer);
    let negotiated = tokio::select! {
        biased;
        () = shared.until_stopping() => return,
        negotiated = timeout(shared.limits.handshake, negotiation) => negotiated,
    };
    let outcome = match negotiated {
        Ok(Ok(Some(session))) => connection::transmit(&shared, socket, session).await,
        Ok(other) => other.map(drop),
        Err(_) => Err(std::io::Error::new(std::io::ErrorKind::TimedOut, "it chose no export in time")),
    };
    log_departure(&peer, outcome);
}

fn log_departure(peer: &str, outcome: std::io::Result<()>) {
    use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    match outcome {
        Err(error) if !matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) => {
            tracing::warn!("disconnected {peer}: {error}");
        }
        _ => tracing::debug!("{peer} has left"),
    }
}
