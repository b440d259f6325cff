//! NBD URIs: `nbd://host[:port]/export` and `nbd+unix:///export?socket=PATH`.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

const DEFAULT_PORT: u16 = 10809;
pub(crate) const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'@');

/// Where a server listens.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    Unix(PathBuf),
    /// `host` is a name or an IP address, without brackets.
    Tcp {
        host: String,
        port: u16,
    },
}

/// One export of one server. It displays as the URI that other clients accept.
///
/// It has no room for TLS, so `nbds://` parses only as a [`Target`](crate::Target).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Uri {
    pub address: Address,
    pub export: String,
}

/// Why some text is not an NBD URI.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0}; write nbd://HOST[:PORT]/EXPORT, nbds://HOST[:PORT]/EXPORT?tls-certificates=FOLDER or \
     nbd+unix:///EXPORT?socket=PATH"
)]
pub struct UriError(pub(crate) &'static str);

impl Uri {
    /// Whether the text is meant as an NBD URI, well formed or not, rather than as a path.
    pub fn is_meant(text: &str) -> bool {
        text.split_once("://").is_some_and(|(scheme, _)| {
            let family = scheme.split('+').next().unwrap_or_default();
            family.eq_ignore_ascii_case("nbd") || family.eq_ignore_ascii_case("nbds")
        })
    }
}

impl FromStr for Uri {
    type Err = UriError;

    fn from_str(text: &str) -> Result<Self, UriError> {
        let (scheme, rest) = text.split_once("://").ok_or(UriError("the scheme is missing"))?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
        let export = percent_decode_str(export).decode_utf8().map_err(|_| UriError("the export name is not UTF-8"))?;
        let address = match scheme.to_ascii_lowercase().as_str() {
            "nbd" | "nbd+tcp" if query.is_empty() => tcp_address(authority)?,
            "nbd" | "nbd+tcp" => return Err(UriError("a TCP address takes no parameters without TLS")),
            "nbd+unix" if authority.is_empty() => unix_address(query)?,
            "nbd+unix" => return Err(UriError("a Unix socket has no host")),
            "nbds" | "nbds+unix" => return Err(UriError("TLS is not supported here")),
            _ => return Err(UriError("the scheme is not supported")),
        };
        Ok(Self { address, export: export.into_owned() })
    }
}

fn tcp_address(authority: &str) -> Result<Address, UriError> {
    let (host, port) = match authority.strip_prefix('[') {
        Some(rest) => rest.split_once(']').ok_or(UriError("the IPv6 address lacks its `]`"))?,
        None => authority.split_at(authority.find(':').unwrap_or(authority.len())),
    };
    if host.is_empty() || host.contains(['@', '[', ']']) {
        return Err(UriError("the host is missing or malformed"));
    }
    let port = match port {
        "" => Some(DEFAULT_PORT),
        _ => port.strip_prefix(':').and_then(|digits| digits.parse().ok()).filter(|port| *port != 0),
    };
    Ok(Address::Tcp { host: host.to_owned(), port: port.ok_or(UriError("the port is not from 1 to 65535"))? })
}

fn unix_address(query: &str) -> Result<Address, UriError> {
    match query.strip_prefix("socket=") {
        None | Some("") => Err(UriError("`?socket=` and a path are missing")),
        Some(path) if path.contains('&') => Err(UriError("`socket` is the only parameter (a `&` in a path is `%26`)")),
        Some(path) => Ok(Address::Unix(OsString::from_vec(percent_decode_str(path).collect()).into())),
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let export = percent_encode(self.export.as_bytes(), ESCAPED);
        match &self.address {
            Address::Unix(path) => {
                write!(f, "nbd+unix:///{export}?socket={}", percent_encode(path.as_os_str().as_bytes(), ESCAPED))
            }
            Address::Tcp { host, port } if host.contains(':') => write!(f, "nbd://[{host}]:{port}/{export}"),
            Address::Tcp { host, port } => write!(f, "nbd://{host}:{port}/{export}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tcp(host: &str, port: u16, export: &str) -> Uri {
        Uri { address: Address::Tcp { host: host.into(), port }, export: export.into() }
    }

    #[test]
    fn parses_and_displays_both_kinds() {
        let unix = Uri { address: Address::Unix("/run/é a&b.sock".into()), export: "vm@mon day".into() };
        for (text, uri) in [
            ("nbd://localhost", tcp("localhost", 10809, "")),
            ("NBD://127.0.0.1:99/a/b", tcp("127.0.0.1", 99, "a/b")),
            ("nbd://[::1]:7//abs", tcp("::1", 7, "/abs")),
            ("nbd+unix:///vm@mon%20day?socket=/run/%C3%A9 a%26b.sock", unix),
        ] {
            assert!(Uri::is_meant(text));
            assert_eq!(text.parse(), Ok(uri.clone()));
            assert_eq!(uri.to_string().parse(), Ok(uri));
        }
    }

    #[test]
    fn names_what_is_wrong() {
        for (text, cause) in [
            ("nbds://h/x", "TLS"),
            ("nbd+vsock://2/x", "scheme"),
            ("nbd:///x", "host"),
            ("nbd://h:70000", "port"),
            ("nbd://[::1/x", "IPv6"),
            ("nbd://h/%ff", "UTF-8"),
            ("nbd+unix:///x", "socket="),
            ("nbd+unix://x?socket=s", "no host"),
        ] {
            assert!(text.parse::<Uri>().unwrap_err().0.contains(cause), "{text}");
        }
        assert!(!Uri::is_meant("nbd/disk.img"));
    }
}
