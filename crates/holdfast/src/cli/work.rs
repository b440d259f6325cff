//! Commands that start background work, and waiting for it, and `holdfast scrub`.

use std::io::IsTerminal;
use std::sync::mpsc::{RecvTimeoutError, channel};

use holdfast_cluster::{Change, DiskState, DiskStatus, Error, Health, LostRange, Status};
use serde::Serialize;

use super::terminal::{self, Progress, count, say_json};
use super::volume::apply;
use super::{Globals, status};
use crate::admin::{Link, Request};
use crate::failure::{Failure, Result};
use crate::host::Host;

const GOES_ON: &str = "The work goes on in the running cluster: see `holdfast status`.";

#[derive(clap::Args)]
pub struct Wait {
    /// Return only when the work is done, as always when no cluster is running
    #[arg(long)]
    wait: bool,
}

impl Wait {
    /// Makes a change, and says that it has `begun` or is `done`.
    pub fn run(&self, globals: &Globals, change: Change, begun: &str, done: &str) -> Result<()> {
        globals.operate(|host, link| {
            apply(link, change)?;
            if !self.finish(host, link)? {
                return if link.status()?.work.is_empty() { say!("{begun}") } else { say!("{begun} {GOES_ON}") };
            }
            say!("{done}")?;
            let status = link.status()?;
            if status.health == Health::Healthy { Ok(()) } else { status::say_summary(&status) }
        })
    }

    /// Waits if asked to, or if nobody else would carry on, and yields whether it did.
    fn finish(&self, host: &Host, link: &mut Link) -> Result<bool> {
        if !self.wait && host.is_lasting() {
            return Ok(false);
        }
        settle(host, link).map(|()| true)
    }
}

/// Waits for background work to end, and shows its progress on a terminal.
pub fn settle(host: &Host, link: &mut Link) -> Result<()> {
    let (waiting, is_waiting) = channel::<()>();
    let mut watcher = std::io::stderr().is_terminal().then(|| host.link()).transpose()?;
    std::thread::scope(|scope| {
        let _until_settled = waiting;
        scope.spawn(move || {
            let mut progress = Progress::new();
            while is_waiting.recv_timeout(Progress::INTERVAL) == Err(RecvTimeoutError::Timeout)
                && let Some(Ok(status)) = watcher.as_mut().map(Link::status)
            {
                if let Some(work) = status.work.first() {
                    progress.show(format_args!("{} {}", work.kind, terminal::share(work.done_bytes, work.total_bytes)));
                }
            }
        });
        link.perform(Request::Settle).map(drop)
    })
}

/// Verify everything in the pool, and repair what can be repaired
#[derive(clap::Args)]
#[command(after_help = "Examples:
  holdfast scrub          Start a scrub in the running cluster
  holdfast scrub --wait   Wait for it, and exit 1 if anything is lost")]
pub struct ScrubArgs {
    #[command(flatten)]
    wait: Wait,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// The counts are of what happened while the command ran.
#[derive(Serialize)]
struct ScrubReport<'a> {
    finished: bool,
    health: Health,
    read_errors: u64,
    checksum_errors: u64,
    repairs: u64,
    lost: &'a [LostRange],
}

pub fn scrub(globals: &Globals, args: ScrubArgs) -> Result<()> {
    globals.operate(|host, link| {
        let before = link.status()?;
        apply(link, Change::Scrub)?;
        let waited = args.wait.finish(host, link);
        let after = link.status()?;
        let finished = match waited {
            // Other work was given up, which takes nothing from the scrub's verdict.
            Err(Failure::Engine(Error::Unavailable(why)))
                if after.health != Health::Failed && after.work.is_empty() =>
            {
                terminal::note(why);
                true
            }
            waited => waited?,
        };
        let growth = |counter: fn(&DiskStatus) -> u64| {
            let total = |status: &Status| status.disks.iter().map(counter).sum::<u64>();
            total(&after).saturating_sub(total(&before))
        };
        let report = ScrubReport {
            finished,
            health: after.health,
            read_errors: growth(|disk| disk.read_errors),
            checksum_errors: growth(|disk| disk.checksum_errors),
            repairs: growth(|disk| disk.repairs),
            lost: &after.lost,
        };
        if args.json { say_json(&report) } else { say_scrub(&report, &after) }?;
        if finished && !after.lost.is_empty() {
            return Err(Failure::Other(format!("data is lost, in {}", count(after.lost.len(), "range"))));
        }
        Ok(())
    })
}

fn say_scrub(report: &ScrubReport, status: &Status) -> Result<()> {
    let ScrubReport { read_errors, checksum_errors, repairs, .. } = report;
    if !report.finished {
        return say!("Scrubbing. {GOES_ON}");
    }
    let verdict = match status.disks.iter().any(|disk| disk.state == DiskState::Missing && disk.allocated_bytes > 0) {
        true => "Scrubbed the disks that are present. The others follow when they return",
        false => "Scrub finished",
    };
    say!("{verdict}. Read errors: {read_errors}, checksum errors: {checksum_errors}, repairs: {repairs}.")?;
    status::say_summary(status)?;
    if report.lost.is_empty() { Ok(()) } else { status::say_lost(report.lost) }
}
