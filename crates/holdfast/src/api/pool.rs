//! A pool, in this process or another.

use std::fmt;
use std::path::Path;

use holdfast_cluster::{Access, Change};

use super::error::public;
use super::{Result, Volume};
use crate::admin::Role;
use crate::home::Home;
use crate::host::Host;
use crate::node::Opening;

/// A pool that this program has opened or connected to. Dropping it is [`close`](Self::close) without the outcome.
pub struct Pool(Host);

impl Pool {
    /// Creates or opens the pool that a topology file describes, by the rules of `holdfast up`, and runs it on
    /// threads of this process. `holdfast` commands reach it as they would any running cluster. It serves neither
    /// NBD nor HTTP, and handles no signals.
    pub fn open(topology: impl AsRef<Path>) -> Result<Self> {
        let opened =
            Home::locate(topology.as_ref()).and_then(|home| Host::join_or_open(&home, Opening::new(Role::Library)));
        opened.map(|(host, _)| Self(host)).map_err(public)
    }

    /// Connects to the cluster that another process of the same release is running from this topology file.
    pub fn connect(topology: impl AsRef<Path>) -> Result<Self> {
        Home::locate(topology.as_ref()).and_then(|home| Host::join(&home)).map(|(host, _)| Self(host)).map_err(public)
    }

    /// Creates a volume that reads as zeros, and reserves its space. `size` is a multiple of 512 bytes.
    pub fn create_volume(&self, name: &str, size: u64) -> Result<()> {
        let change = Change::CreateVolume { name: name.to_owned(), size, thin: false };
        self.0.link().and_then(|mut link| link.change(change)).map(drop).map_err(public)
    }

    /// Attaches to the volume `VOL`, or read-only to the snapshot `VOL@SNAP`.
    pub fn attach(&self, name: &str) -> Result<Volume> {
        let mut link = self.0.link().map_err(public)?;
        link.attach(name, Access::Write, "a program").map_err(public)?;
        Ok(Volume::new(name, link))
    }

    /// Of a pool from [`open`](Self::open), makes every write durable and releases the disks; its volumes then fail
    /// with [`Error::Stopped`](super::Error::Stopped). A cluster from [`connect`](Self::connect) goes on running.
    pub fn close(self) -> Result<()> {
        self.0.close().map_err(public)
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").field("in_process", &matches!(self.0, Host::Own(_))).finish()
    }
}
