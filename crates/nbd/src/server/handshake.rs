//! Fixed newstyle negotiation, up to the choice of an export.

use std::io;

use bytes::{Buf, BufMut};
use tokio::io::AsyncReadExt;

use super::Shared;
use super::dispatch::Session;
use super::options::{self, ClientFlags, MAX_OPTION_BYTES};
use super::status::{MOST_CONTEXTS, MetaContext};
use crate::transport::Socket;
use crate::wire::{self, export_flag, info, option, option_reply, take_string, violation};
use crate::{Export, MAX_PAYLOAD_BYTES};

const PREFERRED_BLOCK_BYTES: u32 = 4096;

/// Yields no session when the client leaves politely. A client with `flags` has been greeted already.
pub async fn negotiate(
    shared: &Shared,
    socket: &mut Socket,
    flags: Option<ClientFlags>,
    peer: &str,
) -> io::Result<Option<Session>> {
    let flags = match flags {
        Some(flags) => flags,
        None => options::greet(socket).await?,
    };
    let padded = !flags.no_zeroes;
    Handshake { shared, socket, peer, padded, option: 0, structured: false, chosen: None }.run().await
}

struct Handshake<'a> {
    shared: &'a Shared,
    socket: &'a mut Socket,
    peer: &'a str,
    padded: bool,
    /// The one being answered.
    option: u32,
    structured: bool,
    /// The export for which block status was agreed, and its contexts.
    chosen: Option<(Vec<u8>, Vec<Vec<u8>>)>,
}

impl Handshake<'_> {
    async fn run(mut self) -> io::Result<Option<Session>> {
        loop {
            let Some(data) = self.next_option().await? else { continue };
            match self.option {
                option::EXPORT_NAME => return self.export_name(&data).await.map(Some),
                option::ABORT => return self.acknowledge().await.map(|()| None),
                option::LIST | option::STRUCTURED_REPLY if !data.is_empty() => self.malformed().await?,
                option::LIST => self.list().await?,
                option::STRUCTURED_REPLY => {
                    self.structured = true;
                    self.acknowledge().await?;
                }
                option::INFO | option::GO => {
                    if let Some(session) = self.info_or_go(&data).await? {
                        return Ok(Some(session));
                    }
                }
                option::LIST_META_CONTEXT | option::SET_META_CONTEXT => self.meta_context(&data).await?,
                option::STARTTLS if matches!(self.socket, Socket::Tls(_)) => {
                    self.decline(option_reply::INVALID, "TLS has been started already").await?;
                }
                _ => self.decline(option_reply::UNSUPPORTED, "this option is not supported").await?,
            }
        }
    }

    /// Yields the option's data, unless it was too long and has been declined.
    async fn next_option(&mut self) -> io::Result<Option<Vec<u8>>> {
        let (number, length) = options::read_header(self.socket).await?;
        self.option = number;
        if length <= MAX_OPTION_BYTES {
            let mut data = vec![0; length as usize];
            self.socket.read_exact(&mut data).await?;
            return Ok(Some(data));
        }
        if self.option == option::EXPORT_NAME || length as usize > MAX_PAYLOAD_BYTES {
            return Err(violation("an option is far too long"));
        }
        options::skip(self.socket, length).await?;
        self.decline(option_reply::TOO_BIG, "the option is too long").await?;
        Ok(None)
    }

    /// The oldest way to choose an export. It has no way to refuse but hanging up.
    async fn export_name(&mut self, name: &[u8]) -> io::Result<Session> {
        let session = self.open(name).await.map_err(io::Error::other)?;
        let mut reply = self.describe(&*session.export);
        reply.put_bytes(0, if self.padded { 124 } else { 0 });
        self.socket.send(&reply).await?;
        Ok(session)
    }

    async fn list(&mut self) -> io::Result<()> {
        let _turn = self.shared.listings.acquire().await.map_err(io::Error::other)?;
        for name in self.shared.exports.list().await {
            let mut entry = Vec::new();
            wire::put_string(&mut entry, name.as_bytes());
            self.reply(option_reply::SERVER, &entry).await?;
        }
        self.acknowledge().await
    }

    async fn info_or_go(&mut self, data: &[u8]) -> io::Result<Option<Session>> {
        let Some(name) = parse_info_request(data) else { return self.malformed().await.map(|()| None) };
        let session = match self.open(name).await {
            Ok(session) => session,
            Err(reason) => return self.decline(option_reply::UNKNOWN_EXPORT, &reason).await.map(|()| None),
        };
        let description = [&info::EXPORT.to_be_bytes()[..], &self.describe(&*session.export)].concat();
        let session = (self.option == option::GO).then_some(session);
        self.reply(option_reply::INFO, &description).await?;

        let mut sizes = info::BLOCK_SIZE.to_be_bytes().to_vec();
        for bytes in [1, PREFERRED_BLOCK_BYTES, MAX_PAYLOAD_BYTES as u32] {
            sizes.put_u32(bytes);
        }
        self.reply(option_reply::INFO, &sizes).await?;
        self.acknowledge().await?;
        Ok(session)
    }

    async fn meta_context(&mut self, data: &[u8]) -> io::Result<()> {
        let setting = self.option == option::SET_META_CONTEXT;
        if setting {
            self.chosen = None;
            if !self.structured {
                return self.decline(option_reply::INVALID, "ask for structured replies first").await;
            }
        }
        let Some((name, queries)) = parse_context_request(data) else { return self.malformed().await };
        // Only a listing takes the start of a name, and with no query it lists all.
        let is_asked = |context: &Vec<u8>| match setting {
            true => queries.contains(&&context[..]),
            false => {
                queries.is_empty()
                    || queries.iter().any(|it| it == context || (it.ends_with(b":") && context.starts_with(it)))
            }
        };
        let mut contexts = vec![wire::ALLOCATION_CONTEXT.to_vec()];
        if let Ok(name) = checked(name)
            && (queries.is_empty() || queries.iter().any(|query| query.starts_with(b"qemu:")))
        {
            let _turn = self.shared.listings.acquire().await.map_err(io::Error::other)?;
            let bitmaps = self.shared.exports.bitmaps(name).await;
            contexts.extend(bitmaps.iter().map(|bitmap| [wire::BITMAP_CONTEXT, bitmap.as_bytes()].concat()));
        }
        contexts.retain(is_asked);
        contexts.truncate(if setting { MOST_CONTEXTS } else { usize::MAX });
        for (id, context) in (1u32..).zip(&contexts) {
            let id = if setting { id } else { 0 };
            self.reply(option_reply::META_CONTEXT, &[&id.to_be_bytes(), &context[..]].concat()).await?;
        }
        if setting {
            self.chosen = Some((name.to_vec(), contexts));
        }
        self.acknowledge().await
    }

    async fn open(&self, name: &[u8]) -> Result<Session, String> {
        let (export, mut contexts) = (self.shared.exports.open(checked(name)?, self.peer).await?, Vec::new());
        for context in self.chosen.iter().filter(|(export, _)| export == name).flat_map(|(_, contexts)| contexts) {
            contexts.push(match context.strip_prefix(wire::BITMAP_CONTEXT) {
                Some(bitmap) => MetaContext::Bitmap(export.bitmap(checked(bitmap)?, self.peer).await?),
                None => MetaContext::Allocation,
            });
        }
        Ok(Session { export, structured: self.structured, contexts })
    }

    /// The size and the transmission flags.
    fn describe(&self, export: &dyn Export) -> Vec<u8> {
        use export_flag::*;
        let changes = if export.read_only() { READ_ONLY } else { FUA | TRIM | WRITE_ZEROES | FAST_ZERO };
        let flags = HAS_FLAGS | FLUSH | MULTI_CONN | changes | if self.structured { DONT_FRAGMENT } else { 0 };
        [&export.size().to_be_bytes()[..], &flags.to_be_bytes()].concat()
    }

    async fn acknowledge(&mut self) -> io::Result<()> {
        self.reply(option_reply::ACK, &[]).await
    }

    async fn malformed(&mut self) -> io::Result<()> {
        self.decline(option_reply::INVALID, "the option is malformed").await
    }

    async fn decline(&mut self, kind: u32, reason: &str) -> io::Result<()> {
        self.reply(kind, &reason.as_bytes()[..reason.floor_char_boundary(wire::MAX_STRING_BYTES)]).await
    }

    async fn reply(&mut self, kind: u32, data: &[u8]) -> io::Result<()> {
        options::reply(self.socket, self.option, kind, data).await
    }
}

fn checked(name: &[u8]) -> Result<&str, String> {
    let name = str::from_utf8(name).map_err(|_| "the export's name is not UTF-8")?;
    if name.contains(char::is_control) {
        return Err("the export's name holds a control character".into());
    }
    Ok(name)
}

/// Yields the export's name. The same information is sent whatever was asked for.
fn parse_info_request(mut data: &[u8]) -> Option<&[u8]> {
    let name = take_string(&mut data)?;
    let requests = usize::from(data.try_get_u16().ok()?);
    (data.len() == requests * 2).then_some(name)
}

/// Yields the export's name and the queries.
fn parse_context_request(mut data: &[u8]) -> Option<(&[u8], Vec<&[u8]>)> {
    let name = take_string(&mut data)?;
    let count = data.try_get_u32().ok()?;
    let queries = (0..count).map(|_| take_string(&mut data)).collect::<Option<_>>()?;
    data.is_empty().then_some((name, queries))
}
