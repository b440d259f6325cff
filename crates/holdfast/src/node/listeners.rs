//! The addresses that `up` serves on. They are checked before the pool is opened, so that a busy one changes nothing,
//! and accept nobody until it is open.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use holdfast_cluster::Cluster;
use holdfast_nbd::{Listener, ServerTls};
use rustix::fs::Access;
use tokio::net::TcpSocket;

use super::{Addresses, Certified};
use crate::failure::{Context, Result};
use crate::socket::{self, Bound, Claim};
use crate::topology::{Endpoint, Http, NbdAccess, Topology};

enum Place {
    Unix(PathBuf),
    Tcp(TcpSocket, SocketAddr),
}

pub struct Reserved {
    nbd: Vec<Place>,
    tls: Option<(PathBuf, ServerTls)>,
    http: Option<Http>,
}

/// Dropping it removes the sockets' files and stops the status page.
#[derive(Default)]
pub struct Listening {
    pub nbd: Vec<Listener>,
    pub tls: Option<ServerTls>,
    pub addresses: Addresses,
    files: Vec<Bound>,
    page: Option<holdfast_observe::Server>,
}

impl Reserved {
    pub fn new(topology: &Topology) -> Result<Self> {
        let reserve = |endpoint: &Endpoint| match endpoint {
            Endpoint::Unix(path) => check_unix(path).map(|()| Place::Unix(path.clone())).context(doing(path.display())),
            &Endpoint::Tcp(address) => bind(address).map(|socket| Place::Tcp(socket, address)).context(doing(address)),
        };
        let nbd = topology.nbd.iter().map(reserve).collect::<Result<_>>()?;
        if let Some(http) = topology.http {
            bind(http.address).context(doing(http.address))?;
        }
        Ok(Self { nbd, tls: load_tls(topology)?, http: topology.http })
    }

    pub fn listen(self, cluster: &Cluster) -> Result<Listening> {
        let mut listening = Listening::default();
        if let Some((folder, tls)) = self.tls {
            listening.addresses.tls = Some(Certified { folder, hosts: tls.hosts().to_vec() });
            listening.tls = Some(tls);
        }
        if let Some(Http { address, allow_remote }) = self.http {
            let page =
                holdfast_observe::Server::start(address, allow_remote, cluster.clone()).context(doing(address))?;
            listening.addresses.http = Some(page.address());
            listening.page = Some(page);
        }
        for place in self.nbd {
            match place {
                Place::Unix(path) => {
                    let Claim::Ours(bound) = socket::claim(&path).context(doing(path.display()))? else {
                        return Err(in_use()).context(doing(path.display()));
                    };
                    listening.nbd.push(bound.listener()?.into());
                    listening.files.push(bound);
                    listening.addresses.nbd.push(Endpoint::Unix(path));
                }
                Place::Tcp(socket, address) => {
                    let listener = socket.listen(1024).context(doing(address))?;
                    listening.addresses.nbd.push(Endpoint::Tcp(listener.local_addr()?));
                    listening.nbd.push(listener.into());
                }
            }
        }
        Ok(listening)
    }
}

/// Also warns of settings that may not do what was meant.
fn load_tls(topology: &Topology) -> Result<Option<(PathBuf, ServerTls)>> {
    let has_tcp = topology.nbd.iter().any(|endpoint| matches!(endpoint, Endpoint::Tcp(_)));
    match &topology.nbd_access {
        NbdAccess::Tls(folder) => {
            let tls = ServerTls::load(folder).context("cannot serve TLS (see `tls` in the topology)")?;
            if !has_tcp {
                tracing::warn!("`tls` in [nbd] has no effect, since `listen` names no TCP address");
            }
            return Ok(Some((folder.clone(), tls)));
        }
        NbdAccess::Anyone if has_tcp => tracing::warn!(
            "`allow_remote` in [nbd] lets anyone who reaches the port read and write every volume; to require TLS and \
             a certificate, run `holdfast tls init` and set `tls` in its place"
        ),
        _ => {}
    }
    Ok(None)
}

fn doing(address: impl std::fmt::Display) -> String {
    format!("cannot listen on {address} (see `listen` in the topology)")
}

fn in_use() -> io::Error {
    io::Error::other("another server is listening there")
}

fn check_unix(path: &Path) -> io::Result<()> {
    if socket::connect(path)?.is_some() {
        return Err(in_use());
    }
    Ok(rustix::fs::access(path.parent().unwrap_or(path), Access::WRITE_OK)?)
}

fn bind(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}
