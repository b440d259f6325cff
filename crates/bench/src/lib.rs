//! Holdfast's benchmarks and simulated experiments.

/// Run experiments on simulated hard disks, or benchmark this machine
#[derive(Debug, clap::Args)]
pub struct Args {}

/// Why a benchmark gave no figures.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Usage(String),
}

impl Error {
    /// Whether the arguments or an input file were wrong.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Usage(_))
    }
}

/// Runs the chosen benchmark and prints its figures. Call it outside any async runtime.
pub fn run(_args: Args) -> Result<(), Error> {
    Err(Error::Usage("there are no benchmarks yet".into()))
}
