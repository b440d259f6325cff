//! The client: many requests in flight on one connection.

mod driver;
mod handshake;
mod replies;

use std::io;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};

use crate::transport::Socket;
use crate::wire::{Request, command, command_flag};
use crate::{Address, ClientTls, Errno, Extent, MAX_PAYLOAD_BYTES, Uri};
use driver::Submission;
pub use handshake::ExportInfo;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a connection or a request failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ClientError {
    #[error("cannot connect: {message}")]
    Connect { kind: io::ErrorKind, message: String },
    /// The server would not open the export.
    #[error("the server refused: {0}")]
    Refused(String),
    /// This request failed; the connection goes on.
    #[error("{0}")]
    Failed(Errno),
    /// The server hung up or broke the protocol. Every later request fails too.
    #[error("the connection was lost: {0}")]
    Disconnected(String),
}

impl From<io::Error> for ClientError {
    fn from(error: io::Error) -> Self {
        Self::Connect { kind: error.kind(), message: error.to_string() }
    }
}

/// A request that has been submitted. `Send` and `Unpin`.
pub struct Pending<T> {
    answer: oneshot::Receiver<Result<Bytes, ClientError>>,
    decode: fn(Bytes) -> T,
    /// Keeps the connection open.
    _queue: mpsc::UnboundedSender<Submission>,
}

impl<T> Future for Pending<T> {
    type Output = Result<T, ClientError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let closed = |_| ClientError::Disconnected("it is closed".into());
        Pin::new(&mut self.answer).poll(cx).map(|answer| answer.map_err(closed)?.map(self.decode))
    }
}

/// One pipelined connection, driven by a task of the current tokio runtime. `Send` and cheap to clone.
///
/// Requests are sent in the order of the calls, and the caller bounds how many it has outstanding. The connection
/// closes when every clone and every [`Pending`] has been dropped.
#[derive(Debug, Clone)]
pub struct Client {
    queue: mpsc::UnboundedSender<Submission>,
    info: ExportInfo,
    failure: Arc<OnceLock<ClientError>>,
}

impl Client {
    pub async fn connect(uri: &Uri) -> Result<Self, ClientError> {
        in_time(async {
            let mut socket = Socket::connect(&uri.address).await?;
            let flags = handshake::greet(&mut socket).await?;
            Self::open(socket, flags, &uri.export).await
        })
        .await
    }

    /// Connects through TLS, or not at all. A certificate that either side rejects is a [`ClientError::Connect`] of the
    /// kind `InvalidData`.
    pub async fn connect_tls(uri: &Uri, tls: &ClientTls) -> Result<Self, ClientError> {
        in_time(async {
            let mut socket = Socket::connect(&uri.address).await?;
            let flags = handshake::greet(&mut socket).await?;
            let secured =
                async { Self::open(handshake::start_tls(socket, flags, tls).await?, flags, &uri.export).await };
            secured.await.map_err(explain_hangup)
        })
        .await
    }

    async fn open(mut socket: Socket, flags: u16, export: &str) -> Result<Self, ClientError> {
        let agreement = handshake::open(&mut socket, flags, export).await?;
        let (queue, submissions) = mpsc::unbounded_channel();
        let failure = Arc::<OnceLock<_>>::default();
        tokio::spawn(driver::drive(socket, agreement, submissions, failure.clone()));
        Ok(Self { queue, info: agreement.info, failure })
    }

    /// The names of a server's exports.
    pub async fn list(address: &Address) -> Result<Vec<String>, ClientError> {
        in_time(async { handshake::list(&mut Socket::connect(address).await?).await }).await
    }

    pub fn info(&self) -> ExportInfo {
        self.info
    }

    /// Why the connection was lost, if it has been. That is noticed without any request.
    pub fn failure(&self) -> Option<ClientError> {
        self.failure.get().cloned()
    }

    pub fn size(&self) -> u64 {
        self.info.size
    }

    pub fn is_read_only(&self) -> bool {
        self.info.read_only
    }

    pub fn read(&self, offset: u64, length: usize) -> Pending<Bytes> {
        self.submit(request(command::READ, offset, saturate(length)), Vec::new(), |data| data)
    }

    /// `fua` is for servers that offer it: see [`ExportInfo::can_fua`].
    pub fn write(&self, offset: u64, data: Bytes, fua: bool) -> Pending<()> {
        self.write_vectored(offset, vec![data], fua)
    }

    /// Writes the buffers end to end, as one request.
    pub fn write_vectored(&self, offset: u64, buffers: Vec<Bytes>, fua: bool) -> Pending<()> {
        let length = saturate(buffers.iter().map(Bytes::len).sum());
        let flags = if fua { command_flag::FUA } else { 0 };
        self.submit(Request { flags, ..request(command::WRITE, offset, length) }, buffers, drop)
    }

    pub fn flush(&self) -> Pending<()> {
        self.submit(request(command::FLUSH, 0, 0), Vec::new(), drop)
    }

    pub fn trim(&self, offset: u64, length: u32) -> Pending<()> {
        self.submit(request(command::TRIM, offset, length), Vec::new(), drop)
    }

    pub fn write_zeroes(&self, offset: u64, length: u32) -> Pending<()> {
        self.submit(request(command::WRITE_ZEROES, offset, length), Vec::new(), drop)
    }

    /// Describes the range from its start. The server may stop short of its end, or run past it.
    pub fn extents(&self, offset: u64, length: u32) -> Pending<Vec<Extent>> {
        self.submit(request(command::BLOCK_STATUS, offset, length), Vec::new(), replies::decode_extents)
    }

    /// Waits for the answers to the requests submitted so far, then says goodbye and waits for the server's.
    pub async fn disconnect(self) {
        // However the connection ends, it has ended.
        let _ = self.submit(request(command::DISCONNECT, 0, 0), Vec::new(), drop).await;
    }

    fn submit<T>(&self, request: Request, payload: Vec<Bytes>, decode: fn(Bytes) -> T) -> Pending<T> {
        let (reply, answer) = oneshot::channel();
        let submission = Submission { request, payload, reply };
        if matches!(request.command, command::READ | command::WRITE) && request.length as usize > MAX_PAYLOAD_BYTES {
            let _ = submission.reply.send(Err(ClientError::Failed(Errno::Overflow)));
        } else {
            // If the driver has ended, the dropped submission says so.
            let _ = self.queue.send(submission);
        }
        Pending { answer, decode, _queue: self.queue.clone() }
    }
}

fn request(command: u16, offset: u64, length: u32) -> Request {
    Request { command, offset, length, ..Request::default() }
}

fn saturate(length: usize) -> u32 {
    u32::try_from(length).unwrap_or(u32::MAX)
}

/// Some servers send no alert when they reject a certificate.
fn explain_hangup(error: ClientError) -> ClientError {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    match error {
        ClientError::Connect { kind: BrokenPipe | ConnectionReset | UnexpectedEof, .. } => ClientError::Refused(
            "it hung up as TLS began, perhaps for want of a client certificate that it accepts".into(),
        ),
        other => other,
    }
}

async fn in_time<T>(handshake: impl Future<Output = Result<T, ClientError>>) -> Result<T, ClientError> {
    let silent = |_| io::Error::new(io::ErrorKind::TimedOut, "the server does not answer");
    tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(silent)?
}
