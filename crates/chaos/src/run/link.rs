//! The connection between the two pools, which can be cut or can change a byte.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use holdfast_replication::Wire;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

const BUFFER_BYTES: usize = 64 << 10;
/// What each write takes, so that faults can fall inside a transfer.
const LATENCY: Duration = Duration::from_millis(1);

pub struct End {
    /// Gone once it has been cut.
    stream: Option<DuplexStream>,
    pub written_bytes: u64,
    pub cut_after: Option<u64>,
    pub flip_at: Option<u64>,
}

impl End {
    pub fn pair() -> [Self; 2] {
        let streams = <[_; 2]>::from(duplex(BUFFER_BYTES));
        streams.map(|stream| Self { stream: Some(stream), written_bytes: 0, cut_after: None, flip_at: None })
    }

    pub fn has_failed(&self) -> bool {
        self.cut_after.into_iter().chain(self.flip_at).any(|at| at < self.written_bytes)
    }

    fn stream(&mut self) -> io::Result<&mut DuplexStream> {
        self.stream.as_mut().ok_or(io::ErrorKind::BrokenPipe.into())
    }
}

impl Wire for End {
    async fn read(&mut self, length: usize) -> io::Result<Bytes> {
        let mut bytes = Vec::with_capacity(length);
        self.stream()?.take(length as u64).read_to_end(&mut bytes).await?;
        Ok(bytes.into())
    }

    async fn write(&mut self, parts: Vec<Bytes>) -> io::Result<()> {
        tokio::time::sleep(LATENCY).await;
        let (mut bytes, start) = (parts.concat(), self.written_bytes);
        self.written_bytes += bytes.len() as u64;
        let within =
            |at: Option<u64>| at.filter(|at| (start..self.written_bytes).contains(at)).map(|at| (at - start) as usize);
        let (flip, cut) = (within(self.flip_at), within(self.cut_after));
        if let Some(index) = flip {
            bytes[index] ^= 1 << (index % 8);
        }
        self.stream()?.write_all(&bytes[..cut.unwrap_or(bytes.len())]).await?;
        self.stream.take_if(|_| cut.is_some());
        Ok(())
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.stream().map(drop)
    }
}
