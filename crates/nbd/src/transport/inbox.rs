//! Receiving: many small messages to a system call, and large payloads straight into their own memory.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::BufMut;
use tokio::io::AsyncReadExt;

use super::Socket;

const BUFFER_BYTES: usize = 64 << 10;
/// From this size a system call of its own is cheaper than a copy.
const DIRECT_BYTES: usize = 32 << 10;
/// How far to read ahead after a large payload, when another is likely to follow.
const GLIMPSE_BYTES: usize = 512;

/// Bytes received and not yet taken. The end of the stream is an `UnexpectedEof` error.
pub struct Inbox {
    buffer: Vec<u8>,
    taken: usize,
    read_ahead: usize,
    received_bytes: u64,
}

impl Inbox {
    pub fn new() -> Self {
        Self { buffer: Vec::with_capacity(BUFFER_BYTES), taken: 0, read_ahead: BUFFER_BYTES, received_bytes: 0 }
    }

    /// The total so far.
    pub fn received_bytes(&self) -> u64 {
        self.received_bytes
    }

    /// Takes the next `N` bytes, once they have all come.
    pub fn poll_array<const N: usize>(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut Socket,
    ) -> Poll<io::Result<[u8; N]>> {
        loop {
            if let Some(&array) = self.buffer[self.taken..].first_chunk() {
                self.taken += N;
                return Poll::Ready(Ok(array));
            }
            ready!(self.poll_refill(cx, socket))?;
        }
    }

    /// Extends `payload` until it holds `length` bytes. It should have that capacity.
    pub fn poll_payload(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut Socket,
        payload: &mut Vec<u8>,
        length: usize,
    ) -> Poll<io::Result<()>> {
        loop {
            payload.extend_from_slice(self.take(length - payload.len()));
            let missing = length - payload.len();
            if missing == 0 {
                return Poll::Ready(Ok(()));
            } else if length >= DIRECT_BYTES {
                self.received_bytes += ready!(poll_append(cx, socket, payload, missing))?;
                self.read_ahead = GLIMPSE_BYTES;
            } else {
                ready!(self.poll_refill(cx, socket))?;
            }
        }
    }

    /// Throws bytes away, counting `remaining` down to zero.
    pub fn poll_skip(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut Socket,
        remaining: &mut usize,
    ) -> Poll<io::Result<()>> {
        loop {
            *remaining -= self.take(*remaining).len();
            if *remaining == 0 {
                return Poll::Ready(Ok(()));
            }
            ready!(self.poll_refill(cx, socket))?;
        }
    }

    fn take(&mut self, most: usize) -> &[u8] {
        let start = self.taken;
        self.taken = self.buffer.len().min(start + most);
        &self.buffer[start..self.taken]
    }

    /// Only called with less than a header left, so there is always room.
    fn poll_refill(&mut self, cx: &mut Context<'_>, socket: &mut Socket) -> Poll<io::Result<()>> {
        self.buffer.drain(..std::mem::take(&mut self.taken));
        let room = self.read_ahead.min(BUFFER_BYTES - self.buffer.len());
        self.received_bytes += ready!(poll_append(cx, socket, &mut self.buffer, room))?;
        self.read_ahead = BUFFER_BYTES;
        Poll::Ready(Ok(()))
    }
}

/// Reads into spare capacity, which is not zeroed first.
fn poll_append(cx: &mut Context<'_>, socket: &mut Socket, bytes: &mut Vec<u8>, most: usize) -> Poll<io::Result<u64>> {
    let count = ready!(pin!(socket.read_buf(&mut bytes.limit(most))).poll(cx))?;
    let ended = || io::Error::new(io::ErrorKind::UnexpectedEof, "the other end closed the connection");
    Poll::Ready(if count == 0 { Err(ended()) } else { Ok(count as u64) })
}
