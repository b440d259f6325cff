//! Puts a failed handshake into words. In them, "it" is the peer, whether a client or a server.

use std::io;

use tokio_rustls::rustls::{AlertDescription, CertificateError, Error};

use super::dates::format_time;

/// Rewords an error of TLS, which has the kind `InvalidData`. Any other is passed on.
pub fn explain(error: io::Error) -> io::Error {
    let words = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        None => return error,
        Some(Error::InvalidCertificate(flaw)) => its_certificate(flaw),
        Some(Error::NoCertificatesPresented) => "it showed no certificate".into(),
        Some(Error::AlertReceived(alert)) => its_complaint(*alert),
        Some(Error::InvalidMessage(_)) => "it sent something that is not TLS".into(),
        Some(other) => format!("TLS failed: {other}"),
    };
    io::Error::new(io::ErrorKind::InvalidData, words)
}

fn its_certificate(flaw: &CertificateError) -> String {
    use CertificateError::*;
    let problem = match flaw {
        ExpiredContext { not_after, .. } => format!("expired at {}", format_time(*not_after)),
        NotValidYetContext { not_before, .. } => format!("is not yet valid, until {}", format_time(*not_before)),
        NotValidForNameContext { expected, .. } => {
            format!("is not for the host name `{}`; use a name that it lists, or `tls-hostname=`", expected.to_str())
        }
        // Another authority of the same name shows only in the signature.
        UnknownIssuer | BadSignature => "is from another authority than that of ca-cert.pem".into(),
        Revoked => "is revoked by ca-crl.pem".into(),
        InvalidPurpose | InvalidPurposeContext { .. } => "is for another purpose, such as the other side's".into(),
        other => format!("cannot be used: {other}"),
    };
    format!("its certificate {problem}")
}

fn its_complaint(alert: AlertDescription) -> String {
    use AlertDescription::*;
    match alert {
        CertificateRequired => "it requires a certificate, and there is no client-cert.pem".into(),
        CertificateExpired => "it says that our certificate has expired or is not yet valid".into(),
        CertificateRevoked => "it says that our certificate is revoked".into(),
        UnknownCA | DecryptError => "it says that our certificate is from another authority than its own".into(),
        BadCertificate => "it rejects our certificate, perhaps as one for another host name".into(),
        other => format!("it ended TLS with the alert {other:?}"),
    }
}
