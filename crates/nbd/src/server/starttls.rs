//! Negotiation with a client that has yet to show a certificate: the protocol's FORCEDTLS mode.
//!
//! Nothing here can reach the exports, and no option is agreed to. All that passes to the negotiation inside TLS is the
//! client's handshake flags, which the protocol sends only once.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::options::{self, ClientFlags};
use crate::ServerTls;
use crate::tls::explain;
use crate::transport::Socket;
use crate::wire::{option, option_reply, violation};

/// A client that has shown a certificate from the authority.
pub struct Admitted {
    pub socket: Socket,
    pub flags: ClientFlags,
}

/// Yields nobody if the client leaves politely, or its refusal has been logged.
pub async fn admit(tls: &ServerTls, mut socket: Socket, peer: &str) -> io::Result<Option<Admitted>> {
    let flags = options::greet(&mut socket).await?;
    if !flags.fixed_newstyle {
        return Err(violation("TLS is required, and it is too old a client to ask for that"));
    }
    if !until_starttls(&mut socket, peer).await? {
        return Ok(None);
    }
    let acceptor = match tls.acceptor().await {
        Ok(acceptor) => acceptor,
        Err(error) => {
            let reason = b"it cannot load its certificates; its log says why";
            let _ = options::reply(&mut socket, option::STARTTLS, option_reply::POLICY, reason).await;
            return Err(error);
        }
    };
    options::reply(&mut socket, option::STARTTLS, option_reply::ACK, &[]).await?;
    match acceptor.accept(socket).into_fallible().await {
        Ok(stream) => Ok(Some(Admitted { socket: Socket::tls(stream.into()), flags })),
        Err((error, mut socket)) => {
            tracing::warn!("refused {peer} in the TLS handshake: {}", explain(error));
            // Closing with unread bytes would reset the connection, and the client could miss the alert that says why.
            socket.shutdown().await?;
            options::skip(&mut socket, options::MAX_OPTION_BYTES).await?;
            Ok(None)
        }
    }
}

/// Declines every other option. Yields whether the client has asked for TLS, rather than left.
async fn until_starttls(socket: &mut Socket, peer: &str) -> io::Result<bool> {
    let mut is_logged = false;
    loop {
        let (number, length) = options::read_header(socket).await?;
        if length > options::MAX_OPTION_BYTES {
            return Err(violation("an option is far too long"));
        }
        socket.read_exact(&mut vec![0; length as usize]).await?;
        let (kind, reason) = match number {
            option::STARTTLS if length == 0 => return Ok(true),
            option::STARTTLS => (option_reply::INVALID, "the option is malformed"),
            option::ABORT => return options::reply(socket, number, option_reply::ACK, &[]).await.map(|()| false),
            // This option has no way to refuse but hanging up.
            option::EXPORT_NAME => return Err(violation("it asked for an export without TLS")),
            _ => (option_reply::TLS_REQUIRED, "this server requires TLS and a client certificate"),
        };
        if kind == option_reply::TLS_REQUIRED && !is_logged {
            tracing::warn!("declined {peer}: it began without TLS");
            is_logged = true;
        }
        options::reply(socket, number, kind, reason.as_bytes()).await?;
    }
}
