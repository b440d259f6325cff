//! `holdfast send`, `holdfast receive` and `holdfast replicate`. The host does the work, on files that it is handed.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Child, ExitStatus};
use std::time::{Duration, Instant};

use holdfast_cluster::{Change, Replicate};
use holdfast_replication::{Kind, Outcome, Plan};
use holdfast_text::format_size;

use super::parse::{self, SnapshotName};
use super::terminal::{self, Progress, count, say_json};
use super::{Globals, volume};
use crate::admin::{Link, SERVE_ARGUMENTS, Transfer, Transferred, unexpected};
use crate::failure::{Context, Failure, Result};

/// How long the command of `replicate` may take to end once its input has.
const EXIT_PATIENCE: Duration = Duration::from_secs(30);

/// Write a snapshot, or what has changed in it since another, to standard output as a stream
#[derive(clap::Args)]
#[command(after_help = "Examples:
  holdfast send vm@monday > monday.stream
  holdfast send vm@tuesday --from vm@monday | ssh backup holdfast -c /pool/cluster.toml receive vm

`holdfast replicate` finds the base by itself, and resumes after a cut.")]
pub struct SendArgs {
    #[arg(value_name = "VOL@SNAP", value_parser = parse::snapshot_name)]
    snapshot: SnapshotName,
    /// Send only what differs from this snapshot, which the receiver must have
    #[arg(long, value_name = "VOL@BASE", value_parser = parse::snapshot_name)]
    from: Option<SnapshotName>,
}

/// Apply a stream from standard input to a replica, which a full stream creates
#[derive(clap::Args)]
#[command(after_help = "Examples:
  holdfast receive vm < monday.stream
  cat monday.stream tuesday.stream | holdfast receive vm
  holdfast receive vm --abort

A replica is read-only until `holdfast volume promote`.")]
pub struct ReceiveArgs {
    #[arg(value_parser = parse::volume_name, required_unless_present = "serve")]
    name: Option<String>,
    /// Drop what a stream that was cut short has left
    #[arg(long)]
    abort: bool,
    /// With --abort: also end a receive that is still running
    #[arg(long, requires = "abort")]
    force: bool,
    /// Be the other end of `holdfast replicate`, which adds this to its command
    #[arg(long, conflicts_with_all = ["name", "abort"])]
    serve: bool,
}

/// Bring a replica in another pool up to a volume's newest snapshot
#[derive(clap::Args)]
#[command(after_help = "Examples:
  holdfast replicate vm -- ssh backup holdfast -c /pool/cluster.toml
  holdfast replicate vm --as home-vm -- holdfast -c /media/usb/cluster.toml

It sends the snapshots that the replica lacks, and after a cut it goes on where it stopped.
To restore, run it the other way, and then `holdfast volume promote`.")]
pub struct ReplicateArgs {
    #[arg(value_name = "VOL", value_parser = parse::volume_name)]
    volume: String,
    /// The replica's name [default: VOL]
    #[arg(long = "as", value_name = "NAME", value_parser = parse::volume_name)]
    name: Option<String>,
    /// Go on although the replica has later snapshots that the volume lacks. They stay, and are held
    #[arg(long)]
    accept_diverged: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Starts holdfast on the other pool. It is given further arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

fn standard_files() -> Result<[OwnedFd; 2]> {
    Ok([io::stdin().as_fd().try_clone_to_owned()?, io::stdout().as_fd().try_clone_to_owned()?])
}

fn run_with_progress(link: &mut Link, transfer: Transfer, client: &str, files: [OwnedFd; 2]) -> Result<Transferred> {
    let mut line = Progress::new();
    link.transfer(transfer, client, files, |progress| {
        if !progress.snapshot.is_empty() {
            line.show(format_args!(
                "{} {}",
                progress.snapshot,
                terminal::share(progress.done_bytes, progress.total_bytes)
            ));
        }
    })
}

pub fn send(globals: &Globals, SendArgs { snapshot, from }: SendArgs) -> Result<()> {
    if io::stdout().is_terminal() {
        return Err(Failure::Usage("a stream is not for a terminal; send it to a file or a pipe".to_owned()));
    }
    let transfer = Transfer::Send { snapshot: snapshot.to_string(), base: from.map(|base| base.to_string()) };
    globals.operate_undeclared(|_, link| run_with_progress(link, transfer, "send", standard_files()?).map(drop))
}

pub fn receive(globals: &Globals, args: ReceiveArgs) -> Result<()> {
    if !args.abort && io::stdin().is_terminal() {
        return Err(Failure::Usage("a stream cannot be typed; take it from a file or a pipe".to_owned()));
    }
    globals.operate_undeclared(|_, link| match args.name {
        // The sender reports what goes wrong in the conversation.
        None => match link.transfer(Transfer::Serve, "replicate", standard_files()?, drop) {
            Ok(_) | Err(Failure::Transfer(_)) => Ok(()),
            Err(failure) => Err(failure).context("on the receiving side"),
        },
        Some(name) if args.abort => {
            let step = Replicate::Drop { force: args.force };
            volume::apply_forcible(link, Change::Replicate { volume: name.clone(), step })?;
            say!("Dropped the partial receive of {name}.")
        }
        Some(name) => {
            let outcome =
                run_with_progress(link, Transfer::Receive { name: name.clone() }, "receive", standard_files()?);
            let Transferred::Received(snapshots) = outcome? else { return Err(unexpected()) };
            snapshots.iter().try_for_each(|snapshot| say!("Received {name}@{snapshot}."))
        }
    })
}

pub fn replicate(
    globals: &Globals,
    ReplicateArgs { volume, name, accept_diverged, json, command }: ReplicateArgs,
) -> Result<()> {
    globals.operate_undeclared(|_, link| {
        volume::find(link, &volume)?;
        let (program, ((its_input, output), (input, its_output))) = (command[0].display(), (io::pipe()?, io::pipe()?));
        let spawned = std::process::Command::new(&command[0])
            .args(&command[1..])
            .args(SERVE_ARGUMENTS)
            .stdin(its_input)
            .stdout(its_output)
            .spawn();
        let child = spawned.context(format_args!("cannot run `{program}`"))?;
        let transfer = Transfer::Replicate(Plan { volume, name, retention: None, accept_diverged });
        match (run_with_progress(link, transfer, "replicate", [input.into(), output.into()]), end(child)?) {
            (Ok(Transferred::Replicated(outcome)), _) if json => say_json(&outcome),
            (Ok(Transferred::Replicated(outcome)), _) => say_outcome(&outcome),
            (Ok(_), _) => Err(unexpected()),
            (Err(Failure::Transfer(error)), status) if error.kind == Kind::Cut => Err(Failure::Other(format!(
                "{error}, and `{program}` has ended ({status}); running this again goes on where it stopped"
            ))),
            (Err(failure), _) => Err(failure),
        }
    })
}

fn end(mut child: Child) -> io::Result<ExitStatus> {
    let deadline = Instant::now() + EXIT_PATIENCE;
    while child.try_wait()?.is_none() {
        if Instant::now() >= deadline {
            child.kill()?;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    child.wait()
}

fn say_outcome(Outcome { pool, replica, snapshot, sent_snapshots, sent_bytes, .. }: &Outcome) -> Result<()> {
    let sent = match *sent_snapshots {
        0 => "Nothing to send".to_owned(),
        number => format!("Sent {}, with {} of data", count(number as usize, "snapshot"), format_size(*sent_bytes)),
    };
    say!("{sent}. The pool {pool} has {replica}@{snapshot}.")
}
