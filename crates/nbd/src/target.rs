//! NBD URIs that may ask for TLS: those of [`Uri`], and `nbds://` and `nbds+unix://`.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::str::FromStr;

use percent_encoding::{percent_decode_str, percent_encode};

use crate::uri::ESCAPED;
use crate::{Address, Uri, UriError};

/// An export, and how to reach it. It displays as the URI that other clients accept.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target {
    pub uri: Uri,
    pub tls: Option<TlsParameters>,
}

/// What [`ClientTls::load`](crate::ClientTls::load) needs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TlsParameters {
    /// The folder in `tls-certificates`.
    pub certificates: PathBuf,
    /// `tls-hostname`, or else the URI's host.
    pub hostname: String,
}

impl FromStr for Target {
    type Err = UriError;

    fn from_str(text: &str) -> Result<Self, UriError> {
        let Some((_, rest)) = text.split_at_checked(4).filter(|(family, _)| family.eq_ignore_ascii_case("nbds")) else {
            return Ok(Self { uri: text.parse()?, tls: None });
        };
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (mut socket, mut certificates, mut hostname) = (None, None, None);
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (slot, value) = match parameter.split_once('=') {
                Some(("socket", _)) => (&mut socket, parameter),
                Some(("tls-certificates", value)) => (&mut certificates, value),
                Some(("tls-hostname", value)) => (&mut hostname, value),
                Some(("tls-type", "x509") | ("tls-verify-peer", "1")) => continue,
                _ => return Err(UriError("the parameters of TLS are `tls-certificates` and `tls-hostname`")),
            };
            if slot.replace(value).is_some() || value.is_empty() {
                return Err(UriError("a parameter is empty or given twice"));
            }
        }
        let uri: Uri = format!("nbd{place}?{}", socket.unwrap_or_default()).parse()?;
        let certificates = certificates.ok_or(UriError("TLS needs `tls-certificates=` and a folder"))?;
        let certificates = OsString::from_vec(percent_decode_str(certificates).collect()).into();
        let hostname = match (hostname, &uri.address) {
            (Some(name), _) => percent_decode_str(name).decode_utf8_lossy().into_owned(),
            (None, Address::Tcp { host, .. }) => host.clone(),
            (None, Address::Unix(_)) => return Err(UriError("TLS on a Unix socket needs `tls-hostname=`")),
        };
        Ok(Self { uri, tls: Some(TlsParameters { certificates, hostname }) })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(TlsParameters { certificates, hostname }) = &self.tls else { return self.uri.fmt(f) };
        let plain = self.uri.to_string();
        let separator = if plain.contains('?') { '&' } else { '?' };
        let certificates = percent_encode(certificates.as_os_str().as_bytes(), ESCAPED);
        write!(f, "{}{separator}tls-certificates={certificates}", plain.replacen("nbd", "nbds", 1))?;
        match &self.uri.address {
            Address::Tcp { host, .. } if host == hostname => Ok(()),
            _ => write!(f, "&tls-hostname={}", percent_encode(hostname.as_bytes(), ESCAPED)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_and_displays_each_kind() {
        for (text, plain, tls) in [
            ("nbd://h/x", "nbd://h/x", None),
            ("NBDS://[::1]/x?tls-certificates=a%26b&tls-type=x509", "nbd://[::1]/x", Some(("a&b", "::1"))),
            ("nbds://h:1/?tls-hostname=nas&tls-certificates=/p", "nbd://h:1/", Some(("/p", "nas"))),
            ("nbds+unix:///x?tls-certificates=p&socket=s&tls-hostname=n", "nbd+unix:///x?socket=s", Some(("p", "n"))),
        ] {
            let tls = tls.map(|(folder, name)| TlsParameters { certificates: folder.into(), hostname: name.into() });
            let target = Target { uri: plain.parse().unwrap(), tls };
            assert_eq!(text.parse(), Ok(target.clone()));
            assert_eq!(target.to_string().parse(), Ok(target));
        }
    }

    #[test]
    fn names_what_is_wrong() {
        for (text, cause) in [
            ("nbds://h/x", "needs `tls-certificates="),
            ("nbds://h/x?tls-certificates=", "empty"),
            ("nbds://h/x?tls-certificates=a&tls-certificates=b", "twice"),
            ("nbds://h/x?tls-certificates=a&tls-verify-peer=0", "parameters of TLS"),
            ("nbds+unix:///x?socket=s&tls-certificates=a", "needs `tls-hostname="),
            ("nbd://h/x?tls-certificates=a", "no parameters"),
            ("nbdss://h/x?tls-certificates=a", "TLS"),
        ] {
            assert!(text.parse::<Target>().unwrap_err().0.contains(cause), "{text}");
        }
    }
}
