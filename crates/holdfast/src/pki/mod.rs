//! Makes and renews folders of certificates in qemu's layout.
//!
//! Every key is private from its creation, and is never replaced. A renewal keeps the key and replaces the certificate
//! in one rename, so a running server never reads a pair that does not match.

mod authority;
mod files;

use std::net::IpAddr;
use std::path::Path;

use rcgen::KeyPair;

use crate::failure::{Context, Failure, Result};
use authority::{Authority, Holder};
use files::{AUTHORITY, CLIENT, NewFile, SERVER};

/// What a command wrote.
pub struct Issued {
    pub files: Vec<&'static str>,
    /// The last day of the new certificates, as in `2031-12-24`.
    pub last_day: String,
}

/// Writes a new authority, and a server's and a client's certificate and key.
pub fn init(folder: &Path, hosts: Vec<String>, days: u16) -> Result<Issued> {
    let authority = Authority::generate()?;
    let mut files = vec![
        NewFile::private(AUTHORITY.key, authority.key_pem()),
        NewFile::public(AUTHORITY.certificate, authority.certificate_pem()),
    ];
    for (names, holder) in [(SERVER, Holder::Server(hosts)), (CLIENT, Holder::Client)] {
        let key = generate_key()?;
        files.push(NewFile::private(names.key, key.serialize_pem()));
        files.push(NewFile::public(names.certificate, authority.certify(&key, holder, days)?));
    }
    files::create_all(folder, &files)?;
    Ok(Issued { files: files.iter().map(|file| file.name).collect(), last_day: authority.last_day(days) })
}

/// Writes all that one more client needs into a folder of its own.
pub fn add_client(folder: &Path, destination: &Path, days: u16) -> Result<Issued> {
    let (authority, key) = (Authority::load(folder)?, generate_key()?);
    let files = [
        NewFile::public(AUTHORITY.certificate, authority.certificate_pem()),
        NewFile::private(CLIENT.key, key.serialize_pem()),
        NewFile::public(CLIENT.certificate, authority.certify(&key, Holder::Client, days)?),
    ];
    files::create_all(destination, &files)?;
    Ok(Issued { files: files.iter().map(|file| file.name).collect(), last_day: authority.last_day(days) })
}

/// Certifies afresh the server's and the client's key, whichever the folder has. With no `hosts` the server keeps its.
pub fn renew(folder: &Path, mut hosts: Vec<String>, days: u16) -> Result<Issued> {
    let authority = Authority::load(folder)?;
    let mut holders = Vec::new();
    if !hosts.is_empty() || folder.join(SERVER.key).exists() {
        if hosts.is_empty() {
            hosts = present_hosts(folder)?;
        }
        holders.push((SERVER, Holder::Server(hosts)));
    }
    if folder.join(CLIENT.key).exists() {
        holders.push((CLIENT, Holder::Client));
    }
    if holders.is_empty() {
        return Err(Failure::Other(format!("{} has neither {} nor {}", folder.display(), SERVER.key, CLIENT.key)));
    }
    let mut files = Vec::new();
    for (names, holder) in holders {
        let key = files::read_key(&folder.join(names.key))?;
        files.push(NewFile::public(names.certificate, authority.certify(&key, holder, days)?));
    }
    for file in &files {
        files::replace(folder, file)?;
    }
    Ok(Issued { files: files.iter().map(|file| file.name).collect(), last_day: authority.last_day(days) })
}

fn present_hosts(folder: &Path) -> Result<Vec<String>> {
    let doing = "cannot tell which hosts the server's certificate is for, so give --host";
    let hosts = holdfast_nbd::ServerTls::load(folder).context(doing)?.hosts().to_vec();
    if hosts.is_empty() { Err("it lists none").context(doing) } else { Ok(hosts) }
}

/// Checks a name or address for a certificate, and yields it in the form that clients compare.
pub fn check_host(text: &str) -> Result<String, String> {
    if let Ok(address) = text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
        if address.is_unspecified() {
            return Err("give a name or address that clients connect to, not the one to listen on".to_owned());
        }
        return Ok(address.to_string());
    }
    let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.trim_matches('-') == label
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let ends_in_number = name.rsplit('.').next().is_some_and(|last| last.bytes().all(|byte| byte.is_ascii_digit()));
    if name.len() > 253 || ends_in_number || !name.split('.').all(is_label) {
        return Err("write a host name in ASCII or an IP address, with no port, as in `nas.example.org`".to_owned());
    }
    Ok(name)
}

fn generate_key() -> Result<KeyPair> {
    KeyPair::generate().context("cannot generate a key")
}
