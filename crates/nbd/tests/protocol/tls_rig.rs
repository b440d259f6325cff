//! A server that requires TLS, and the certificates to test it with.

use std::fs::{self, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use holdfast_nbd::{Address, Client, ClientError, ClientTls, Limits, Server, ServerTls, Uri};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, date_time_ymd};
use tempfile::TempDir;
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};

use crate::memory::Memory;
use crate::raw::Raw;

/// The first and last year of a certificate.
pub const VALID: [i32; 2] = [2000, 3000];
pub const EXPIRED: [i32; 2] = [2000, 2001];
pub const EARLY: [i32; 2] = [2999, 3000];
const CLIENT_SERIAL: u64 = 7;

/// A folder with an authority, a server `nas` and a client.
pub struct Pki {
    authority: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Pki {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let pki = Self { authority, folder: tempfile::tempdir().unwrap() };
        fs::write(pki.file("ca-cert.pem"), pki.authority.pem()).unwrap();
        pki.issue("server", VALID);
        pki.issue("client", VALID);
        pki
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    pub fn issue(&self, side: &str, years: [i32; 2]) {
        let (mut params, key) = (CertificateParams::new(["nas".to_owned()]).unwrap(), KeyPair::generate().unwrap());
        [params.not_before, params.not_after] = years.map(|year| date_time_ymd(year, 1, 1));
        params.serial_number = (side == "client").then(|| CLIENT_SERIAL.into());
        let [certificate_file, key_file] = ["cert", "key"].map(|kind| self.file(&format!("{side}-{kind}.pem")));
        fs::write(certificate_file, params.signed_by(&key, &self.authority).unwrap().pem()).unwrap();
        fs::write(&key_file, key.serialize_pem()).unwrap();
        fs::set_permissions(key_file, Permissions::from_mode(0o600)).unwrap();
    }

    pub fn revoke_client(&self) {
        let (start, end) = (date_time_ymd(2000, 1, 1), date_time_ymd(3000, 1, 1));
        let list = rcgen::CertificateRevocationListParams {
            this_update: start,
            next_update: end,
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: vec![rcgen::RevokedCertParams {
                serial_number: CLIENT_SERIAL.into(),
                revocation_time: start,
                reason_code: None,
                invalidity_date: None,
            }],
            key_identifier_method: rcgen::KeyIdMethod::Sha256,
        };
        fs::write(self.file("ca-crl.pem"), list.signed_by(&self.authority).unwrap().pem().unwrap()).unwrap();
    }

    /// A TLS client that, unlike the crate's, does not check its own certificate first.
    pub async fn secure(
        &self,
        stream: TcpStream,
        version: &'static SupportedProtocolVersion,
    ) -> std::io::Result<TlsStream<TcpStream>> {
        let mut roots = RootCertStore::empty();
        roots.add(self.authority.der().clone()).unwrap();
        let certificate = CertificateDer::from_pem_file(self.file("client-cert.pem")).unwrap();
        let key = PrivateKeyDer::from_pem_file(self.file("client-key.pem")).unwrap();
        #[allow(deprecated)]
        let builder = ClientConfig::builder_with_protocol_versions(&[version]).with_root_certificates(roots);
        let config = builder.with_client_auth_cert(vec![certificate], key).unwrap();
        tokio_rustls::TlsConnector::from(Arc::new(config)).connect("nas".try_into().unwrap(), stream).await
    }
}

/// Serves one [`Memory`] on loopback with TLS, and on a Unix socket.
pub struct TlsRig {
    pub pki: Pki,
    pub memory: Memory,
    pub address: SocketAddr,
    pub server: Server,
}

impl TlsRig {
    pub async fn new() -> Self {
        Self::with_limits(Limits::default()).await
    }

    pub async fn with_limits(limits: Limits) -> Self {
        let (pki, memory) = (Pki::new(), Memory::new(16 * crate::MIB));
        let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = tcp.local_addr().unwrap();
        let listeners = vec![tcp.into(), UnixListener::bind(pki.file("nbd.sock")).unwrap().into()];
        let tls = ServerTls::load(pki.folder()).unwrap();
        let server = Server::start_with_tls(Rc::new(memory.clone()), listeners, limits, Some(tls));
        Self { pki, memory, address, server }
    }

    pub fn uri(&self) -> Uri {
        Uri { address: Address::Tcp { host: "127.0.0.1".into(), port: self.address.port() }, export: "disk".into() }
    }

    pub async fn connect(&self, pki: &Pki, host: &str) -> Result<Client, ClientError> {
        Client::connect_tls(&self.uri(), &ClientTls::load(pki.folder(), host).unwrap()).await
    }

    pub async fn greeted(&self, flags: u32) -> Raw<TcpStream> {
        Raw::greeted_on(TcpStream::connect(self.address).await.unwrap(), flags).await
    }

    /// Its `STARTTLS` has been acknowledged.
    pub async fn at_handshake(&self) -> TcpStream {
        let mut raw = self.greeted(3).await;
        assert_eq!(raw.kinds(5, &[]).await, [1]);
        raw.0
    }
}
