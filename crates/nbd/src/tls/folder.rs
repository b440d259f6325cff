//! Reads the certificates and keys in a folder.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use tokio_rustls::rustls::server::VerifierBuilderError;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{Error, RootCertStore};

use super::dates::Dates;
use super::{TlsError, provider};

const AUTHORITY: &str = "ca-cert.pem";
const REVOCATIONS: &str = "ca-crl.pem";
const MAX_FILE_BYTES: u64 = 16 << 20;

/// The files of one side's certificate and key.
#[derive(Clone, Copy)]
pub struct Side {
    certificate: &'static str,
    key: &'static str,
}

pub const SERVER: Side = Side { certificate: "server-cert.pem", key: "server-key.pem" };
pub const CLIENT: Side = Side { certificate: "client-cert.pem", key: "client-key.pem" };

/// Whom to trust.
pub struct Authority {
    pub roots: Arc<RootCertStore>,
    /// Of the certificate that lasts longest, if the file has several.
    pub dates: Dates,
}

/// What one side shows to the other.
pub struct Identity {
    pub resolver: Arc<SingleCertAndKey>,
    pub certificate: CertificateDer<'static>,
    pub dates: Dates,
}

/// Every method blocks.
pub struct Folder<'a>(pub &'a Path);

impl Folder<'_> {
    pub fn authority(&self) -> Result<Authority, TlsError> {
        let (mut roots, mut all_dates) = (RootCertStore::empty(), Vec::new());
        for certificate in self.read_all::<CertificateDer>(AUTHORITY, "certificate")? {
            all_dates.push(self.dates(AUTHORITY, &certificate)?);
            roots.add(certificate).map_err(|error| self.flaw(AUTHORITY, format!("cannot be used: {error}")))?;
        }
        let dates = all_dates.into_iter().max_by_key(Dates::end).expect("an empty file is refused");
        Ok(Authority { roots: Arc::new(roots), dates })
    }

    pub fn revocations(&self) -> Result<Vec<CertificateRevocationListDer<'static>>, TlsError> {
        if self.lacks(REVOCATIONS) { Ok(Vec::new()) } else { self.read_all(REVOCATIONS, "revocation list") }
    }

    /// Once the authority has been read, only its revocation list can keep a verifier from being built.
    pub fn bad_revocations(&self, error: VerifierBuilderError) -> TlsError {
        self.flaw(REVOCATIONS, format!("is not a usable revocation list of version 2: {error}"))
    }

    /// Whether either of the side's files is there.
    pub fn has(&self, side: Side) -> bool {
        !self.lacks(side.certificate) || !self.lacks(side.key)
    }

    pub fn identity(&self, side: Side) -> Result<Identity, TlsError> {
        let chain = self.read_all::<CertificateDer>(side.certificate, "certificate")?;
        let certificate = chain[0].clone();
        let dates = self.dates(side.certificate, &certificate)?;
        let key = self.private_key(side.key)?;
        let pair = CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
            Error::InconsistentKeys(_) => self.flaw(side.key, format!("is not the key of {}", side.certificate)),
            Error::InvalidCertificate(_) => self.flaw(side.certificate, format!("cannot be used: {error}")),
            _ => self.flaw(side.key, "is not an Ed25519, P-256 or P-384 key, or an RSA key of 2048 to 4096 bits"),
        })?;
        Ok(Identity { resolver: Arc::new(pair.into()), certificate, dates })
    }

    fn private_key(&self, name: &str) -> Result<PrivateKeyDer<'static>, TlsError> {
        let (bytes, mode) = self.read(name)?;
        if mode & 0o077 != 0 {
            let problem = format!("is a private key that others can read or change (mode {mode:03o}); `chmod 600` it");
            return Err(self.flaw(name, problem));
        }
        // The parser's errors can quote the file, so they are dropped.
        PrivateKeyDer::from_pem_slice(&bytes).map_err(|_| self.flaw(name, "holds no unencrypted private key in PEM"))
    }

    fn dates(&self, name: &str, certificate: &CertificateDer) -> Result<Dates, TlsError> {
        Dates::of(certificate, self.0.join(name)).ok_or_else(|| self.flaw(name, "holds a damaged certificate"))
    }

    /// Yields one item at least.
    fn read_all<T: PemObject>(&self, name: &str, kind: &str) -> Result<Vec<T>, TlsError> {
        match T::pem_slice_iter(&self.read(name)?.0).collect::<Result<Vec<_>, _>>() {
            Ok(items) if !items.is_empty() => Ok(items),
            _ => Err(self.flaw(name, format!("holds no {kind} in PEM"))),
        }
    }

    fn read(&self, name: &str) -> Result<(Vec<u8>, u32), TlsError> {
        read_with_mode(&self.0.join(name)).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => self.flaw(name, "is missing; see `holdfast tls --help`"),
            _ => self.flaw(name, format!("cannot be read: {error}")),
        })
    }

    /// A broken link counts as present, so that a revocation list is never passed over by accident.
    fn lacks(&self, name: &str) -> bool {
        self.0.join(name).symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    }

    fn flaw(&self, name: &str, problem: impl Display) -> TlsError {
        TlsError(format!("{} {problem}", self.0.join(name).display()))
    }
}

fn read_with_mode(path: &Path) -> io::Result<(Vec<u8>, u32)> {
    // Opening a pipe would otherwise wait for a writer.
    let mut file = File::from(rustix::fs::open(path, OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?);
    let found = file.metadata()?;
    if !found.is_file() || found.len() > MAX_FILE_BYTES {
        return Err(io::Error::other("it is not a regular file of up to 16 MiB"));
    }
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok((bytes, found.permissions().mode() & 0o777))
}
