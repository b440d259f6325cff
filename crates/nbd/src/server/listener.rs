//! Listening sockets of either kind.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, ready};

use tokio::net::{TcpListener, UnixListener};

use crate::transport::Socket;

/// A bound socket. Made with `.into()` from a tokio `UnixListener` or `TcpListener`.
#[derive(Debug)]
pub enum Listener {
    Unix(UnixListener),
    Tcp(TcpListener),
}

impl From<UnixListener> for Listener {
    fn from(listener: UnixListener) -> Self {
        Self::Unix(listener)
    }
}

impl From<TcpListener> for Listener {
    fn from(listener: TcpListener) -> Self {
        Self::Tcp(listener)
    }
}

impl Listener {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<Socket>> {
        Poll::Ready(match self {
            Self::Unix(listener) => Socket::unix(ready!(listener.poll_accept(cx))?.0),
            Self::Tcp(listener) => Socket::tcp(ready!(listener.poll_accept(cx))?.0),
        })
    }
}

/// Each call looks first at another listener, so that a flood on one does not shut out the rest.
pub(super) async fn accept_any(listeners: &mut [Listener]) -> io::Result<Socket> {
    listeners.rotate_left(listeners.len().min(1));
    poll_fn(|cx| {
        listeners.iter().map(|listener| listener.poll_accept(cx)).find(Poll::is_ready).unwrap_or(Poll::Pending)
    })
    .await
}
