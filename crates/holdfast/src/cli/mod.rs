//! The command line.

#[macro_use]
mod terminal;

mod alert;
mod args;
mod bytes;
mod chaos;
mod diff;
mod disk;
mod fs;
mod init;
mod inject;
mod keys;
mod logs;
mod parse;
mod passphrase;
mod pool;
mod snapshot;
mod status;
mod tls;
mod transfer;
mod up;
mod volume;
mod work;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use holdfast_cluster::Error;
use holdfast_observe::Sample;
use holdfast_text::format_size;

use crate::admin::{Link, Role};
use crate::failure::{Failure, Result};
use crate::home::Home;
use crate::host::Host;
use crate::node::Opening;
use args::{Cli, Command};
pub(crate) use logs::flush as flush_logs;

/// Runs the command that the process's arguments name.
pub fn run_command_line() -> ExitCode {
    let cli = Cli::parse();
    logs::start(cli.command.log_level());
    let outcome = run(cli);
    logs::flush();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            terminal::tell(format_args!("holdfast: {}", explain(&failure)));
            ExitCode::from(failure.exit_code())
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    let globals = Globals { topology: cli.config, yes: cli.yes };
    match cli.command {
        Command::Init(args) => init::run(&globals, args),
        Command::Up(args) => up::run(&globals, args),
        Command::Status(args) => status::run(&globals, args),
        Command::Volume(command) => volume::run(&globals, command),
        Command::Snapshot(command) => snapshot::run(&globals, command),
        Command::Send(args) => transfer::send(&globals, args),
        Command::Receive(args) => transfer::receive(&globals, args),
        Command::Replicate(args) => transfer::replicate(&globals, args),
        Command::Alert(command) => alert::run(&globals, command),
        Command::Tls(command) => tls::run(command),
        Command::Disk(command) => disk::run(&globals, command),
        Command::Pool(command) => pool::run(&globals, command),
        Command::Scrub(args) => work::scrub(&globals, args),
        Command::Fs(command) => fs::run(&globals, command),
        Command::Chaos(command) => chaos::run(&globals, command),
        Command::Stats(args) => globals.inspect(|host, link| {
            if !host.is_lasting() {
                terminal::note("no cluster is running, so these figures start now");
            }
            holdfast_observe::show_stats(&args, || Ok(Sample { status: link.status()?, stats: link.stats()? }))
        }),
        Command::Bench(args) => holdfast_bench::run(args)
            .map_err(|error| if error.is_usage() { Failure::Usage } else { Failure::Other }(error.to_string())),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "holdfast", &mut script);
            say!("{}", String::from_utf8_lossy(&script).trim_end())
        }
    }
}

fn explain(failure: &Failure) -> String {
    match failure {
        Failure::Engine(Error::NoSpace { missing_bytes }) if *missing_bytes > 0 => format!(
            "not enough space in the pool: {} ({missing_bytes} bytes) missing; delete or trim something, or add a disk",
            format_size(*missing_bytes)
        ),
        Failure::Engine(Error::NotFound { kind, .. }) if kind == "disk" => format!("{failure}; see `holdfast status`"),
        Failure::Engine(Error::NotFound { kind, .. }) => format!("{failure}; see `holdfast {kind} list`"),
        _ => failure.to_string(),
    }
}

/// The options that every command takes, and the ways to its pool.
struct Globals {
    topology: Option<PathBuf>,
    yes: bool,
}

impl Globals {
    fn topology(&self) -> PathBuf {
        self.topology.clone().unwrap_or_else(|| "cluster.toml".into())
    }

    fn home(&self) -> Result<Home> {
        Home::locate(&self.topology())
    }

    /// For a command that only looks, and so writes nothing to a stopped pool.
    fn inspect<T>(&self, work: impl FnOnce(&Host, &mut Link) -> Result<T>) -> Result<T> {
        self.with(Opening { read_only: true, ..Opening::new(Role::Command) }, work)
    }

    fn operate<T>(&self, work: impl FnOnce(&Host, &mut Link) -> Result<T>) -> Result<T> {
        self.with(Opening::new(Role::Command), work)
    }

    /// For a command that needs a volume's data. With no cluster running, the topology's key file unlocks it.
    fn operate_on<T>(&self, name: &str, work: impl FnOnce(&mut Link) -> Result<T>) -> Result<T> {
        self.operate(|host, link| {
            if !host.is_lasting() {
                keys::unlock_if_declared(self, link, name)?;
            }
            work(link)
        })
    }

    /// For a command that would be in the way of a declared volume, if opening the pool created that first.
    fn operate_undeclared<T>(&self, work: impl FnOnce(&Host, &mut Link) -> Result<T>) -> Result<T> {
        self.with(Opening { declare: false, ..Opening::new(Role::Command) }, work)
    }

    fn with<T>(&self, opening: Opening, work: impl FnOnce(&Host, &mut Link) -> Result<T>) -> Result<T> {
        let (host, mut link) = Host::join_or_open(&self.home()?, opening)?;
        let outcome = work(&host, &mut link);
        // Closing waits for the commands that joined this one, and they may be at the other end of a pipe.
        terminal::release_pipes();
        let closed = host.close();
        outcome.and_then(|value| closed.map(|()| value))
    }

    /// Returns only if the user agrees to what `warning` describes.
    fn confirm(&self, warning: &str) -> Result<()> {
        if self.yes { Ok(()) } else { terminal::confirm(warning) }
    }
}
