//! The task that owns a client's socket. It sends and receives at once, so neither end can block the other.

use std::future::poll_fn;
use std::io;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};

use super::ClientError;
use super::handshake::Agreement;
use super::replies::Replies;
use crate::transport::{Outbox, Socket};
use crate::wire::{Cookie, Request, command};

/// How long to wait for the server to close after a goodbye.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(5);

pub type ReplySender = oneshot::Sender<Result<Bytes, ClientError>>;

#[derive(Debug)]
pub struct Submission {
    pub request: Request,
    pub payload: Vec<Bytes>,
    pub reply: ReplySender,
}

struct Driver {
    socket: Socket,
    submissions: mpsc::UnboundedReceiver<Submission>,
    outbox: Outbox<()>,
    replies: Replies,
    last_cookie: Cookie,
    /// Dropped when the connection has closed, for whoever asked for that.
    goodbye: Option<ReplySender>,
}

pub async fn drive(
    socket: Socket,
    agreement: Agreement,
    submissions: mpsc::UnboundedReceiver<Submission>,
    failure: Arc<OnceLock<ClientError>>,
) {
    let (outbox, replies) = (Outbox::new(), Replies::new(agreement));
    let mut driver = Driver { socket, submissions, outbox, replies, last_cookie: Cookie(0), goodbye: None };
    match poll_fn(|cx| driver.poll(cx)).await {
        Ok(()) => driver.say_goodbye().await,
        Err(error) => driver.fail(failure.get_or_init(|| ClientError::Disconnected(error.to_string())).clone()).await,
    }
}

impl Driver {
    /// Ready when nobody wants any further reply.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.goodbye.is_none()
            && let Poll::Ready(submission) = self.submissions.poll_recv(cx)
        {
            let Some(Submission { mut request, payload, reply }) = submission else { return Poll::Ready(Ok(())) };
            if request.command == command::DISCONNECT {
                self.goodbye = Some(reply);
            } else {
                self.last_cookie.0 += 1;
                request.cookie = self.last_cookie;
                self.outbox.push(request.header(), payload, ());
                self.replies.expect(request, reply);
            }
        }
        // A server that hangs up may have answered some requests first, so a failure to send is reported last.
        let sent = self.outbox.poll_send(cx, &mut self.socket);
        loop {
            if self.goodbye.is_some() && self.replies.is_idle() {
                return Poll::Ready(Ok(()));
            }
            if self.replies.poll_step(cx, &mut self.socket)?.is_pending() {
                let _ = sent?;
                return Poll::Pending;
            }
        }
    }

    /// The goodbye is a courtesy, so its failures do not matter.
    async fn say_goodbye(mut self) {
        if self.outbox.is_empty() {
            let header = Request { command: command::DISCONNECT, ..Request::default() }.header();
            self.socket.write_all(header.as_bytes()).now_or_never();
        }
        if self.goodbye.is_some() {
            let _ = tokio::time::timeout(GOODBYE_TIMEOUT, self.socket.read_u8()).await;
        }
    }

    /// Closes the socket, then gives the reason to every request, present and future.
    async fn fail(self, error: ClientError) {
        let Self { mut submissions, replies, .. } = { self };
        replies.fail(&error);
        while let Some(submission) = submissions.recv().await {
            let _ = submission.reply.send(Err(error.clone()));
        }
    }
}
