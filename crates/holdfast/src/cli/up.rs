//! `holdfast up`.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;

use clap::ValueHint;
use holdfast_cluster::{Error, Refusal, Status};
use holdfast_nbd::{Address, Target, TlsParameters, Uri};

use super::{Globals, parse, status, terminal};
use crate::admin::Role;
use crate::failure::{Failure, Result};
use crate::home::Home;
use crate::host::Host;
use crate::node::{Addresses, Certified, Opening, upkeep};
use crate::topology::Endpoint;
use crate::{shell, socket};

/// How many volumes get a line to paste.
const VOLUMES_SHOWN: usize = 8;

/// Create or open the pool, and serve it until Ctrl-C or SIGTERM
#[derive(clap::Args)]
#[command(after_help = "Examples:
  holdfast up                       Serve the pool of ./cluster.toml
  holdfast up /srv/tank/pool.toml   Serve another
  holdfast up --read-only           Serve what can be read of a pool that will not open")]
pub struct Args {
    /// The topology file, in place of -c
    #[arg(value_hint = ValueHint::FilePath)]
    topology: Option<PathBuf>,
    /// Serve what can be read, and write nothing
    #[arg(long, conflicts_with_all = ["force", "accept_loss"])]
    read_only: bool,
    /// Create the pool although its disks hold something else, or a pool was seen here before
    #[arg(long)]
    force: bool,
    /// Open for writing although disks are too few or stale; flushed writes that only the others hold are lost
    #[arg(long)]
    accept_loss: bool,
    /// Of histories that have diverged, keep the one on this disk and give up the others
    #[arg(long, value_name = "DISK", value_parser = parse::disk_name)]
    prefer: Option<String>,
    /// Use this member again although something else has been put on it, which is destroyed. May be repeated
    #[arg(long, value_name = "DISK", value_parser = parse::disk_name)]
    take_back: Vec<String>,
}

pub fn run(globals: &Globals, args: Args) -> Result<()> {
    let Args { topology, read_only, force, accept_loss, prefer, take_back } = args;
    let home = Home::locate(&topology.unwrap_or_else(|| globals.topology()))?;
    if globals.topology.is_some() && globals.home()?.file != home.file {
        return Err(Failure::Usage("two topologies were named; give either -c or the argument".to_owned()));
    }
    let opening = Opening { read_only, force, accept_loss, prefer, take_back, ..Opening::new(Role::Server) };
    let (node, mut link) = Host::open(&home, opening).inspect_err(|failure| {
        let is_news = match failure {
            Failure::Engine(Error::Refused { reason, .. }) => *reason != Refusal::OpenElsewhere,
            failure => matches!(failure, Failure::Engine(_)),
        };
        if is_news
            && !read_only
            && let Err(error) = upkeep::tell_of_refusal(&home, failure)
        {
            terminal::note(error);
        }
    })?;
    super::flush_logs();
    // A signal may already have stopped the node, and a server is of use even if nobody can read its greeting.
    if let Ok(status) = link.status()
        && let Err(error) = announce(&home, &status, &node.addresses)
    {
        terminal::note(error);
    }
    if let Err(error) = notify_service_manager() {
        terminal::note(format_args!("cannot tell the service manager that the cluster is ready: {error}"));
    }
    node.wait()
}

/// Lets systemd start the units that need the volumes.
fn notify_service_manager() -> std::io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_encoded_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(name),
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address?).map(drop)
}

fn announce(home: &Home, status: &Status, addresses: &Addresses) -> Result<()> {
    status::differences(home, status).iter().for_each(terminal::note);
    status::say_summary(status)?;
    status::say_work(status, true)?;
    for endpoint in &addresses.nbd {
        let (address, tls) = match (endpoint, &addresses.tls) {
            (Endpoint::Tcp(bound), Some(certified)) => certified_address(*bound, certified),
            _ => (client_address(endpoint), None),
        };
        // qemu takes no certificates in a URI.
        let tool = if tls.is_some() { "nbdinfo" } else { "qemu-img info" };
        let uri = |export: &str| {
            let uri = Uri { address: address.clone(), export: export.to_owned() };
            shell::word(&Target { uri, tls: tls.clone() }.to_string())
        };
        for volume in status.volumes.iter().take(VOLUMES_SHOWN) {
            say!("Volume {}: {tool} {}", volume.name, uri(&volume.name))?;
        }
        match status.volumes.len() {
            0 => say!("No volumes yet. After `holdfast volume create NAME SIZE`: {tool} {}", uri("NAME"))?,
            1..=VOLUMES_SHOWN => {}
            all => say!("All {all} volumes: nbdinfo --list {}", uri(""))?,
        }
    }
    if let Some(address) = addresses.http {
        say!("Status page: http://{address}/")?;
    }
    say!("Serving. Ctrl-C flushes and stops.")
}

/// Names the server as its certificate does, so that a client accepts it.
fn certified_address(bound: std::net::SocketAddr, certified: &Certified) -> (Address, Option<TlsParameters>) {
    let (ip, hosts) = (bound.ip().to_string(), &certified.hosts);
    let is_exact = |host: &&String| **host == ip || (ip == "127.0.0.1" && *host == "localhost");
    let exact = hosts.iter().find(is_exact);
    let hostname = exact.or(hosts.first()).unwrap_or(&ip).clone();
    let host = if exact.is_some() || bound.ip().is_unspecified() { hostname.clone() } else { ip };
    let tls = TlsParameters { certificates: certified.folder.clone(), hostname };
    (Address::Tcp { host, port: bound.port() }, Some(tls))
}

fn client_address(endpoint: &Endpoint) -> Address {
    match endpoint {
        Endpoint::Tcp(address) if address.ip().is_unspecified() => {
            Address::Tcp { host: "localhost".to_owned(), port: address.port() }
        }
        Endpoint::Tcp(address) => Address::Tcp { host: address.ip().to_string(), port: address.port() },
        Endpoint::Unix(path) if path.as_os_str().len() > socket::MAX_PATH_BYTES => {
            let folder = path.parent().unwrap_or(path).display();
            terminal::note(format_args!("the socket's full path is too long for clients, so run them in {folder}"));
            Address::Unix(path.file_name().unwrap_or_default().into())
        }
        Endpoint::Unix(path) => Address::Unix(path.clone()),
    }
}
