//! The addresses in `[nbd]` and `[http]`. Neither protocol checks who calls, so loopback is the default limit.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use holdfast_text::quoted;

use super::location::{check_path, resolve};
use super::section::{Checked, Section};

const KEYS: [&str; 2] = ["listen", "allow_remote"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Endpoint {
    Unix(PathBuf),
    Tcp(SocketAddr),
}

#[derive(Debug, Clone, Copy)]
pub struct Http {
    pub address: SocketAddr,
    pub allow_remote: bool,
}

pub fn nbd(root: &Section, folder: &Path) -> Checked<Vec<Endpoint>> {
    let default = vec![Endpoint::Unix(folder.join("nbd.sock"))];
    let Some(nbd) = root.table("nbd", &KEYS)? else { return Ok(default) };
    let allow_remote = nbd.flag("allow_remote")?;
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
            _ => tcp(text, allow_remote, "`unix:nbd.sock` or `127.0.0.1:10809`").map(Endpoint::Tcp),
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
    let Some(http) = root.table("http", &KEYS)? else { return Ok(None) };
    let allow_remote = http.flag("allow_remote")?;
    let Some(text) = http.text("listen")? else { return Ok(None) };
    let address = http.check("listen", tcp(text.trim(), allow_remote, "`127.0.0.1:8080`"))?;
    Ok(Some(Http { address, allow_remote }))
}

/// Takes no host name but `localhost`, so that what is exposed never depends on a resolver.
fn tcp(text: &str, allow_remote: bool, examples: &str) -> Result<SocketAddr, String> {
    let numeric = text.to_ascii_lowercase().replace("localhost:", "127.0.0.1:");
    let address: SocketAddr = numeric.parse().map_err(|_| {
        format!("{} is not an IP address with a port up to 65535; write for example {examples}", quoted(text))
    })?;
    if address.ip().to_canonical().is_loopback() || allow_remote {
        return Ok(address);
    }
    Err(format!(
        "{address} is not a loopback address, and anyone who can reach it is let in; use 127.0.0.1, or add \
         `allow_remote = true` to this table"
    ))
}
