//! The messages of negotiation, which are the same before TLS and inside it.

use std::io;

use bytes::BufMut;
use tokio::io::AsyncReadExt;

use crate::transport::Socket;
use crate::wire::{self, handshake_flag, violation};

/// No longer option is kept in memory.
pub const MAX_OPTION_BYTES: u32 = 16 << 10;

/// A client's answer to the greeting.
#[derive(Clone, Copy)]
pub struct ClientFlags {
    pub fixed_newstyle: bool,
    pub no_zeroes: bool,
}

pub async fn greet(socket: &mut Socket) -> io::Result<ClientFlags> {
    let offered = handshake_flag::FIXED_NEWSTYLE | handshake_flag::NO_ZEROES;
    let mut greeting = Vec::new();
    greeting.put_u64(wire::GREETING_MAGIC);
    greeting.put_u64(wire::OPTION_MAGIC);
    greeting.put_u16(offered);
    socket.send(&greeting).await?;

    let flags = socket.read_u32().await?;
    if flags & !u32::from(offered) != 0 {
        return Err(violation("it set handshake flags that were not offered"));
    }
    let has = |flag: u16| flags & u32::from(flag) != 0;
    Ok(ClientFlags { fixed_newstyle: has(handshake_flag::FIXED_NEWSTYLE), no_zeroes: has(handshake_flag::NO_ZEROES) })
}

/// Yields the next option's number and the length of its data.
pub async fn read_header(socket: &mut Socket) -> io::Result<(u32, u32)> {
    if socket.read_u64().await? != wire::OPTION_MAGIC {
        return Err(violation("an option has the wrong magic number"));
    }
    Ok((socket.read_u32().await?, socket.read_u32().await?))
}

/// Throws away so many bytes, or all that come before the end.
pub async fn skip(socket: &mut Socket, length: u32) -> io::Result<()> {
    tokio::io::copy(&mut socket.take(length.into()), &mut tokio::io::sink()).await.map(drop)
}

pub async fn reply(socket: &mut Socket, option: u32, kind: u32, data: &[u8]) -> io::Result<()> {
    let mut message = Vec::new();
    message.put_u64(wire::OPTION_REPLY_MAGIC);
    message.put_u32(option);
    message.put_u32(kind);
    wire::put_string(&mut message, data);
    socket.send(&message).await
}
