//! Experiments with the real actors on simulated hard disks.

mod experiments;
mod hard_disk;
mod trace;
mod trial;
mod workload;

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use holdfast_text::format_size;
use tempfile::NamedTempFile;

use self::hard_disk::HardDisk;
use self::trial::{CACHE_BYTES, DISKS, OUTSTANDING};
use self::workload::{Pattern, Workload};
use crate::error::{Attempt, Error, Result};
use crate::figures::Findings;
use crate::{PAGE, html};

#[derive(Debug, clap::Args)]
pub(crate) struct Experiments {
    /// Write the simulated figures with graphs to this HTML file, in place of printing them
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// The generated workloads to use [default: all, or none with --trace]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    workload: Vec<Pattern>,
    /// Replay a file of lines such as `read FILE PAGE`, `write FILE PAGE` and `delete FILE`
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Seeds the generated workloads
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
}

impl Experiments {
    pub fn run(self) -> Result<()> {
        let (workloads, about) = self.workloads()?;
        // A bad path should be known before the experiments run.
        self.report.as_deref().map(draft_beside).transpose()?;
        let findings = Findings {
            simulated: true,
            setting: format!(
                "Every figure here is simulated: the real actors ran on a model of hard disks, with a clock that \
                 charges nothing for the processor. {} Unless a section says otherwise, the pool is raid5 on {DISKS} \
                 disks with a cold write-back cache of {}, and clients keep {OUTSTANDING} requests outstanding.{about}",
                HardDisk::describe(),
                format_size(CACHE_BYTES),
            ),
            sections: vec![
                experiments::queue_order(&workloads)?,
                experiments::cache_size(&workloads)?,
                experiments::write_policy(&workloads)?,
                experiments::layouts(&workloads)?,
            ],
        };
        if let Some(path) = &self.report {
            let mut draft = draft_beside(path)?;
            let action = format!("write {}", path.display());
            draft.write_all(html::render(&findings).as_bytes()).to(&action)?;
            draft.persist(path).to(&action)?;
            if !self.json {
                return writeln!(std::io::stdout(), "Wrote the simulated figures to {}", path.display()).to("print");
            }
        }
        findings.print(self.json)
    }

    /// The workloads, and sentences about them.
    fn workloads(&self) -> Result<(Vec<Workload>, String)> {
        let all = self.workload.is_empty() && self.trace.is_none();
        let patterns = Pattern::value_variants().iter().filter(|pattern| all || self.workload.contains(pattern));
        let mut workloads: Vec<Workload> = patterns.map(|pattern| pattern.workload(self.seed)).collect();
        let mut about = String::new();
        if !workloads.is_empty() {
            about += &format!(" {} The seed is {}.", Pattern::describe(), self.seed);
        }
        if let Some(path) = &self.trace {
            let trace = trace::load(path)?;
            let (requests, size) = (trace.requests.len(), format_size(trace.pages * PAGE));
            about += &format!(" The trace, {}, is {requests} requests to {size} of pages.", path.display());
            workloads.push(trace);
        }
        Ok((workloads, about))
    }
}

/// Opens a temporary file that can take the report's name.
fn draft_beside(path: &Path) -> Result<NamedTempFile> {
    let refuse = |why: &dyn std::fmt::Display| Error::Usage(format!("cannot write {}: {why}", path.display()));
    let is_html =
        path.extension().is_some_and(|end| end.eq_ignore_ascii_case("html") || end.eq_ignore_ascii_case("htm"));
    if path.metadata().is_ok_and(|old| !old.is_file() || (old.len() > 0 && !is_html)) {
        return Err(refuse(&"it exists and is not an HTML file; choose a name that ends in .html"));
    }
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut builder = tempfile::Builder::new();
    builder.permissions(PermissionsExt::from_mode(0o666)).tempfile_in(folder).map_err(|error| refuse(&error.kind()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_never_replaces_another_kind_of_file() {
        let folder = tempfile::tempdir().unwrap();
        for name in ["a.img", "old.html"] {
            std::fs::write(folder.path().join(name), "contents").unwrap();
        }
        for (name, allowed) in
            [("a.img", false), (".", false), ("absent/r.html", false), ("old.html", true), ("r", true)]
        {
            assert_eq!(draft_beside(&folder.path().join(name)).is_ok(), allowed, "{name}");
        }
    }
}
