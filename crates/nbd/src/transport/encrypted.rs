//! A socket inside a TLS session.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio_rustls::TlsStream;

use super::Socket;
use crate::tls::explain;

pub struct Encrypted(pub TlsStream<Socket>);

impl Encrypted {
    /// The socket that carries the session.
    pub fn carrier(&self) -> &Socket {
        self.0.get_ref().0
    }

    /// An end without TLS's own goodbye counts as a plain one. NBD's messages have lengths, so a cut still shows.
    pub fn poll_read(&mut self, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(match ready!(Pin::new(&mut self.0).poll_read(cx, buffer)) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            outcome => outcome.map_err(explain),
        })
    }
}

impl Drop for Encrypted {
    /// Says TLS's goodbye if that needs no waiting. Without it, other programs report an error.
    fn drop(&mut self) {
        tokio::task::unconstrained(self.0.shutdown()).now_or_never();
    }
}
