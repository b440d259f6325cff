//! The client.
#![allow(unused, clippy::all)]
use crate::{Errno, Extent, Uri};
use bytes::Bytes;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ClientError {
    #[error("cannot connect: {message}")]
    Connect { kind: std::io::ErrorKind, message: String },
    #[error("the server refused: {0}")]
    Refused(String),
    #[error("{0}")]
    Failed(Errno),
    #[error("the connection was lost: {0}")]
    Disconnected(String),
}

/// A request that has been submitted. `Send` and `Unpin`.
pub struct Pending<T>(std::marker::PhantomData<fn() -> T>);
impl<T> Future for Pending<T> {
    type Output = Result<T, ClientError>;
    fn poll(self: std::pin::Pin<&mut Self>, _: &mut std::task::Context<'_>) -> std::task::Poll<Self::Output> {
        todo!()
    }
}

/// One pipelined connection, driven by a task of the current tokio runtime. `Send` and cheap to clone.
#[derive(Clone)]
pub struct Client {}
impl Client {
    pub async fn connect(uri: &Uri) -> Result<Self, ClientError> {
        todo!()
    }
    pub async fn list(address: &crate::Address) -> Result<Vec<String>, ClientError> {
        todo!()
    }
    pub fn size(&self) -> u64 {
        todo!()
    }
    pub fn is_read_only(&self) -> bool {
        todo!()
    }
    pub fn read(&self, offset: u64, length: usize) -> Pending<Bytes> {
        todo!()
    }
    pub fn write(&self, offset: u64, data: Bytes, fua: bool) -> Pending<()> {
        todo!()
    }
    pub fn flush(&self) -> Pending<()> {
        todo!()
    }
    pub fn trim(&self, offset: u64, length: u32) -> Pending<()> {
        todo!()
    }
    pub fn write_zeroes(&self, offset: u64, length: u32) -> Pending<()> {
        todo!()
    }
    pub fn extents(&self, offset: u64, length: u32) -> Pending<Vec<Extent>> {
        todo!()
    }
    /// Waits for the answers to the requests submitted so far, then says goodbye.
    pub async fn disconnect(self) {
        todo!()
    }
}
