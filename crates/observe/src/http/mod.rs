//! The HTTP listener. It has a thread of its own, which sleeps in `accept` until somebody connects.

mod routes;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use holdfast_cluster::Cluster;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::{LocalSet, spawn_local};

use self::routes::{Site, Source};
use crate::sample::Sample;

/// Further clients wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 32;
const MAX_HEADER_BYTES: usize = 32 << 10;
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection carries one request, so this also bounds a client that never reads its answer.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(20);

/// Serves the status page and `/metrics` until it is dropped.
pub struct Server {
    address: SocketAddr,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Server {
    /// Listens on `address`, which must be loopback unless `allow_remote` is set.
    pub fn start(address: SocketAddr, allow_remote: bool, cluster: Cluster) -> io::Result<Self> {
        Self::with_source(address, allow_remote, Box::new(move || Box::pin(Sample::take(cluster.clone()))))
    }

    /// The address in use, with the port that the system chose if it was given as zero.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    fn with_source(address: SocketAddr, allow_remote: bool, source: Source) -> io::Result<Self> {
        let loopback = check_address(address, allow_remote)?;
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let (stop, stopped) = oneshot::channel();
        let (ready, is_ready) = std::sync::mpsc::channel();
        // The runtime is made on the new thread: the caller may be inside another, where this one could not be dropped.
        let serve = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            LocalSet::new().block_on(&runtime, async {
                spawn_local(accept(TcpListener::from_std(listener)?, Rc::new(Site::new(source, loopback))));
                let _ = ready.send(());
                let _ = stopped.await;
                io::Result::Ok(())
            })
        };
        let thread = std::thread::Builder::new().name("http".into()).spawn(move || {
            if let Err(error) = serve() {
                tracing::error!("the status page cannot start: {error}");
            }
        })?;
        is_ready.recv().map_err(|_| io::Error::other("the status page's thread did not start"))?;
        Ok(Self { address, running: Some((stop, thread)) })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// Tells whether an address that may be used is loopback.
fn check_address(address: SocketAddr, allow_remote: bool) -> io::Result<bool> {
    let loopback = address.ip().to_canonical().is_loopback();
    if loopback || allow_remote {
        return Ok(loopback);
    }
    let message = format!("{address} is not a loopback address; set `allow_remote = true` under [http] to use it");
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

async fn accept(listener: TcpListener, site: Rc<Site>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                let site = site.clone();
                spawn_local(async move {
                    let _ = tokio::time::timeout(CONNECTION_TIMEOUT, converse(stream, &site)).await;
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!("the status page cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn converse(stream: TcpStream, site: &Site) {
    let service = service_fn(|request: hyper::Request<_>| async move {
        Ok::<_, Infallible>(site.answer(&request.into_parts().0).await)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    if let Err(error) = connection.await {
        tracing::debug!("an HTTP connection failed: {error}");
    }
}
