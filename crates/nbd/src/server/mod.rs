//! The server.
#![allow(unused, clippy::all)]
use std::rc::Rc;

/// The bounds on what clients may hold.
#[derive(Debug, Clone, Default)]
pub struct Limits {}

/// A bound socket. Made with `.into()` from a tokio `UnixListener` or `TcpListener`.
pub enum Listener {
    Unix(tokio::net::UnixListener),
    Tcp(tokio::net::TcpListener),
}
impl From<tokio::net::UnixListener> for Listener {
    fn from(l: tokio::net::UnixListener) -> Self {
        Self::Unix(l)
    }
}
impl From<tokio::net::TcpListener> for Listener {
    fn from(l: tokio::net::TcpListener) -> Self {
        Self::Tcp(l)
    }
}

pub struct Server {}
impl Server {
    /// Serves on the current tokio `LocalSet` until shut down or dropped.
    pub fn start(exports: Rc<dyn crate::Exports>, listeners: Vec<Listener>, limits: Limits) -> Self {
        todo!()
    }
    /// Stops accepting, answers the requests already received and closes every connection. Never hangs.
    pub async fn shutdown(self) {
        todo!()
    }
}
