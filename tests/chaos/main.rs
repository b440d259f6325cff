//! The scenarios in `chaos/`, their verdicts, and a fixed set of fuzz runs.

mod campaigns;
mod scenarios;
mod verdicts;

use std::path::{Path, PathBuf};

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../chaos")
}
