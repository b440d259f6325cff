//! Sending: many messages to a system call, and no copy of their payloads.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::AsyncWrite;

use super::Socket;
use crate::wire::Header;

/// The kernel's limit for one vectored write.
const MAX_SLICES: usize = 1024;
/// No more messages are made in place while this much of them is unsent.
const FRONT_BYTES: usize = 32 << 10;

enum Piece {
    Header(Header),
    Payload(Bytes),
}

impl Piece {
    fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Header(header) => header.as_bytes(),
            Self::Payload(bytes) => bytes,
        }
    }
}

/// Messages waiting for the socket. Each carries a token, which is dropped when its last byte has gone.
pub struct Outbox<T> {
    /// Short messages that were made in place. They go before the pieces.
    front: Vec<u8>,
    pieces: VecDeque<Piece>,
    /// How much of the first piece has gone.
    partial: usize,
    /// Each with the value of `sent_bytes` that ends its message.
    tokens: VecDeque<(u64, T)>,
    queued_bytes: u64,
    sent_bytes: u64,
    /// TLS has taken bytes that the kernel has not.
    is_flushing: bool,
}

impl<T> Outbox<T> {
    pub fn new() -> Self {
        Self {
            front: Vec::new(),
            pieces: VecDeque::new(),
            partial: 0,
            tokens: VecDeque::new(),
            queued_bytes: 0,
            sent_bytes: 0,
            is_flushing: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.front.is_empty() && self.pieces.is_empty() && !self.is_flushing
    }

    /// The total so far.
    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes
    }

    /// Has `make` append a short message in place, unless others are waiting for the socket. Passes on whether it did.
    pub fn make_in_place(&mut self, make: impl FnOnce(&mut Vec<u8>) -> bool) -> bool {
        let start = self.front.len();
        let is_made = self.pieces.is_empty() && !self.is_front_full() && make(&mut self.front);
        self.queued_bytes += (self.front.len() - start) as u64;
        is_made
    }

    pub fn is_front_full(&self) -> bool {
        self.front.len() >= FRONT_BYTES
    }

    pub fn push(&mut self, header: Header, payload: Vec<Bytes>, token: T) {
        let payload = payload.into_iter().filter(|bytes| !bytes.is_empty()).map(Piece::Payload);
        for piece in std::iter::once(Piece::Header(header)).chain(payload) {
            self.queued_bytes += piece.as_bytes().len() as u64;
            self.pieces.push_back(piece);
        }
        self.tokens.push_back((self.queued_bytes, token));
    }

    /// Ready when everything has gone.
    pub fn poll_send(&mut self, cx: &mut Context<'_>, socket: &mut Socket) -> Poll<io::Result<()>> {
        while !self.front.is_empty() {
            let count = some_bytes(ready!(Pin::new(&mut *socket).poll_write(cx, &self.front))?)?;
            self.front.drain(..count);
            self.sent_bytes += count as u64;
        }
        while let Some(first) = self.pieces.front() {
            let rest = self.pieces.iter().skip(1).take(MAX_SLICES - 1).map(Piece::as_bytes);
            let slices: Vec<_> =
                std::iter::once(&first.as_bytes()[self.partial..]).chain(rest).map(IoSlice::new).collect();
            let count = some_bytes(ready!(Pin::new(&mut *socket).poll_write_vectored(cx, &slices))?)?;
            self.advance(count);
        }
        let flushed = Pin::new(socket).poll_flush(cx);
        self.is_flushing = flushed.is_pending();
        flushed
    }

    fn advance(&mut self, count: usize) {
        self.sent_bytes += count as u64;
        self.partial += count;
        while let Some(piece) = self.pieces.pop_front_if(|piece| piece.as_bytes().len() <= self.partial) {
            self.partial -= piece.as_bytes().len();
        }
        while self.tokens.pop_front_if(|(end, _)| *end <= self.sent_bytes).is_some() {}
    }
}

fn some_bytes(count: usize) -> io::Result<usize> {
    if count == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(count) }
}
