//! The client's side of newstyle negotiation.

use std::io;

use bytes::{Buf, BufMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::ClientError;
use crate::transport::Socket;
use crate::wire::{self, export_flag, handshake_flag, info, option, option_reply, violation};
use crate::{ClientTls, MAX_PAYLOAD_BYTES};

const MAX_REPLY_BYTES: usize = 16 << 10;
/// The most that all the replies to one option may take in memory.
const MAX_ANSWER_BYTES: usize = 32 << 20;

/// What a server says of an export.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ExportInfo {
    pub size: u64,
    pub read_only: bool,
    pub can_flush: bool,
    pub can_fua: bool,
    pub can_trim: bool,
    /// Offsets and lengths must be multiples of this.
    pub alignment_bytes: usize,
    /// The longest read or write.
    pub max_payload_bytes: usize,
}

impl ExportInfo {
    fn new(size: u64, flags: u16) -> Self {
        let has = |flag| flags & export_flag::HAS_FLAGS != 0 && flags & flag != 0;
        Self {
            size,
            read_only: has(export_flag::READ_ONLY),
            can_flush: has(export_flag::FLUSH),
            can_fua: has(export_flag::FUA),
            can_trim: has(export_flag::TRIM),
            alignment_bytes: 1,
            max_payload_bytes: MAX_PAYLOAD_BYTES,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Agreement {
    pub info: ExportInfo,
    pub structured: bool,
    /// The server's number for block status, if it offers it.
    pub allocation_context: Option<u32>,
}

/// One option's replies: each one's kind and data.
type Replies = Vec<(u32, Vec<u8>)>;

/// An option's error reply.
struct Declined {
    kind: u32,
    message: Vec<u8>,
}

impl From<Declined> for ClientError {
    fn from(Declined { kind, message }: Declined) -> Self {
        Self::Refused(match kind {
            option_reply::TLS_REQUIRED => "it requires TLS; use nbds:// with `tls-certificates=`".into(),
            _ if !message.is_empty() => String::from_utf8_lossy(&message).replace(char::is_control, " "),
            option_reply::UNKNOWN_EXPORT => "it has no such export".into(),
            _ => format!("error {}", kind & !option_reply::ERROR),
        })
    }
}

/// Fails unless the server agrees to TLS. Nothing else is sent in the clear, not even the export's name.
pub async fn start_tls(mut socket: Socket, flags: u16, tls: &ClientTls) -> Result<Socket, ClientError> {
    let no_tls = || ClientError::Refused("it does not offer TLS".into());
    if flags & handshake_flag::FIXED_NEWSTYLE == 0 {
        return Err(no_tls());
    }
    match ask(&mut socket, option::STARTTLS, &[]).await? {
        Ok(_) => Ok(tls.secure(socket).await?),
        Err(declined) if declined.kind == option_reply::UNSUPPORTED || declined.message.is_empty() => Err(no_tls()),
        Err(declined) => Err(declined.into()),
    }
}

/// `flags` are those that [`greet`] yielded.
pub async fn open(socket: &mut Socket, flags: u16, export: &str) -> Result<Agreement, ClientError> {
    let (mut structured, mut allocation_context) = (false, None);
    if flags & handshake_flag::FIXED_NEWSTYLE != 0 {
        structured = ask(socket, option::STRUCTURED_REPLY, &[]).await?.is_ok();
        if structured {
            allocation_context = ask_for_block_status(socket, export).await?;
        }
        let mut data = Vec::new();
        wire::put_string(&mut data, export.as_bytes());
        data.put_u16(1);
        data.put_u16(info::BLOCK_SIZE);
        match ask(socket, option::GO, &data).await? {
            Ok(replies) => {
                let info = parse_info(&replies).ok_or_else(|| violation("the export's description is malformed"))?;
                return Ok(Agreement { info, structured, allocation_context });
            }
            Err(declined) if declined.kind != option_reply::UNSUPPORTED => return Err(declined.into()),
            Err(_) => {}
        }
    }
    send_option(socket, option::EXPORT_NAME, export.as_bytes()).await?;
    let size = socket.read_u64().await.map_err(|_| ClientError::Refused("it hung up at the export's name".into()))?;
    let info = ExportInfo::new(size, socket.read_u16().await?);
    if flags & handshake_flag::NO_ZEROES == 0 {
        socket.read_exact(&mut [0; 124]).await?;
    }
    Ok(Agreement { info, structured, allocation_context })
}

pub async fn list(socket: &mut Socket) -> Result<Vec<String>, ClientError> {
    greet(socket).await?;
    let replies = ask(socket, option::LIST, &[]).await??;
    send_option(socket, option::ABORT, &[]).await?;
    let names = of_kind(&replies, option_reply::SERVER).map(|mut entry| {
        let name = wire::take_string(&mut entry).ok_or_else(|| violation("the list of exports is malformed"))?;
        Ok(String::from_utf8_lossy(name).into_owned())
    });
    names.collect()
}

/// Yields the handshake flags that both sides know.
pub async fn greet(socket: &mut Socket) -> io::Result<u16> {
    if socket.read_u64().await? != wire::GREETING_MAGIC {
        return Err(violation("it is not an NBD server"));
    }
    if socket.read_u64().await? != wire::OPTION_MAGIC {
        return Err(violation("the server does not speak the newstyle protocol"));
    }
    let flags = socket.read_u16().await? & (handshake_flag::FIXED_NEWSTYLE | handshake_flag::NO_ZEROES);
    socket.write_u32(flags.into()).await?;
    Ok(flags)
}

async fn ask_for_block_status(socket: &mut Socket, export: &str) -> io::Result<Option<u32>> {
    let mut data = Vec::new();
    wire::put_string(&mut data, export.as_bytes());
    data.put_u32(1);
    wire::put_string(&mut data, wire::ALLOCATION_CONTEXT);
    let replies = ask(socket, option::SET_META_CONTEXT, &data).await?.unwrap_or_default();
    Ok(of_kind(&replies, option_reply::META_CONTEXT)
        .find_map(|mut context| context.try_get_u32().ok().filter(|_| context == wire::ALLOCATION_CONTEXT)))
}

fn parse_info(replies: &Replies) -> Option<ExportInfo> {
    let find = |kind: u16| of_kind(replies, option_reply::INFO).find_map(|data| data.strip_prefix(&kind.to_be_bytes()));
    let mut export = find(info::EXPORT)?;
    let mut described = ExportInfo::new(export.try_get_u64().ok()?, export.try_get_u16().ok()?);
    if let Some(mut sizes) = find(info::BLOCK_SIZE) {
        let [least, _preferred, most] = [(); 3].map(|()| sizes.try_get_u32().ok());
        described.alignment_bytes = least.filter(|least| least.is_power_of_two())? as usize;
        described.max_payload_bytes = MAX_PAYLOAD_BYTES.min(most? as usize);
    }
    (described.alignment_bytes <= described.max_payload_bytes).then_some(described)
}

fn of_kind(replies: &Replies, wanted: u32) -> impl Iterator<Item = &[u8]> {
    replies.iter().filter(move |(kind, _)| *kind == wanted).map(|(_, data)| &data[..])
}

async fn send_option(socket: &mut Socket, option: u32, data: &[u8]) -> io::Result<()> {
    let mut message = Vec::new();
    message.put_u64(wire::OPTION_MAGIC);
    message.put_u32(option);
    wire::put_string(&mut message, data);
    socket.send(&message).await
}

/// Sends an option and gathers its replies, up to the acknowledgement or the error.
async fn ask(socket: &mut Socket, option: u32, data: &[u8]) -> io::Result<Result<Replies, Declined>> {
    send_option(socket, option, data).await?;
    let (mut replies, mut held_bytes) = (Vec::new(), 0);
    loop {
        if socket.read_u64().await? != wire::OPTION_REPLY_MAGIC || socket.read_u32().await? != option {
            return Err(violation("the server's reply does not match the option"));
        }
        let (kind, length) = (socket.read_u32().await?, socket.read_u32().await? as usize);
        held_bytes += length + size_of::<(u32, Vec<u8>)>();
        if length > MAX_REPLY_BYTES || held_bytes > MAX_ANSWER_BYTES {
            return Err(violation("the server's reply to an option is too long"));
        }
        let mut data = vec![0; length];
        socket.read_exact(&mut data).await?;
        match kind {
            option_reply::ACK => return Ok(Ok(replies)),
            _ if kind & option_reply::ERROR != 0 => return Ok(Err(Declined { kind, message: data })),
            _ => replies.push((kind, data)),
        }
    }
}
