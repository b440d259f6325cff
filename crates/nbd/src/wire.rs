//! The protocol's numbers and fixed-size headers. Every integer is big-endian.

use bytes::{Buf, BufMut};

pub const GREETING_MAGIC: u64 = u64::from_be_bytes(*b"NBDMAGIC");
pub const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
pub const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
pub const REQUEST_MAGIC: u32 = 0x2560_9513;
pub const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
pub const CHUNK_MAGIC: u32 = 0x668e_33ef;

/// The longest name or message.
pub const MAX_STRING_BYTES: usize = 4096;
pub const ALLOCATION_CONTEXT: &[u8] = b"base:allocation";
/// Begins the metadata context of a dirty bitmap, whose name follows.
pub const BITMAP_CONTEXT: &[u8] = b"qemu:dirty-bitmap:";
/// The state of an extent that is unallocated and reads as zeros.
pub const HOLE_OF_ZEROS: u32 = 0b11;

pub mod handshake_flag {
    pub const FIXED_NEWSTYLE: u16 = 1;
    pub const NO_ZEROES: u16 = 2;
}

pub mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const STARTTLS: u32 = 5;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_META_CONTEXT: u32 = 9;
    pub const SET_META_CONTEXT: u32 = 10;
}

pub mod option_reply {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const META_CONTEXT: u32 = 4;
    /// Set in every error.
    pub const ERROR: u32 = 1 << 31;
    pub const UNSUPPORTED: u32 = ERROR | 1;
    pub const POLICY: u32 = ERROR | 2;
    pub const INVALID: u32 = ERROR | 3;
    pub const TLS_REQUIRED: u32 = ERROR | 5;
    pub const UNKNOWN_EXPORT: u32 = ERROR | 6;
    pub const TOO_BIG: u32 = ERROR | 9;
}

pub mod info {
    pub const EXPORT: u16 = 0;
    pub const BLOCK_SIZE: u16 = 3;
}

pub mod export_flag {
    pub const HAS_FLAGS: u16 = 1;
    pub const READ_ONLY: u16 = 1 << 1;
    pub const FLUSH: u16 = 1 << 2;
    pub const FUA: u16 = 1 << 3;
    pub const TRIM: u16 = 1 << 5;
    pub const WRITE_ZEROES: u16 = 1 << 6;
    pub const DONT_FRAGMENT: u16 = 1 << 7;
    pub const MULTI_CONN: u16 = 1 << 8;
    pub const FAST_ZERO: u16 = 1 << 11;
}

pub mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISCONNECT: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const WRITE_ZEROES: u16 = 6;
    pub const BLOCK_STATUS: u16 = 7;
}

pub mod command_flag {
    pub const FUA: u16 = 1;
    pub const NO_HOLE: u16 = 1 << 1;
    pub const DONT_FRAGMENT: u16 = 1 << 2;
    pub const ONE_EXTENT: u16 = 1 << 3;
    pub const FAST_ZERO: u16 = 1 << 4;
}

/// The kinds of chunk in a structured reply.
pub mod chunk {
    pub const NONE: u16 = 0;
    pub const DATA: u16 = 1;
    pub const HOLE: u16 = 2;
    pub const BLOCK_STATUS: u16 = 5;
    /// Set in every error.
    pub const ERROR_BIT: u16 = 1 << 15;
    pub const ERROR: u16 = ERROR_BIT | 1;
    /// The flag on a reply's last chunk.
    pub const DONE: u16 = 1;
}

/// Pairs a reply with its request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Cookie(pub u64);

/// A request's header, as sent. Nothing in it has been checked but the magic number.
#[derive(Debug, Clone, Copy, Default)]
pub struct Request {
    pub flags: u16,
    pub command: u16,
    pub cookie: Cookie,
    pub offset: u64,
    pub length: u32,
}

impl Request {
    pub const BYTES: usize = 28;

    pub fn decode(bytes: &[u8; Self::BYTES]) -> Option<Self> {
        let mut bytes = &bytes[..];
        (bytes.get_u32() == REQUEST_MAGIC).then(|| Self {
            flags: bytes.get_u16(),
            command: bytes.get_u16(),
            cookie: Cookie(bytes.get_u64()),
            offset: bytes.get_u64(),
            length: bytes.get_u32(),
        })
    }

    pub fn header(&self) -> Header {
        Header::default()
            .with(REQUEST_MAGIC.to_be_bytes())
            .with(self.flags.to_be_bytes())
            .with(self.command.to_be_bytes())
            .with(self.cookie.0.to_be_bytes())
            .with(self.offset.to_be_bytes())
            .with(self.length.to_be_bytes())
    }

    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }
}

/// An encoded header, held without an allocation.
#[derive(Debug, Clone, Copy, Default)]
pub struct Header {
    bytes: [u8; 28],
    length: u8,
}

impl Header {
    pub fn simple_reply(cookie: Cookie, error: u32) -> Self {
        Self::default().with(SIMPLE_REPLY_MAGIC.to_be_bytes()).with(error.to_be_bytes()).with(cookie.0.to_be_bytes())
    }

    /// Begins a structured reply of one chunk, whose payload is `length` bytes.
    pub fn only_chunk(cookie: Cookie, kind: u16, length: u32) -> Self {
        Self::chunk(cookie, chunk::DONE, kind, length)
    }

    pub fn chunk(cookie: Cookie, flags: u16, kind: u16, length: u32) -> Self {
        Self::default()
            .with(CHUNK_MAGIC.to_be_bytes())
            .with(flags.to_be_bytes())
            .with(kind.to_be_bytes())
            .with(cookie.0.to_be_bytes())
            .with(length.to_be_bytes())
    }

    pub fn with<const N: usize>(mut self, field: [u8; N]) -> Self {
        self.bytes[usize::from(self.length)..][..N].copy_from_slice(&field);
        self.length += N as u8;
        self
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.length)]
    }
}

/// Takes a string that is preceded by its length.
pub fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = bytes.try_get_u32().ok()? as usize;
    bytes.split_off(..length).filter(|_| length <= MAX_STRING_BYTES)
}

/// Appends a string, preceded by its length.
pub fn put_string(bytes: &mut Vec<u8>, string: &[u8]) {
    bytes.put_u32(string.len() as u32);
    bytes.put_slice(string);
}

/// The error for a peer that breaks the protocol.
pub fn violation(what: &'static str) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, what)
}
