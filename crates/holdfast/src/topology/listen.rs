//! The addresses in `[nbd]` and `[http]`. Only TLS checks who calls, so without it loopback is the default limit.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use holdfast_text::quoted;

use super::location::{check_path, resolve};
use super::section::{Checked, Section};

const NBD_KEYS: [&str; 3] = ["listen", "tls", "allow_remote"];
const HTTP_KEYS: [&str; 2] = ["listen", "allow_remote"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Endpoint {
    Unix(PathBuf),
    Tcp(SocketAddr),
}

/// Who may use NBD over TCP.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum NbdAccess {
    Loopback,
    Anyone,
    /// Those with a certificate from the authority in this folder.
    Tls(PathBuf),
}

#[derive(Debug, Clone, Copy)]
pub struct Http {
    pub address: SocketAddr,
    pub allow_remote: bool,
}

pub fn nbd_access(root: &Section, folder: &Path) -> Checked<NbdAccess> {
    let Some(nbd) = root.table("nbd", &NBD_KEYS)? else { return Ok(NbdAccess::Loopback) };
    let allow_remote = nbd.flag("allow_remote")?;
    let Some(path) = nbd.text("tls")? else {
        return Ok(if allow_remote { NbdAccess::Anyone } else { NbdAccess::Loopback });
    };
    nbd.check("tls", check_path(&path))?;
    Ok(NbdAccess::Tls(folder.join(path)))
}

pub fn nbd(root: &Section, folder: &Path) -> Checked<Vec<Endpoint>> {
    const REMEDIES: &str = "`tls = \"FOLDER\"` (see `holdfast tls init`) or `allow_remote = true`";
    let default = vec![Endpoint::Unix(folder.join("nbd.sock"))];
    let Some(nbd) = root.table("nbd", &NBD_KEYS)? else { return Ok(default) };
    let allow_remote = nbd_access(root, folder)? != NbdAccess::Loopback;
    let Some(texts) = nbd.texts("listen")? else { return Ok(default) };
    if texts.len() > 64 {
        return Err(nbd.flaw("listen", "the limit is 64 addresses"));
    }
    let mut endpoints = Vec::new();
    for text in texts.iter().map(|text| text.trim()) {
        let endpoint = match text.split_once(':') {
            Some((scheme, path)) if scheme.eq_ignore_ascii_case("unix") => {
                check_path(path).map(|()| Endpoint::Unix(resolve(&folder.join(path))))
            }
            _ => tcp(text, allow_remote, "`unix:nbd.sock` or `127.0.0.1:10809`", REMEDIES).map(Endpoint::Tcp),
        };
        let endpoint = nbd.check("listen", endpoint)?;
        if endpoints.contains(&endpoint) {
            return Err(nbd.flaw("listen", format!("{} is listed twice", quoted(text))));
        }
        endpoints.push(endpoint);
    }
    Ok(endpoints)
}

pub fn http(root: &Section) -> Checked<Option<Http>> {
    let Some(http) = root.table("http", &HTTP_KEYS)? else { return Ok(None) };
    let allow_remote = http.flag("allow_remote")?;
    let Some(text) = http.text("listen")? else { return Ok(None) };
    let address = http.check("listen", tcp(text.trim(), allow_remote, "`127.0.0.1:8080`", "`allow_remote = true`"))?;
    Ok(Some(Http { address, allow_remote }))
}

/// Takes no host name but `localhost`, so that what is exposed never depends on a resolver.
fn tcp(text: &str, allow_remote: bool, examples: &str, remedies: &str) -> Result<SocketAddr, String> {
    let numeric = text.to_ascii_lowercase().replace("localhost:", "127.0.0.1:");
    let address: SocketAddr = numeric.parse().map_err(|_| {
        format!("{} is not an IP address with a port up to 65535; write for example {examples}", quoted(text))
    })?;
    if address.ip().to_canonical().is_loopback() || allow_remote {
        return Ok(address);
    }
    Err(format!(
        "{address} is not a loopback address, and anyone who can reach it is let in; use 127.0.0.1, or add \
         {remedies} to this table"
    ))
}
