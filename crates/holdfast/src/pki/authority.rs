//! The authority, and the certificates that it signs.

use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    PublicKeyData,
};

use super::files::{self, AUTHORITY};
use super::generate_key;
use crate::failure::{Context, Failure, Result};
use crate::random;

const DAY: Duration = Duration::from_secs(86_400);
const AUTHORITY_DAYS: u32 = 30 * 365;

pub enum Holder {
    /// With the names and addresses that clients know it by.
    Server(Vec<String>),
    Client,
}

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate_pem: String,
    end: SystemTime,
}

impl Authority {
    pub fn generate() -> Result<Self> {
        let (key, end) = (generate_key()?, SystemTime::now() + DAY * AUTHORITY_DAYS);
        let mut params = template("authority", Vec::new(), end)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let certificate_pem = params.self_signed(&key).context("cannot sign the authority's certificate")?.pem();
        Ok(Self { issuer: Issuer::new(params, key), certificate_pem, end })
    }

    pub fn load(folder: &Path) -> Result<Self> {
        let path = folder.join(AUTHORITY.certificate);
        let certificate_pem = files::read_text(&path)?;
        let key = files::read_key(&folder.join(AUTHORITY.key))?;
        let flaw = |problem: &str| Failure::Other(format!("{} {problem}", path.display()));
        let (public_key, end) = describe(&certificate_pem).ok_or_else(|| flaw("holds no certificate in PEM"))?;
        if public_key != key.der_bytes() {
            return Err(flaw(&format!("is not the certificate of {}", AUTHORITY.key)));
        }
        if end < SystemTime::now() {
            return Err(flaw("has expired; make a new authority with `holdfast tls init`"));
        }
        let issuer =
            Issuer::from_ca_cert_pem(&certificate_pem, key).context(format!("cannot use {}", path.display()))?;
        Ok(Self { issuer, certificate_pem, end })
    }

    pub fn certificate_pem(&self) -> String {
        self.certificate_pem.clone()
    }

    pub fn key_pem(&self) -> String {
        self.issuer.key().serialize_pem()
    }

    /// Yields the certificate in PEM. It names no key usage, since some versions of qemu would then demand one that
    /// only RSA keys have.
    pub fn certify(&self, key: &KeyPair, holder: Holder, days: u16) -> Result<String> {
        let (role, hosts, purpose) = match holder {
            Holder::Server(hosts) => ("server", hosts, ExtendedKeyUsagePurpose::ServerAuth),
            Holder::Client => ("client", Vec::new(), ExtendedKeyUsagePurpose::ClientAuth),
        };
        let mut params = template(role, hosts, self.end_after(days))?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.extended_key_usages = vec![purpose];
        params.use_authority_key_identifier_extension = true;
        Ok(params.signed_by(key, &self.issuer).context(format!("cannot sign the {role}'s certificate"))?.pem())
    }

    /// The date on which a certificate for so many days expires.
    pub fn last_day(&self, days: u16) -> String {
        (rcgen::date_time_ymd(1970, 1, 1) + since_1970(self.end_after(days))).date().to_string()
    }

    /// No certificate outlives its authority.
    fn end_after(&self, days: u16) -> SystemTime {
        self.end.min(SystemTime::now() + DAY * days.into())
    }
}

/// The certificate starts a day ago, for machines whose clocks are behind.
fn template(role: &str, hosts: Vec<String>, end: SystemTime) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts).context("cannot put the hosts in a certificate")?;
    let serial = random();
    params.serial_number = Some(serial.into());
    params.distinguished_name.push(DnType::CommonName, format!("Holdfast {role} {serial:016x}"));
    params.not_before = rcgen::date_time_ymd(1970, 1, 1) + since_1970(SystemTime::now() - DAY);
    params.not_after = rcgen::date_time_ymd(1970, 1, 1) + since_1970(end);
    Ok(params)
}

fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// Yields a certificate's public key, and when it expires.
fn describe(certificate_pem: &str) -> Option<(Vec<u8>, SystemTime)> {
    let (_, pem) = x509_parser::pem::parse_x509_pem(certificate_pem.as_bytes()).ok()?;
    let certificate = pem.parse_x509().ok()?;
    let end = UNIX_EPOCH + Duration::from_secs(certificate.validity.not_after.timestamp().try_into().ok()?);
    Some((certificate.public_key().subject_public_key.data.to_vec(), end))
}
