//! What a request means: its checks, the call on the export, and the form of its reply.

use std::future::ready;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::budget::Charge;
use super::status::{self, MOST_CHUNK_BYTES, MetaContext, Runs};
use crate::wire::{Header, Request, chunk, command, command_flag};
use crate::{Answer, Errno, Export, MAX_PAYLOAD_BYTES};

/// A longer read is worth sending from the export's own buffers.
const MOST_READ_NOW_BYTES: usize = 16 << 10;

/// What the handshake agreed.
pub struct Session {
    pub export: Box<dyn Export>,
    pub structured: bool,
    pub contexts: Vec<MetaContext>,
}

impl Session {
    pub fn has_block_status(&self) -> bool {
        !self.contexts.is_empty()
    }

    /// Yields the memory that the request will need, or the error that answers it.
    pub fn check(&self, request: &Request) -> Result<usize, Errno> {
        use command_flag::*;
        let length = request.length as usize;
        let (flags, payload_bytes) = match request.command {
            command::READ => (if self.structured { DONT_FRAGMENT } else { 0 }, length),
            command::WRITE => (0, length),
            command::FLUSH | command::TRIM => (0, 0),
            command::WRITE_ZEROES => (NO_HOLE | FAST_ZERO, 0),
            command::BLOCK_STATUS if self.has_block_status() && length > 0 => {
                (ONE_EXTENT, self.contexts.len() * MOST_CHUNK_BYTES)
            }
            _ => return Err(Errno::Invalid),
        };
        let stores = matches!(request.command, command::WRITE | command::WRITE_ZEROES);
        let inside = request.offset.checked_add(request.length.into()).is_some_and(|end| end <= self.export.size());
        if request.has(!(flags | FUA)) {
            Err(Errno::Invalid)
        } else if (stores || request.command == command::TRIM) && self.export.read_only() {
            Err(Errno::Permission)
        } else if !inside && request.command != command::FLUSH {
            Err(if stores { Errno::NoSpace } else { Errno::Invalid })
        } else if payload_bytes > MAX_PAYLOAD_BYTES {
            Err(if self.structured { Errno::Overflow } else { Errno::Invalid })
        } else {
            Ok(payload_bytes)
        }
    }

    /// Appends the reply to a request that has passed its checks, if the export can serve it at once.
    pub fn serve_now(&self, request: &Request, payload: &Bytes, out: &mut Vec<u8>) -> bool {
        let (start, length) = (out.len(), request.length as usize);
        let is_served = match request.command {
            command::READ if (1..=MOST_READ_NOW_BYTES).contains(&length) => {
                out.extend_from_slice(data_header(request, self.structured).as_bytes());
                self.export.read_now(request.offset, length, out)
            }
            command::WRITE if length > 0 && !request.has(command_flag::FUA) => {
                out.extend_from_slice(bare_reply(request, self.structured, 0).as_bytes());
                self.export.write_now(request.offset, payload)
            }
            _ => false,
        };
        if !is_served {
            out.truncate(start);
        }
        is_served
    }

    /// Submits a request that has passed its checks. `payload` is a write's data.
    pub fn submit(&self, request: Request, payload: Bytes, charge: Option<Charge>) -> InFlight {
        let (export, fua) = (&self.export, request.has(command_flag::FUA));
        let (offset, length) = (request.offset, u64::from(request.length));
        let work = match request.command {
            command::FLUSH => Work::Change(export.flush()),
            _ if length == 0 => Work::Change(Box::pin(ready(Ok(())))),
            command::READ => Work::Read(export.read(offset, length as usize)),
            command::WRITE => Work::Change(export.write(offset, payload, fua)),
            command::BLOCK_STATUS => Work::Status(status::query(&**export, &self.contexts, offset, length)),
            _ => Work::Change(export.zero(offset, length, fua)),
        };
        InFlight { request, structured: self.structured, work, charge }
    }

    /// Answers a request that has failed its checks.
    pub fn refuse(&self, request: Request, errno: Errno, charge: Option<Charge>) -> InFlight {
        let work = Work::Change(Box::pin(ready(Err(errno))));
        InFlight { request, structured: self.structured, work, charge }
    }
}

enum Work {
    Read(Answer<Vec<Bytes>>),
    Status(Answer<Vec<Runs>>),
    Change(Answer<()>),
}

/// A submitted request, which resolves to its reply.
pub struct InFlight {
    request: Request,
    structured: bool,
    work: Work,
    charge: Option<Charge>,
}

pub struct Reply {
    pub header: Header,
    pub payload: Vec<Bytes>,
    pub charge: Option<Charge>,
}

impl Future for InFlight {
    type Output = Reply;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Reply> {
        let (request, structured) = (self.request, self.structured);
        let outcome = std::task::ready!(match &mut self.work {
            Work::Read(answer) => answer.as_mut().poll(cx).map(|pieces| data_reply(&request, structured, pieces?)),
            Work::Status(answer) => answer.as_mut().poll(cx).map(|runs| status::reply(&request, &runs?)),
            Work::Change(answer) => answer.as_mut().poll(cx).map_ok(|()| (bare_reply(&request, structured, 0), vec![])),
        });
        let (header, payload) =
            outcome.unwrap_or_else(|errno| (bare_reply(&request, structured, errno as u32), vec![]));
        Poll::Ready(Reply { header, payload, charge: self.charge.take() })
    }
}

/// A reply without a payload. Once structured replies are agreed, reads and block status must use them.
fn bare_reply(request: &Request, structured: bool, error: u32) -> Header {
    if !structured || !matches!(request.command, command::READ | command::BLOCK_STATUS) {
        Header::simple_reply(request.cookie, error)
    } else if error == 0 {
        Header::only_chunk(request.cookie, chunk::NONE, 0)
    } else {
        Header::only_chunk(request.cookie, chunk::ERROR, 6).with(error.to_be_bytes()).with(0u16.to_be_bytes())
    }
}

/// All the data is in hand before the header is made, since a simple reply cannot take back its success.
fn data_reply(request: &Request, structured: bool, pieces: Vec<Bytes>) -> Result<(Header, Vec<Bytes>), Errno> {
    if pieces.iter().map(Bytes::len).sum::<usize>() != request.length as usize {
        return Err(Errno::Io);
    }
    Ok((data_header(request, structured), pieces))
}

fn data_header(request: &Request, structured: bool) -> Header {
    if structured {
        Header::only_chunk(request.cookie, chunk::DATA, 8 + request.length).with(request.offset.to_be_bytes())
    } else {
        Header::simple_reply(request.cookie, 0)
    }
}
