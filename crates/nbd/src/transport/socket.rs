//! A connected socket of either kind.

use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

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
}

macro_rules! on_either {
    ($socket:expr, $stream:ident => $body:expr) => {
        match $socket {
            Socket::Unix($stream) => $body,
            Socket::Tcp($stream) => $body,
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

    /// Describes the other end for people.
    pub fn peer(&self) -> String {
        let peer = match self {
            Self::Unix(stream) => stream.peer_cred().ok().and_then(|peer| peer.pid()).map(|pid| format!("pid {pid}")),
            Self::Tcp(stream) => stream.peer_addr().ok().map(|address| address.to_string()),
        };
        format!("NBD client ({})", peer.as_deref().unwrap_or("unknown"))
    }

    /// Whether the peer is known to have stopped sending, though what it sent may still be unread.
    pub fn has_finished(&self) -> bool {
        let ready = on_either!(self, stream => stream.ready(Interest::READABLE).now_or_never());
        ready.is_some_and(|ready| ready.map_or(true, |ready| ready.is_read_closed()))
    }

    /// Whether the peer is known to have closed both directions, though what it sent may still be unread.
    pub fn is_hung_up(&self) -> bool {
        let ready = on_either!(self, stream => stream.ready(Interest::WRITABLE).now_or_never());
        ready.is_some_and(|ready| ready.map_or(true, |ready| ready.is_write_closed()))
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
        on_either!(self.get_mut(), stream => Pin::new(stream).poll_read(cx, buffer))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        on_either!(self.get_mut(), stream => Pin::new(stream).poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_either!(self.get_mut(), stream => Pin::new(stream).poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_either!(self.get_mut(), stream => Pin::new(stream).poll_shutdown(cx))
    }
}
