//! Why a benchmark stops.

use std::fmt::Display;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Why a benchmark gave no figures.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A wrong argument or input file.
    #[error("{0}")]
    Usage(String),
    /// A tool, a privilege or free space that the benchmark needs is not there.
    #[error("{0}")]
    Lacking(String),
    #[error("cannot {action}: {cause}")]
    Failed { action: String, cause: String },
    #[error("the simulated pool failed: {0}")]
    Engine(#[from] holdfast_cluster::Error),
    #[error("an NBD request failed: {0}")]
    Client(#[from] holdfast_nbd::ClientError),
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// Whether the arguments or an input file were wrong.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Usage(_))
    }

    pub(crate) fn failed(action: impl Display, cause: impl Display) -> Self {
        Self::Failed { action: action.to_string(), cause: cause.to_string() }
    }
}

/// Names what was being attempted.
pub(crate) trait Attempt<T> {
    fn to(self, action: impl Display) -> Result<T>;
}

impl<T, E: Display> Attempt<T> for std::result::Result<T, E> {
    fn to(self, action: impl Display) -> Result<T> {
        self.map_err(|cause| Error::failed(action, cause))
    }
}
