//! When our own certificates are valid. Those of the peer are checked by rustls.

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use tokio_rustls::rustls::pki_types::UnixTime;

use super::TlsError;

const NOTICE_SECONDS: u64 = 30 * 86_400;
/// The end of the year 9999, which is the latest time that a certificate can name.
const LAST_SECOND: u64 = 253_402_300_799;

pub struct Dates {
    file: PathBuf,
    start: UnixTime,
    end: UnixTime,
}

impl Dates {
    pub fn of(certificate: &[u8], file: PathBuf) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
        let [start, end] = [certificate.validity.not_before, certificate.validity.not_after]
            .map(|time| UnixTime::since_unix_epoch(Duration::from_secs(time.timestamp().try_into().unwrap_or(0))));
        Some(Self { file, start, end })
    }

    pub fn end(&self) -> UnixTime {
        self.end
    }

    pub fn check(&self) -> Result<(), TlsError> {
        let (file, now) = (self.file.display(), UnixTime::now());
        if now < self.start {
            Err(TlsError(format!("{file} is not yet valid, until {}; check the clock", format_time(self.start))))
        } else if now > self.end {
            Err(TlsError(format!("{file} expired at {}; see `holdfast tls --help`", format_time(self.end))))
        } else {
            Ok(())
        }
    }

    /// Says so if the certificate is not valid, or soon will not be.
    pub fn warning(&self) -> Option<String> {
        if let Err(error) = self.check() {
            return Some(error.to_string());
        }
        let is_near = self.end.as_secs() < UnixTime::now().as_secs() + NOTICE_SECONDS;
        is_near
            .then(|| format!("{} expires at {}; see `holdfast tls --help`", self.file.display(), format_time(self.end)))
    }
}

pub fn format_time(time: UnixTime) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.as_secs().min(LAST_SECOND))).to_string()
}
