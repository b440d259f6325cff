//! The NBD protocol: a server and a client, over Unix sockets, TCP and TLS. It knows nothing of pools.
//!
//! A [`Server`] runs on one thread and serves whatever implements [`Exports`]. A [`Client`] pipelines requests on one
//! connection to any NBD server.

mod client;
mod errno;
mod export;
mod server;
mod target;
mod tls;
mod transport;
mod uri;
mod wire;

pub use client::{Client, ClientError, ExportInfo, Pending};
pub use errno::Errno;
pub use export::{Answer, Bitmap, Dirtiness, Export, Exports, Extent};
pub use server::{Limits, Listener, Server};
pub use target::{Target, TlsParameters};
pub use tls::{ClientTls, ServerTls, TlsError};
pub use uri::{Address, Uri, UriError};

/// The longest read or write, in either direction.
pub const MAX_PAYLOAD_BYTES: usize = 32 << 20;
