//! Finding the process that has a pool open, or becoming it.
//!
//! Whoever opens a pool first binds the admin socket beside its topology, and gives it up only after the disks. So
//! commands that start together share one host, and `up` can wait out a command instead of being refused by it.

use std::time::{Duration, Instant};

use holdfast_cluster::{Error, Refusal};

use crate::admin::{Greeting, Link, Role};
use crate::failure::{Context, Failure, Result};
use crate::home::Home;
use crate::node::{Node, Opening};
use crate::socket::{self, Claim};

/// How long to wait for a command to close the pool.
const PATIENCE: Duration = Duration::from_secs(30);

pub enum Host {
    Own(Node),
    Other(Home, Greeting),
}

impl Host {
    /// Joins the running cluster, or opens the pool. Only a command joins: the other roles must have the pool alone.
    pub fn join_or_open(home: &Home, opening: Opening) -> Result<(Self, Link)> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let admin = match socket::claim(&home.admin_socket()) {
                Ok(Claim::Ours(admin)) => Some(admin),
                Ok(Claim::Taken(stream)) => {
                    match Link::greeted(stream)? {
                        Some((link, host)) if suits(host, &opening) => {
                            return Ok((Self::Other(home.clone(), host), link));
                        }
                        Some((_, host)) if host.role != Role::Command => return Err(open_elsewhere(Some(host))),
                        host if Instant::now() > deadline => return Err(open_elsewhere(host.map(|(_, host)| host))),
                        _ => {}
                    }
                    std::thread::sleep(Duration::from_millis(20));
                    continue;
                }
                // A pool can be read from a folder that cannot be written.
                Err(error) if opening.read_only || opening.role == Role::Command => {
                    tracing::info!("other commands cannot reach this one through {}: {error}", home.folder.display());
                    None
                }
                Err(error) => {
                    return Err(error)
                        .context(format!("cannot make the admin socket {}", home.admin_socket().display()));
                }
            };
            let node = Node::start(home.clone(), admin, opening)?;
            let link = node.link();
            return Ok((Self::Own(node), link));
        }
    }

    /// Opens the pool for a role that never joins.
    pub fn open(home: &Home, opening: Opening) -> Result<(Node, Link)> {
        match Self::join_or_open(home, opening)? {
            (Self::Own(node), link) => Ok((node, link)),
            (Self::Other(_, host), _) => Err(open_elsewhere(Some(host))),
        }
    }

    /// Joins the running cluster, and never a command that is passing.
    pub fn join(home: &Home) -> Result<(Self, Link)> {
        match connect(home)? {
            Some((link, host)) if host.role != Role::Command => Ok((Self::Other(home.clone(), host), link)),
            _ => Err(Failure::NotRunning(home.shown.clone())),
        }
    }

    /// Another connection to the same host.
    pub fn link(&self) -> Result<Link> {
        match self {
            Self::Own(node) => Ok(node.link()),
            Self::Other(home, _) => connect(home)?.map(|(link, _)| link).ok_or(Failure::STOPPED),
        }
    }

    /// Whether background work goes on after the present command.
    pub fn is_lasting(&self) -> bool {
        matches!(self, Self::Other(_, host) if host.role != Role::Command)
    }

    /// Flushes and closes the pool, if this process opened it.
    pub fn close(self) -> Result<()> {
        match self {
            Self::Own(node) => node.close(),
            Self::Other(..) => Ok(()),
        }
    }
}

fn suits(host: Greeting, opening: &Opening) -> bool {
    opening.role == Role::Command && (host.role != Role::Command || opening.read_only || !host.read_only)
}

fn connect(home: &Home) -> Result<Option<(Link, Greeting)>> {
    let path = home.admin_socket();
    socket::connect(&path).context(format!("cannot connect to {}", path.display()))?.map_or(Ok(None), Link::greeted)
}

fn open_elsewhere(host: Option<Greeting>) -> Failure {
    let process = host.map(|host| format!(", in process {}", host.pid)).unwrap_or_default();
    let message = format!("the pool is open elsewhere{process}; stop that first, or see it with `holdfast status`");
    Error::Refused { reason: Refusal::OpenElsewhere, message }.into()
}
