//! Why a transfer failed, in a form that can be told to the other side.

use holdfast_cluster::Error as Engine;
use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// Trying again will not help until somebody has changed something.
    Refused,
    NoSpace,
    /// A part of a snapshot cannot be read.
    Lost,
    /// A pool cannot do the work now, or has stopped.
    Unavailable,
    /// The stream ended early, or its pipe failed.
    Cut,
    /// The bytes are no stream of this version.
    Damaged,
    /// What arrived whole does not add up to the sender's snapshot.
    Mismatch,
}

impl Error {
    pub(crate) fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(crate) fn damaged(what: &str) -> Self {
        Self::new(Kind::Damaged, format!("the stream is damaged: {what}"))
    }
}

impl From<Engine> for Error {
    fn from(error: Engine) -> Self {
        let kind = match error {
            Engine::NoSpace { .. } | Engine::HostFull { .. } => Kind::NoSpace,
            Engine::Lost | Engine::NotAuthentic { .. } => Kind::Lost,
            Engine::Detached => {
                let why = "the transfer was ended by a forced command, or by a later one to the same replica";
                return Self::new(Kind::Unavailable, why);
            }
            Engine::Unavailable(_) | Engine::Stopped => Kind::Unavailable,
            _ => Kind::Refused,
        };
        Self::new(kind, error.to_string())
    }
}
