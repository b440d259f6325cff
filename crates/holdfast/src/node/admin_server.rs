//! The host's end of the admin socket.

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{sleep, timeout};
use zeroize::Zeroize;

use super::service::Service;
use super::session::Session;
use crate::admin::{Greeting, Reply, Request, files, frame};
use crate::failure::{Failure, Result};
use crate::socket::Bound;

/// Each holds one request or reply at most, which bounds the memory.
const MAX_GUESTS: usize = 128;
/// How long requests under way may take to finish when the node stops.
const GRACE: Duration = Duration::from_secs(2);

pub struct AdminServer {
    /// Turns true at the stop. Each guest holds a receiver, which is how they are counted.
    stopping: watch::Sender<bool>,
    acceptor: Option<JoinHandle<()>>,
}

impl AdminServer {
    pub fn start(socket: Option<&Bound>, greeting: Greeting, service: Rc<Service>) -> io::Result<Self> {
        let stopping = watch::Sender::new(false);
        let listener = socket.map(Bound::listener).transpose()?;
        let acceptor = listener.map(|listener| spawn_local(accept(listener, greeting, service, stopping.clone())));
        Ok(Self { stopping, acceptor })
    }

    /// Waits until no other process is using the pool through this one, and from that instant greets no more.
    pub async fn outlast_guests(&self) {
        if timeout(Duration::from_secs(5), self.stopping.closed()).await.is_err() {
            tracing::warn!("done, but keeping the pool open for another command that is using it");
        }
        while !self.stopping.is_closed() {
            self.stopping.closed().await;
        }
        self.stop_accepting();
    }

    fn stop_accepting(&self) {
        if let Some(acceptor) = &self.acceptor {
            acceptor.abort();
        }
    }

    pub async fn shutdown(self) {
        self.stop_accepting();
        self.stopping.send_replace(true);
        let _ = timeout(GRACE, self.stopping.closed()).await;
    }
}

async fn accept(listener: UnixListener, greeting: Greeting, service: Rc<Service>, stopping: watch::Sender<bool>) {
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!("cannot accept on the admin socket: {error}");
                sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        let greeting = match stopping.receiver_count() {
            MAX_GUESTS.. => {
                Err(Failure::Other(format!("the cluster is at its limit of {MAX_GUESTS} admin connections")))
            }
            _ => Ok(greeting),
        };
        let (session, stopping) = (Session::new(service.clone()), stopping.subscribe());
        spawn_local(async move {
            if let Err(error) = converse(stream, greeting, session, stopping).await {
                tracing::debug!("an admin connection ended: {error}");
            }
        });
    }
}

async fn converse(
    mut stream: UnixStream,
    greeting: Result<Greeting>,
    mut session: Session,
    mut stopping: watch::Receiver<bool>,
) -> io::Result<()> {
    stream
        .write_all(&[frame::preamble().into_bytes(), frame::encode(&greeting, frame::MAX_REPLY_BYTES)?].concat())
        .await?;
    while greeting.is_ok() {
        let (request, files) = tokio::select! {
            request = read_request(&mut stream) => request?,
            _ = stopping.wait_for(|stopping| *stopping) => break,
        };
        let reply: Result<Reply> = tokio::select! {
            biased;
            reply = session.answer(request, files) => reply,
            // A caller says nothing while it waits, so this is its end.
            _ = stream.read_u8() => break,
        };
        let encoded = frame::encode(&reply, frame::MAX_REPLY_BYTES)
            .or_else(|error| frame::encode(&Err::<Reply, _>(Failure::from(error)), frame::MAX_REPLY_BYTES))?;
        drop(reply);
        stream.write_all(&encoded).await?;
    }
    Ok(())
}

async fn read_request(stream: &mut UnixStream) -> io::Result<(Request, Vec<OwnedFd>)> {
    let mut header = [0; 4];
    let (length, files) = stream.async_io(Interest::READABLE, || files::receive(&*stream, &mut header)).await?;
    stream.read_exact(&mut header[length..]).await?;
    let mut body = vec![0; frame::body_length(header, frame::MAX_REQUEST_BYTES)?];
    stream.read_exact(&mut body).await?;
    let request = frame::decode(&body);
    if matches!(request, Ok(Request::Unlock(..)) | Err(_)) {
        body.zeroize();
    }
    Ok((request?, files))
}
