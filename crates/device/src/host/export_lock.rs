//! Keeps two processes on this machine from using one NBD export, since the protocol has no locks.
//!
//! A lock is a name in the abstract socket namespace, which needs no file and ends with its process. The writer has
//! one name and each reader one of a few others. Each side binds its own name before it looks for the other's, so two
//! that race cannot both win.

use std::io;
use std::net::ToSocketAddrs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use holdfast_nbd::{Address, Uri};
use twox_hash::XxHash3_64;

use super::failed;
use crate::{Mode, OpenError};

const WRITER_SLOT: u8 = 0;
const READER_SLOTS: std::ops::RangeInclusive<u8> = 1..=32;

/// Held until dropped.
pub struct ExportLock {
    _names: Vec<UnixDatagram>,
}

impl ExportLock {
    /// Locks the export under every address that its server resolves to, and yields those too. It may block.
    pub fn acquire(uri: &Uri, mode: Mode) -> Result<(Self, Vec<Uri>), OpenError> {
        let aliases = resolve(uri)?;
        let keys = aliases.iter().map(|alias| XxHash3_64::oneshot(alias.0.to_string().as_bytes()));
        let names = keys.filter(|_| mode != Mode::Peek).map(|key| lock(key, mode.is_writable()));
        let lock = Self { _names: names.collect::<Result<_, _>>()? };
        Ok((lock, aliases.into_iter().map(|alias| alias.1).collect()))
    }
}

/// Yields each address twice: as the lock names it, and as it is best dialled.
fn resolve(uri: &Uri) -> Result<Vec<(Uri, Uri)>, OpenError> {
    let at = |address| Uri { address, export: uri.export.clone() };
    match &uri.address {
        // The canonical path may be too long for a socket's address.
        Address::Unix(path) => match path.canonicalize() {
            Ok(path) => Ok(vec![(at(Address::Unix(path)), uri.clone())]),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(failed("its socket does not exist, so its NBD server is not running there"))
            }
            Err(error) => Err(failed(error)),
        },
        Address::Tcp { host, port } => {
            let mut aliases = Vec::new();
            for found in (host.as_str(), *port).to_socket_addrs().map_err(failed)? {
                let alias = at(Address::Tcp { host: found.ip().to_canonical().to_string(), port: *port });
                if !aliases.iter().any(|(known, _)| *known == alias) {
                    aliases.push((alias.clone(), alias));
                }
            }
            Ok(aliases)
        }
    }
}

fn lock(key: u64, exclusive: bool) -> Result<UnixDatagram, OpenError> {
    let writer = WRITER_SLOT..=WRITER_SLOT;
    let (own, rivals) = if exclusive { (writer, READER_SLOTS) } else { (READER_SLOTS, writer) };
    let name = |slot| SocketAddr::from_abstract_name(format!("holdfast/export/{key:016x}/{slot}")).map_err(failed);
    for slot in own {
        let held = match UnixDatagram::bind_addr(&name(slot)?) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => continue,
            other => other.map_err(failed)?,
        };
        let probe = UnixDatagram::unbound().map_err(failed)?;
        for slot in rivals {
            if probe.connect_addr(&name(slot)?).is_ok() {
                return Err(OpenError::Busy);
            }
        }
        return Ok(held);
    }
    Err(OpenError::Busy)
}
