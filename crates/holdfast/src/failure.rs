//! Why a command or request failed.

use std::fmt::Display;
use std::io;

use serde::{Deserialize, Serialize};

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Engine(#[from] holdfast_cluster::Error),
    #[error(transparent)]
    Transfer(#[from] holdfast_replication::Error),
    #[error("{0}")]
    Topology(String),
    #[error("{0}")]
    Usage(String),
    #[error("no cluster is running for {0}; start one with `holdfast up`")]
    NotRunning(String),
    #[error("{0}")]
    Other(String),
}

impl Failure {
    pub const STOPPED: Self = Self::Engine(holdfast_cluster::Error::Stopped);

    pub fn exit_code(&self) -> u8 {
        if matches!(self, Self::Topology(_) | Self::Usage(_)) { 2 } else { 1 }
    }

    pub fn not_found(kind: &str, name: &str) -> Self {
        holdfast_cluster::Error::NotFound { kind: kind.to_owned(), name: name.to_owned() }.into()
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Other(error.to_string())
    }
}

/// Says what was being done when an error came.
pub trait Context<T> {
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|error| Failure::Other(format!("{doing}: {error}")))
    }
}
