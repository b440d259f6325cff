//! `holdfast status`.

use std::time::Duration;

use holdfast_cluster::{DiskStatus, Error, Health, LostRange, Refusal, ReplicaStatus, Status, Work};
use holdfast_text::{format_duration, format_size};
use serde::Serialize;

use super::Globals;
use super::terminal::{self, say_json, say_table};
use crate::failure::{Failure, Result};
use crate::home::Home;
use crate::topology::{self, PendingRename, Topology};

const LOST_RANGES_SHOWN: usize = 20;
const EVENTS_SHOWN: usize = 5;

/// Show health, space, disks, volumes and running work
#[derive(clap::Args)]
#[command(after_help = "Examples:
  holdfast status
  holdfast status --json | jq -r '.disks[] | \"\\(.name) \\(.state)\"'
  holdfast status --check > /dev/null || echo 'the pool needs attention'")]
pub struct Args {
    /// Exit 1 unless the pool is healthy
    #[arg(long)]
    check: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    status: Status,
    running: bool,
    topology_differences: Vec<String>,
}

pub fn run(globals: &Globals, args: Args) -> Result<()> {
    let home = globals.home()?;
    let outcome = globals.inspect(|host, link| {
        let status = link.status()?;
        let report = Report { topology_differences: differences(&home, &status), running: host.is_lasting(), status };
        if args.json { say_json(&report) } else { say_report(&report) }?;
        match report.status.health {
            health if args.check && health != Health::Healthy => {
                Err(Failure::Other(format!("the pool is {}", word(health))))
            }
            _ => Ok(()),
        }
    });
    // A script that watches the health should hear of a pool that is too broken even to be looked at.
    if let Err(Failure::Engine(Error::Refused { reason: Refusal::TooFewMembers | Refusal::Damaged, message })) =
        &outcome
        && args.json
    {
        let mut status = Status::default();
        (status.health, status.problems) = (Health::Failed, vec![message.clone()]);
        say_json(&Report { status, running: false, topology_differences: Vec::new() })?;
    }
    outcome
}

/// A running cluster outlives a mistake in its file, and so does the report on it.
pub fn differences(home: &Home, status: &Status) -> Vec<String> {
    let compared = Topology::load(home).and_then(|mut topology| {
        if let Some(rename) = PendingRename::load(home)? {
            rename.foresee(&mut topology.volumes, status);
        }
        Ok(topology::differences(&topology, status, &home.folder))
    });
    compared.unwrap_or_else(|error| vec![error.to_string()])
}

pub fn say_summary(status: &Status) -> Result<()> {
    let layout = match status.layout.as_str() {
        "mirror" => format!("mirror of {} copies", status.redundancy + 1),
        layout => layout.to_owned(),
    };
    say!(
        "Pool {} is {}: {layout}, {} used of {}, {} available",
        status.name,
        word(status.health),
        format_size(status.used_bytes),
        format_size(status.capacity_bytes),
        format_size(status.available_bytes)
    )?;
    status.problems.iter().chain(&status.notes).try_for_each(|problem| say!("  {problem}"))
}

pub fn say_work(status: &Status, running: bool) -> Result<()> {
    let state = if running && !status.read_only { "Running" } else { "Paused" };
    let share = |work: &Work| terminal::share(work.done_bytes, work.total_bytes);
    status.work.iter().try_for_each(|work| say!("{state}: {} {}", work.kind, share(work)))
}

pub fn say_lost(lost: &[LostRange]) -> Result<()> {
    say!("Lost: these ranges read as errors until their disks answer or they are overwritten.")?;
    let row = |range: &LostRange| [range.volume.clone(), range.offset.to_string(), range.length.to_string()];
    say_table(1, ["VOLUME", "OFFSET", "LENGTH"], lost.iter().take(LOST_RANGES_SHOWN).map(row))?;
    if lost.len() > LOST_RANGES_SHOWN {
        say!("`holdfast status --json` lists all {}.", lost.len())?;
    }
    Ok(())
}

fn say_report(Report { status, running, topology_differences }: &Report) -> Result<()> {
    say_summary(status)?;
    match (running, status.read_only) {
        (false, _) => say!("The cluster is not running.")?,
        (true, true) => say!("The cluster is read-only.")?,
        (true, false) => {}
    }
    say_work(status, *running)?;
    match status.scrub.last_finished {
        Some(time) => say!("The last scrub finished at {time}.")?,
        None => say!("No scrub has finished yet.")?,
    }
    say!("")?;
    let headings = ["DISK", "STATE", "PATH", "SIZE", "ALLOCATED", "ERRORS R/W/SUM", "REPAIRS"];
    say_table(3, headings, status.disks.iter().map(disk_row))?;
    for disk in status.disks.iter().filter(|disk| !disk.detail.is_empty()) {
        say!("  {}: {}", disk.name, disk.detail)?;
    }
    if !status.volumes.is_empty() {
        say!("")?;
        let rows = status.volumes.iter().map(|volume| {
            let size = format!("{}{}", if volume.thin { "thin " } else { "" }, format_size(volume.size_bytes));
            let (snapshots, clients) = (volume.snapshots.len().to_string(), volume.clients.len().to_string());
            [super::volume::name_and_lock(volume), size, format_size(volume.used_bytes), snapshots, clients]
        });
        say_table(1, ["VOLUME", "SIZE", "USED", "SNAPSHOTS", "CLIENTS"], rows)?;
    }
    if !status.replicas.is_empty() {
        say!("")?;
        say_table(4, ["REPLICA", "OF", "SNAPSHOT", "PARTIAL", "AGE"], status.replicas.iter().map(replica_row))?;
    }
    if !status.lost.is_empty() {
        say!("")?;
        say_lost(&status.lost)?;
    }
    if *running && !status.events.is_empty() {
        say!("\nLatest events, by seconds since the start:")?;
        for event in &status.events[status.events.len().saturating_sub(EVENTS_SHOWN)..] {
            say!("{:>9.1}  {}", event.at_ms as f64 / 1000.0, event.text)?;
        }
    }
    topology_differences.iter().try_for_each(|difference| say!("\nNote: {difference}"))
}

fn replica_row(replica: &ReplicaStatus) -> [String; 5] {
    let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".to_owned());
    let (name, origin) = match &replica.target {
        Some(target) => (format!("{}/{}", target.pool, target.volume), Some(replica.volume.clone())),
        None => (replica.volume.clone(), None),
    };
    let age = replica.age_seconds.map(|seconds| format_duration(Duration::from_secs(seconds)));
    [name, or_dash(origin), or_dash(replica.snapshot.clone()), or_dash(replica.partial.clone()), or_dash(age)]
}

fn disk_row(disk: &DiskStatus) -> [String; 7] {
    [
        disk.name.clone(),
        word(disk.state) + if disk.fast { ", fast" } else { "" } + if disk.slow { ", slow" } else { "" },
        disk.path.clone(),
        format_size(disk.size_bytes),
        format_size(disk.allocated_bytes),
        format!("{}/{}/{}", disk.read_errors, disk.write_errors, disk.checksum_errors),
        disk.repairs.to_string(),
    ]
}

/// A state as JSON spells it.
pub fn word(state: impl std::fmt::Debug) -> String {
    format!("{state:?}").to_lowercase()
}
