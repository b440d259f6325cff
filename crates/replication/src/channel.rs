//! Frames on a wire. Each checksum is seeded with the one before, so no frame can be left out, repeated or moved.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use holdfast_text::format_duration;
use tokio::time::{Instant, timeout, timeout_at};
use twox_hash::XxHash3_64;

use crate::message::Message;
use crate::{Error, Kind, Result};

const MAGIC: &[u8; 8] = b"HFstream";
const VERSION: u32 = 1;
const PREAMBLE_BYTES: usize = 12;
const FRAME_HEAD_BYTES: usize = 16;
const MOST_MESSAGE_BYTES: usize = 64 << 10;
pub const MOST_BODY_BYTES: usize = 1 << 20;
/// In a conversation, a side that is at work says so this often, and one that is silent for so long is given up.
const KEEP_ALIVE: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(600);

/// A stream of bytes in one or both directions.
pub trait Wire {
    /// Yields so many bytes in an allocation of their own, or fewer if the stream ends.
    fn read(&mut self, length: usize) -> impl Future<Output = io::Result<Bytes>>;

    /// It may return before the bytes are on their way.
    fn write(&mut self, parts: Vec<Bytes>) -> impl Future<Output = io::Result<()>>;

    fn flush(&mut self) -> impl Future<Output = io::Result<()>>;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// One direction, whose other end may be a tape, and may take any time.
    Stream,
    Conversation,
}

pub struct Channel<'a, W> {
    wire: &'a mut W,
    pub mode: Mode,
    /// The last checksum in each direction, once its preamble has passed.
    read_chain: Option<u64>,
    write_chain: Option<u64>,
    written_at: Instant,
}

fn checksum(chain: u64, lengths: &[u8], message: &[u8], body: &[u8]) -> u64 {
    [lengths, message, body].into_iter().fold(chain, XxHash3_64::oneshot_with_seed)
}

async fn patiently<T>(mode: Mode, doing: &str, io: impl Future<Output = io::Result<T>>) -> Result<T> {
    let result = match mode {
        Mode::Stream => io.await,
        Mode::Conversation => timeout(PATIENCE, io).await.unwrap_or_else(|_| {
            Err(io::Error::other(format!("the other side has been silent for {}", format_duration(PATIENCE))))
        }),
    };
    result.map_err(|error| Error::new(Kind::Cut, format!("cannot {doing} the stream: {error}")))
}

fn cut_short() -> Error {
    Error::new(Kind::Cut, "the stream was cut short")
}

impl<'a, W: Wire> Channel<'a, W> {
    pub fn new(wire: &'a mut W, mode: Mode) -> Self {
        Self { wire, mode, read_chain: None, write_chain: None, written_at: Instant::now() }
    }

    pub async fn write_frame(&mut self, message: &Message, body: Bytes) -> Result<()> {
        let message = postcard::to_stdvec(message).expect("postcard can write messages");
        assert!(message.len() <= MOST_MESSAGE_BYTES && body.len() <= MOST_BODY_BYTES, "a frame keeps to its limits");
        let mut head = Vec::with_capacity(PREAMBLE_BYTES + FRAME_HEAD_BYTES + message.len());
        if self.write_chain.is_none() {
            head.put_slice(MAGIC);
            head.put_u32_le(VERSION);
        }
        let lengths = [message.len(), body.len()].map(|length| (length as u32).to_le_bytes());
        let sum = checksum(self.write_chain.unwrap_or(0), lengths.as_flattened(), &message, &body);
        head.put_slice(lengths.as_flattened());
        head.put_u64_le(sum);
        head.put_slice(&message);
        patiently(self.mode, "write", self.wire.write(vec![head.into(), body])).await?;
        (self.write_chain, self.written_at) = (Some(sum), Instant::now());
        Ok(())
    }

    /// Returns when it is on its way, with all before it.
    pub async fn say(&mut self, message: Message) -> Result<()> {
        self.write_frame(&message, Bytes::new()).await?;
        patiently(self.mode, "write", self.wire.flush()).await
    }

    /// Does work that the other side is waiting for.
    pub async fn meanwhile<T>(&mut self, work: impl Future<Output = T>) -> Result<T> {
        let mut work = pin!(work);
        while self.mode == Mode::Conversation {
            match timeout_at(self.written_at + KEEP_ALIVE, &mut work).await {
                Ok(value) => return Ok(value),
                Err(_) => self.say(Message::Wait).await?,
            }
        }
        Ok(work.await)
    }

    async fn read_up_to(&mut self, length: usize) -> Result<Bytes> {
        if length == 0 { Ok(Bytes::new()) } else { patiently(self.mode, "read", self.wire.read(length)).await }
    }

    async fn read_exactly(&mut self, length: usize) -> Result<Bytes> {
        Some(self.read_up_to(length).await?).filter(|bytes| bytes.len() == length).ok_or_else(cut_short)
    }

    /// Says whether there was one, and not the end.
    async fn read_preamble(&mut self) -> Result<bool> {
        let preamble = self.read_up_to(PREAMBLE_BYTES).await?;
        if !MAGIC.starts_with(&preamble[..preamble.len().min(MAGIC.len())]) {
            let hint = match self.mode {
                Mode::Stream => "`holdfast send` writes one",
                Mode::Conversation => "the command must start holdfast, and nothing before it may print",
            };
            let found = preamble.escape_ascii();
            return Err(Error::new(Kind::Damaged, format!("`{found}` does not begin a Holdfast stream; {hint}")));
        }
        match preamble.get(MAGIC.len()..).and_then(|mut rest| rest.try_get_u32_le().ok()) {
            None if preamble.is_empty() => Ok(false),
            None => Err(cut_short()),
            Some(VERSION) => Ok(true),
            Some(0) => Err(Error::damaged("it has no version")),
            Some(newer) => Err(Error::new(
                Kind::Damaged,
                format!(
                    "the stream has version {newer}, and this release reads {VERSION}; upgrade the side that reads it"
                ),
            )),
        }
    }

    /// What follows is another stream, if anything does.
    pub fn start_over(&mut self) {
        self.read_chain = None;
    }

    /// `None` if the stream ends between two frames. A failure that the other side reports is an error.
    pub async fn read_frame(&mut self) -> Result<Option<(Message, Bytes)>> {
        if self.read_chain.is_none() && !self.read_preamble().await? {
            return Ok(None);
        }
        loop {
            let head = self.read_up_to(FRAME_HEAD_BYTES).await?;
            if head.len() < FRAME_HEAD_BYTES {
                return if head.is_empty() && self.read_chain.is_some() { Ok(None) } else { Err(cut_short()) };
            }
            let mut fields = &head[..];
            let (message_bytes, body_bytes) = (fields.get_u32_le() as usize, fields.get_u32_le() as usize);
            if message_bytes > MOST_MESSAGE_BYTES || body_bytes > MOST_BODY_BYTES {
                return Err(Error::damaged("a frame is too long"));
            }
            let (message, body) = (self.read_exactly(message_bytes).await?, self.read_exactly(body_bytes).await?);
            let sum = fields.get_u64_le();
            if sum != checksum(self.read_chain.unwrap_or(0), &head[..8], &message, &body) {
                return Err(Error::damaged("a frame's checksum is wrong"));
            }
            self.read_chain = Some(sum);
            match postcard::take_from_bytes(&message) {
                Ok((Message::Wait, [])) => {}
                Ok((Message::Failure(Error { kind, message }), [])) => {
                    let message: String = message.chars().filter(|c| !c.is_control()).take(1000).collect();
                    return Err(Error::new(kind, format!("on the other side, {message}")));
                }
                Ok((message, [])) => return Ok(Some((message, body))),
                _ => return Err(Error::damaged("a frame makes no sense")),
            }
        }
    }

    /// The next frame, which must come.
    pub async fn expect(&mut self) -> Result<(Message, Bytes)> {
        self.read_frame().await?.ok_or_else(cut_short)
    }

    /// Tells the other side why this one stops, if it still listens.
    pub async fn confess<T>(&mut self, outcome: Result<T>) -> Result<T> {
        if let Some(error) = outcome.as_ref().err().filter(|error| error.kind != Kind::Cut) {
            let message = error.message.chars().take(1000).collect();
            let _ = timeout(KEEP_ALIVE, self.say(Message::Failure(Error { message, ..*error }))).await;
        }
        outcome
    }
}

pub fn out_of_place() -> Error {
    Error::damaged("a frame is out of place")
}
