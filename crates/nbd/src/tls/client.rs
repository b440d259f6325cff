//! A client's side of TLS.

use std::io;
use std::path::Path;
use std::sync::Arc;

use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::client::{Resumption, WebPkiServerVerifier};
use tokio_rustls::rustls::pki_types::ServerName;

use super::explain::explain;
use super::folder::{CLIENT, Folder};
use super::{TlsError, provider};
use crate::transport::Socket;

/// The authority and name that a client demands of a server, and the certificate that it shows in return.
#[derive(Clone)]
pub struct ClientTls {
    connector: TlsConnector,
    host: ServerName<'static>,
    /// Of certificates that expire soon. They are logged after a handshake, and not at each try of an absent server.
    warnings: Vec<String>,
}

impl ClientTls {
    /// Reads `ca-cert.pem` and, where present, `ca-crl.pem`, `client-cert.pem` and `client-key.pem`. It blocks.
    pub fn load(folder: &Path, host: &str) -> Result<Self, TlsError> {
        let host = ServerName::try_from(host.to_owned())
            .map_err(|_| TlsError(format!("{host:?} is not a host name that a certificate can hold")))?;
        let (folder, provider) = (Folder(folder), provider());
        let authority = folder.authority()?;
        authority.dates.check()?;
        let mut warnings = Vec::from_iter(authority.dates.warning());
        let verifier = WebPkiServerVerifier::builder_with_provider(authority.roots, provider.clone())
            .with_crls(folder.revocations()?)
            .allow_unknown_revocation_status()
            .build()
            .map_err(|error| folder.bad_revocations(error))?;
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let builder = builder.with_webpki_verifier(verifier);
        let mut config = if folder.has(CLIENT) {
            let identity = folder.identity(CLIENT)?;
            identity.dates.check()?;
            warnings.extend(identity.dates.warning());
            builder.with_client_cert_resolver(identity.resolver)
        } else {
            builder.with_no_client_auth()
        };
        config.resumption = Resumption::disabled();
        Ok(Self { connector: Arc::new(config).into(), host, warnings })
    }

    pub(crate) async fn secure(&self, socket: Socket) -> io::Result<Socket> {
        let stream = self.connector.connect(self.host.clone(), socket).await.map_err(explain)?;
        for warning in &self.warnings {
            tracing::warn!("{warning}");
        }
        Ok(Socket::tls(stream.into()))
    }
}
