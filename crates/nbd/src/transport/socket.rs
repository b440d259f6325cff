//! A connected socket of any kind.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, Interest, ReadBuf, Ready};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsStream;

use super::encrypted::Encrypted;
use crate::Address;

/// Room for several large messages, so that sender and receiver work at the same time. The kernel may grant less.
const UNIX_SEND_BUFFER_BYTES: usize = 2 << 20;
const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
/// A client probes an idle server at this interval, and gives it up after so many probes without an answer.
const SERVER_PROBE_INTERVAL: Duration = Duration::from_secs(2);
const SERVER_PROBES: u32 = 4;

pub enum Socket {
    Unix(UnixStream),
    Tcp(TcpStream),
    Tls(Box<Encrypted>),
}

/// Runs one expression on a socket of the kernel's, or the other on a TLS session.
macro_rules! on_any {
    ($socket:expr, $stream:ident => $plain:expr, $session:ident => $encrypted:expr) => {
        match $socket {
            Socket::Unix($stream) => $plain,
            Socket::Tcp($stream) => $plain,
            Socket::Tls($session) => $encrypted,
        }
    };
}

impl Socket {
    pub async fn connect(address: &Address) -> io::Result<Self> {
        match address {
            Address::Unix(path) => {
                // Looking up the path can wait for the disk that it lies on.
                let path = path.clone();
                let connected = tokio::task::spawn_blocking(move || connect_unix(&path)).await??;
                Self::unix(UnixStream::from_std(connected.into())?)
            }
            Address::Tcp { host, port } => {
                let socket = Self::tcp(TcpStream::connect((host.as_str(), *port)).await?)?;
                if let Self::Tcp(stream) = &socket {
                    sockopt::set_tcp_keepidle(stream, SERVER_PROBE_INTERVAL)?;
                    sockopt::set_tcp_keepintvl(stream, SERVER_PROBE_INTERVAL)?;
                    sockopt::set_tcp_keepcnt(stream, SERVER_PROBES)?;
                }
                Ok(socket)
            }
        }
    }

    pub fn unix(stream: UnixStream) -> io::Result<Self> {
        sockopt::set_socket_send_buffer_size(&stream, UNIX_SEND_BUFFER_BYTES)?;
        Ok(Self::Unix(stream))
    }

    /// TCP grows its own buffers, further than it lets a program set them.
    pub fn tcp(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        sockopt::set_socket_keepalive(&stream, true)?;
        sockopt::set_tcp_keepidle(&stream, KEEPALIVE_IDLE)?;
        sockopt::set_tcp_keepintvl(&stream, KEEPALIVE_INTERVAL)?;
        Ok(Self::Tcp(stream))
    }

    pub fn tls(stream: TlsStream<Self>) -> Self {
        Self::Tls(Box::new(Encrypted(stream)))
    }

    /// Writes a whole message, and leaves none of it in TLS's buffer.
    pub async fn send(&mut self, message: &[u8]) -> io::Result<()> {
        self.write_all(message).await?;
        self.flush().await
    }

    pub fn peer_ip(&self) -> Option<IpAddr> {
        match self {
            Self::Unix(_) => None,
            Self::Tcp(stream) => stream.peer_addr().ok().map(|address| address.ip()),
            Self::Tls(session) => session.carrier().peer_ip(),
        }
    }

    /// Describes the other end for people.
    pub fn peer(&self) -> String {
        let peer = match self {
            Self::Unix(stream) => stream.peer_cred().ok().and_then(|peer| peer.pid()).map(|pid| format!("pid {pid}")),
            Self::Tcp(stream) => stream.peer_addr().ok().map(|address| address.to_string()),
            Self::Tls(session) => return session.carrier().peer(),
        };
        format!("NBD client ({})", peer.as_deref().unwrap_or("unknown"))
    }

    /// Whether the peer is known to have stopped sending, though what it sent may still be unread.
    pub fn has_finished(&self) -> bool {
        let ready = self.readiness(Interest::READABLE);
        ready.is_some_and(|ready| ready.map_or(true, |ready| ready.is_read_closed()))
    }

    /// Whether the peer is known to have closed both directions, though what it sent may still be unread.
    pub fn is_hung_up(&self) -> bool {
        let ready = self.readiness(Interest::WRITABLE);
        ready.is_some_and(|ready| ready.map_or(true, |ready| ready.is_write_closed()))
    }

    fn readiness(&self, interest: Interest) -> Option<io::Result<Ready>> {
        on_any!(self, stream => stream.ready(interest).now_or_never(), tls => tls.carrier().readiness(interest))
    }
}

/// Fails if the server's backlog is full, and does not wait for it.
fn connect_unix(path: &Path) -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    Ok(socket)
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        on_any!(self.get_mut(), stream => Pin::new(stream).poll_read(cx, buffer), tls => tls.poll_read(cx, buffer))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        on_any!(
            self.get_mut(),
            stream => Pin::new(stream).poll_write(cx, bytes),
            tls => Pin::new(&mut tls.0).poll_write(cx, bytes)
        )
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_any!(
            self.get_mut(),
            stream => Pin::new(stream).poll_write_vectored(cx, slices),
            tls => Pin::new(&mut tls.0).poll_write_vectored(cx, slices)
        )
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_any!(self.get_mut(), _stream => Poll::Ready(Ok(())), tls => Pin::new(&mut tls.0).poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_any!(
            self.get_mut(),
            stream => Pin::new(stream).poll_shutdown(cx),
            tls => Pin::new(&mut tls.0).poll_shutdown(cx)
        )
    }
}
