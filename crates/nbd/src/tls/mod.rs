//! TLS, with certificates in a folder of qemu's layout.
//!
//! Neither side reads ahead while it negotiates. So whatever follows `STARTTLS` or its acknowledgement in the clear is
//! given to the TLS handshake, which fails on it, and is never taken as sent inside the session.

mod client;
mod dates;
mod explain;
mod folder;
mod server;

use std::sync::Arc;

use tokio_rustls::rustls::crypto::{CryptoProvider, ring};

pub use client::ClientTls;
pub use explain::explain;
pub use server::ServerTls;

/// rustls deprecates `ring` for its lack of post-quantum algorithms. It is used because it is small and quick to build.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// Why a folder of certificates cannot be used. It names the file, and never quotes from it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(String);

impl From<tokio_rustls::rustls::Error> for TlsError {
    fn from(error: tokio_rustls::rustls::Error) -> Self {
        Self(error.to_string())
    }
}
