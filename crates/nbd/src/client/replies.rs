//! Matches a server's replies to the requests, trusting nothing in them.
//!
//! Memory is only ever allocated up to the length that a request asked for, or a small fixed limit. A read succeeds
//! only if its chunks cover it exactly.

use std::collections::BTreeMap;
use std::io;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};

use super::ClientError;
use super::driver::ReplySender;
use super::handshake::Agreement;
use crate::transport::{Inbox, Socket};
use crate::wire::{self, Cookie, Request, chunk, command, violation};
use crate::{Errno, Extent};

/// The longest chunk that is not data: the protocol's most extents, and their context.
const MAX_DETAIL_BYTES: usize = 4 + (8 << 20);
/// A read may come in a chunk for each sector, and no more.
const MAX_PIECES: usize = 1 + crate::MAX_PAYLOAD_BYTES / 512;

/// A request, and what has come for it so far.
struct Awaited {
    request: Request,
    reply: ReplySender,
    /// Each with its offset in the export.
    pieces: Vec<(u64, Vec<u8>)>,
    claimed_bytes: usize,
    extents: Option<Bytes>,
    error: Option<Errno>,
}

impl Awaited {
    /// Accounts for a piece of a read before any memory is given to it.
    fn claim(&mut self, length: usize) -> io::Result<()> {
        self.claimed_bytes += length;
        let fits = self.claimed_bytes <= self.request.length as usize && self.pieces.len() < MAX_PIECES;
        ensure(self.request.command == command::READ && fits, "the server sent more data than was asked for")
    }

    fn outcome(&mut self) -> io::Result<Result<Bytes, ClientError>> {
        Ok(match (self.error, self.request.command) {
            (Some(errno), _) => Err(ClientError::Failed(errno)),
            (None, command::READ) => Ok(self.join_pieces()?.into()),
            (None, command::BLOCK_STATUS) => Ok(self.extents.take().ok_or_else(|| violation("no extents came"))?),
            (None, _) => Ok(Bytes::new()),
        })
    }

    fn join_pieces(&mut self) -> io::Result<Vec<u8>> {
        self.pieces.sort_by_key(|(offset, _)| *offset);
        let mut data = Vec::new();
        for (offset, piece) in self.pieces.drain(..) {
            ensure(offset.checked_sub(self.request.offset) == Some(data.len() as u64), "a read's chunks do not fit")?;
            if data.is_empty() {
                data = piece;
                data.reserve_exact(self.claimed_bytes - data.len());
            } else {
                data.extend_from_slice(&piece);
            }
        }
        ensure(data.len() == self.request.length as usize, "the server sent less data than was asked for")?;
        Ok(data)
    }
}

#[derive(Clone, Copy)]
struct Chunk {
    cookie: Cookie,
    kind: u16,
    last: bool,
    length: usize,
}

/// What the stream holds next.
enum Next {
    Magic,
    SimpleHeader,
    ChunkHeader,
    DataOffset(Chunk),
    /// A read's data, for this offset. A simple reply's counts as a last chunk.
    Data(Chunk, u64, Vec<u8>),
    /// The payload of any other chunk.
    Detail(Chunk, Vec<u8>),
}

pub struct Replies {
    agreement: Agreement,
    inbox: Inbox,
    next: Next,
    awaited: BTreeMap<Cookie, Awaited>,
}

impl Replies {
    pub fn new(agreement: Agreement) -> Self {
        Self { agreement, inbox: Inbox::new(), next: Next::Magic, awaited: BTreeMap::new() }
    }

    pub fn expect(&mut self, request: Request, reply: ReplySender) {
        let awaited = Awaited { request, reply, pieces: Vec::new(), claimed_bytes: 0, extents: None, error: None };
        self.awaited.insert(request.cookie, awaited);
    }

    pub fn is_idle(&self) -> bool {
        self.awaited.is_empty()
    }

    pub fn fail(self, error: &ClientError) {
        for awaited in self.awaited.into_values() {
            let _ = awaited.reply.send(Err(error.clone()));
        }
    }

    /// Takes one more part of a reply from the socket.
    pub fn poll_step(&mut self, cx: &mut Context<'_>, socket: &mut Socket) -> Poll<io::Result<()>> {
        self.next = match &mut self.next {
            Next::Magic => match u32::from_be_bytes(ready!(self.inbox.poll_array(cx, socket))?) {
                wire::SIMPLE_REPLY_MAGIC => Next::SimpleHeader,
                wire::CHUNK_MAGIC if self.agreement.structured => Next::ChunkHeader,
                _ => return Poll::Ready(Err(violation("a reply has the wrong magic number"))),
            },
            Next::SimpleHeader => {
                let header = ready!(self.inbox.poll_array(cx, socket))?;
                self.after_simple_header(&header)?
            }
            Next::ChunkHeader => {
                let header = ready!(self.inbox.poll_array(cx, socket))?;
                self.after_chunk_header(&header)?
            }
            &mut Next::DataOffset(chunk) => {
                let offset = u64::from_be_bytes(ready!(self.inbox.poll_array(cx, socket))?);
                self.begin_data(chunk, offset)?
            }
            &mut Next::Data(chunk, offset, ref mut data) => {
                ready!(self.inbox.poll_payload(cx, socket, data, chunk.length))?;
                let piece = (offset, std::mem::take(data));
                self.find(chunk.cookie)?.pieces.push(piece);
                self.end_chunk(chunk)?
            }
            &mut Next::Detail(chunk, ref mut detail) => {
                ready!(self.inbox.poll_payload(cx, socket, detail, chunk.length))?;
                let detail = std::mem::take(detail).into();
                self.note_detail(chunk, detail)?;
                self.end_chunk(chunk)?
            }
        };
        Poll::Ready(Ok(()))
    }

    fn after_simple_header(&mut self, header: &[u8; 12]) -> io::Result<Next> {
        let mut header = &header[..];
        let (error, cookie) = (header.get_u32(), Cookie(header.get_u64()));
        let awaited = self.find(cookie)?;
        let request = awaited.request;
        let chunk = Chunk { cookie, kind: chunk::DATA, last: true, length: request.length as usize };
        if error != 0 {
            awaited.error = Some(Errno::from_wire(error));
        } else if request.command == command::READ {
            return self.begin_data(chunk, request.offset);
        }
        self.end_chunk(chunk)
    }

    fn after_chunk_header(&mut self, header: &[u8; 16]) -> io::Result<Next> {
        let mut header = &header[..];
        let (last, kind) = (header.get_u16() & chunk::DONE != 0, header.get_u16());
        let chunk = Chunk { last, kind, cookie: Cookie(header.get_u64()), length: header.get_u32() as usize };
        self.find(chunk.cookie)?;
        match kind {
            chunk::DATA if chunk.length > 8 => Ok(Next::DataOffset(Chunk { length: chunk.length - 8, ..chunk })),
            _ if chunk.length <= MAX_DETAIL_BYTES => Ok(Next::Detail(chunk, Vec::with_capacity(chunk.length))),
            _ => Err(violation("a reply's chunk is too long")),
        }
    }

    fn begin_data(&mut self, chunk: Chunk, offset: u64) -> io::Result<Next> {
        self.find(chunk.cookie)?.claim(chunk.length)?;
        Ok(Next::Data(chunk, offset, Vec::with_capacity(chunk.length)))
    }

    fn note_detail(&mut self, chunk: Chunk, mut detail: Bytes) -> io::Result<()> {
        let context = self.agreement.allocation_context;
        let awaited = self.find(chunk.cookie)?;
        match chunk.kind {
            chunk::NONE if chunk.last && detail.is_empty() => {}
            chunk::HOLE if detail.len() == 12 => {
                let (offset, length) = (detail.get_u64(), detail.get_u32() as usize);
                awaited.claim(length)?;
                awaited.pieces.push((offset, vec![0; length]));
            }
            chunk::BLOCK_STATUS if detail.len() >= 12 && detail.len() % 8 == 4 => {
                let asked = awaited.request.command == command::BLOCK_STATUS && context == Some(detail.get_u32());
                ensure(asked, "the server sent extents that were not asked for")?;
                awaited.extents = Some(detail);
            }
            kind if kind & chunk::ERROR_BIT != 0 && detail.len() >= 6 => {
                awaited.error.get_or_insert(Errno::from_wire(detail.get_u32()));
            }
            _ => return Err(violation("a reply's chunk is malformed")),
        }
        Ok(())
    }

    fn end_chunk(&mut self, chunk: Chunk) -> io::Result<Next> {
        if chunk.last {
            let outcome = self.find(chunk.cookie)?.outcome()?;
            if let Some(awaited) = self.awaited.remove(&chunk.cookie) {
                // The caller may have lost interest.
                let _ = awaited.reply.send(outcome);
            }
        }
        Ok(Next::Magic)
    }

    fn find(&mut self, cookie: Cookie) -> io::Result<&mut Awaited> {
        self.awaited.get_mut(&cookie).ok_or_else(|| violation("a reply matches no request"))
    }
}

pub fn decode_extents(descriptors: Bytes) -> Vec<Extent> {
    let decode = |mut descriptor: &[u8]| Extent {
        length: descriptor.get_u32().into(),
        hole: descriptor.get_u32() & wire::HOLE_OF_ZEROS == wire::HOLE_OF_ZEROS,
    };
    descriptors.chunks_exact(8).map(decode).collect()
}

fn ensure(condition: bool, otherwise: &'static str) -> io::Result<()> {
    if condition { Ok(()) } else { Err(violation(otherwise)) }
}
