//! Messages made by hand from the protocol's numbers, sharing nothing with the crate.

use std::path::Path;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const DISCONNECT: u16 = 2;
pub const COOKIE: u64 = 0x0102_0304_0506_0708;

/// Joins integers, big-endian, and then any bytes after a semicolon.
macro_rules! message {
    ($($field:expr),* $(; $tail:expr)?) => { [$(&$field.to_be_bytes()[..],)* $(&$tail[..])?].concat() };
}
pub(crate) use message;

pub fn string(text: &[u8]) -> Vec<u8> {
    message!(text.len() as u32; text)
}

pub fn option(number: u32, data: &[u8]) -> Vec<u8> {
    message!(0x4948_4156_454f_5054_u64, number; string(data))
}

/// The data of INFO and GO.
pub fn choice(name: &str) -> Vec<u8> {
    [string(name.as_bytes()), vec![0, 0]].concat()
}

/// The data of the two metadata context options.
pub fn queries(name: &str, queries: &[&str]) -> Vec<u8> {
    let list: Vec<u8> = queries.iter().flat_map(|query| string(query.as_bytes())).collect();
    [string(name.as_bytes()), message!(queries.len() as u32; list)].concat()
}

pub fn request(command: u16, flags: u16, offset: u64, length: usize) -> Vec<u8> {
    message!(0x2560_9513_u32, flags, command, COOKIE, offset, length as u32)
}

pub struct Raw<S = UnixStream>(pub S);

impl Raw {
    pub async fn greeted(path: &Path, flags: u32) -> Self {
        Self::greeted_on(UnixStream::connect(path).await.unwrap(), flags).await
    }

    /// Ready for requests, with simple replies.
    pub async fn attached(path: &Path, name: &str) -> Self {
        let mut raw = Self::greeted(path, 3).await;
        assert_eq!(raw.kinds(7, &choice(name)).await, [3, 3, 1]);
        raw
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Raw<S> {
    pub async fn greeted_on(stream: S, flags: u32) -> Self {
        let mut raw = Self(stream);
        assert_eq!(raw.receive(18).await, b"NBDMAGICIHAVEOPT\0\x03");
        raw.send(&flags.to_be_bytes()).await;
        raw
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
        self.0.flush().await.unwrap();
    }

    pub async fn receive(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).await.unwrap();
        bytes
    }

    /// Yields each reply's kind and data, up to the last.
    pub async fn ask(&mut self, number: u32, data: &[u8]) -> Vec<(u32, Vec<u8>)> {
        self.send(&option(number, data)).await;
        let mut replies = Vec::new();
        while replies.last().is_none_or(|(kind, _)| (2..=4).contains(kind)) {
            assert_eq!(self.receive(12).await, message!(0x0003_e889_0455_65a9_u64, number));
            let (kind, length) = (self.0.read_u32().await.unwrap(), self.0.read_u32().await.unwrap());
            replies.push((kind, self.receive(length as usize).await));
        }
        replies
    }

    pub async fn kinds(&mut self, number: u32, data: &[u8]) -> Vec<u32> {
        self.ask(number, data).await.into_iter().map(|(kind, _)| kind).collect()
    }

    /// Yields the error number of the next simple reply.
    pub async fn reply(&mut self) -> u32 {
        assert_eq!(self.0.read_u32().await.unwrap(), 0x6744_6698);
        let error = self.0.read_u32().await.unwrap();
        assert_eq!(self.0.read_u64().await.unwrap(), COOKIE);
        error
    }

    /// Reads until the server hangs up, and yields how many bytes came.
    pub async fn drain(&mut self) -> usize {
        let mut bytes = Vec::new();
        let _ = self.0.read_to_end(&mut bytes).await;
        bytes.len()
    }
}
