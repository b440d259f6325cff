//! A server's side of TLS.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::sync::Mutex;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use x509_parser::extensions::GeneralName;

use super::folder::{Folder, SERVER};
use super::{TlsError, provider};

/// A server's certificate, and the authority that its clients' must be from.
///
/// The folder is read again for each client, so a renewal or a revocation needs no restart. While it cannot be read,
/// nobody gets in.
pub struct ServerTls {
    folder: PathBuf,
    hosts: Vec<String>,
    /// The warnings last logged. The lock is held while the folder is read, so a hung disk ties up only one thread.
    warnings: Arc<Mutex<Vec<String>>>,
}

impl ServerTls {
    /// Reads `ca-cert.pem`, `server-cert.pem`, `server-key.pem` and, where present, `ca-crl.pem`. It blocks.
    ///
    /// A certificate that is out of date is only logged. Clients refuse it themselves, and can then say why.
    pub fn load(folder: &Path) -> Result<Self, TlsError> {
        let Contents { hosts, warnings, .. } = read(folder)?;
        log_new(&warnings, &[]);
        Ok(Self { folder: folder.to_owned(), hosts, warnings: Arc::new(Mutex::new(warnings)) })
    }

    /// The names and addresses that the certificate was for when it was loaded.
    pub fn hosts(&self) -> &[String] {
        &self.hosts
    }

    pub(crate) async fn acceptor(&self) -> io::Result<TlsAcceptor> {
        let (folder, lock) = (self.folder.clone(), self.warnings.clone().lock_owned().await);
        let (contents, mut logged) = tokio::task::spawn_blocking(move || (read(&folder), lock)).await?;
        let Contents { config, warnings, .. } = contents.map_err(io::Error::other)?;
        log_new(&warnings, &logged);
        *logged = warnings;
        Ok(Arc::new(config).into())
    }
}

/// What the folder holds at one moment.
struct Contents {
    config: ServerConfig,
    hosts: Vec<String>,
    warnings: Vec<String>,
}

fn log_new(warnings: &[String], logged: &[String]) {
    for warning in warnings.iter().filter(|warning| !logged.contains(warning)) {
        tracing::warn!("{warning}");
    }
}

fn read(folder: &Path) -> Result<Contents, TlsError> {
    let (folder, provider) = (Folder(folder), provider());
    let (authority, identity) = (folder.authority()?, folder.identity(SERVER)?);
    let verifier = WebPkiClientVerifier::builder_with_provider(authority.roots, provider.clone())
        .with_crls(folder.revocations()?)
        .allow_unknown_revocation_status()
        // With a hint, a client of another authority would show nothing, and the log could not say what is wrong.
        .clear_root_hint_subjects()
        .build()
        .map_err(|error| folder.bad_revocations(error))?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(identity.resolver);
    // No session is resumed, so every connection shows its certificate.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;

    let warnings = [authority.dates.warning(), identity.dates.warning()].into_iter().flatten().collect();
    Ok(Contents { config, hosts: hosts(&identity.certificate).unwrap_or_default(), warnings })
}

fn hosts(certificate: &[u8]) -> Option<Vec<String>> {
    let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let host = |name: &GeneralName| match *name {
        GeneralName::DNSName(name) => Some(name.to_owned()),
        GeneralName::IPAddress(&[a, b, c, d]) => Some(IpAddr::from([a, b, c, d]).to_string()),
        GeneralName::IPAddress(bytes) => Some(IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?).to_string()),
        _ => None,
    };
    Some(certificate.subject_alternative_name().ok()??.value.general_names.iter().filter_map(host).collect())
}
