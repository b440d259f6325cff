//! Child processes that end with their owner, and what Linux knows about them.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use holdfast_nbd::{Address, Client, Uri};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions};

use crate::KIB;
use crate::error::{Attempt, Error, Result};

const START_TIMEOUT: Duration = Duration::from_secs(60);

/// Killed when dropped.
pub(super) struct Process {
    name: String,
    child: Child,
    output: File,
    errors: File,
}

impl Process {
    pub fn start(command: &mut Command) -> Result<Self> {
        Self::start_between(command, Stdio::null(), None)
    }

    /// Its output is kept, unless it has a `sink`.
    fn start_between(command: &mut Command, source: Stdio, sink: Option<Stdio>) -> Result<Self> {
        let name = Path::new(command.get_program()).file_name().unwrap_or_default().to_string_lossy().into_owned();
        let start = || {
            let (output, errors) = (tempfile::tempfile()?, tempfile::tempfile()?);
            let child = command
                .stdin(source)
                .stdout(sink.unwrap_or(output.try_clone()?.into()))
                .stderr(errors.try_clone()?)
                .spawn()?;
            std::io::Result::Ok(Self { name: name.clone(), child, output, errors })
        };
        start().to(format!("start {name}"))
    }

    /// Starts an NBD server and returns as soon as it serves the export.
    pub async fn serve(command: &mut Command, uri: &Uri) -> Result<Self> {
        if let Address::Unix(socket) = &uri.address {
            let _ = std::fs::remove_file(socket);
        }
        let (mut server, began) = (Self::start(command)?, Instant::now());
        loop {
            match Client::connect(uri).await {
                Ok(client) => {
                    client.disconnect().await;
                    return Ok(server);
                }
                Err(error) if began.elapsed() > START_TIMEOUT => return Err(server.failure(error)),
                Err(_) => tokio::time::sleep(Duration::from_millis(2)).await,
            }
            if let Ok(Some(status)) = server.child.try_wait() {
                return Err(server.failure(status));
            }
        }
    }

    /// Waits for a successful exit, and yields the standard output.
    pub async fn finish(mut self) -> Result<String> {
        let pid = Pid::from_child(&self.child);
        // This leaves the child unreaped, so its id stays ours to kill if the wait is abandoned.
        let ended =
            move || rustix::process::waitid(WaitId::Pid(pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT).is_ok();
        let _ = tokio::task::spawn_blocking(ended).await;
        match self.child.wait().to(format!("wait for {}", self.name))? {
            status if status.success() => Ok(contents(&self.output)),
            status => Err(self.failure(status)),
        }
    }

    /// Asks it to finish, and waits until it has.
    pub async fn stop(self) -> Result<()> {
        rustix::process::kill_process(Pid::from_child(&self.child), Signal::TERM).to(format!("stop {}", self.name))?;
        self.finish().await.map(drop)
    }

    pub fn peak_memory_bytes(&self) -> Result<u64> {
        Ok(self.field("status", "VmHWM:")? * KIB)
    }

    /// Over all threads, in user and kernel mode.
    pub fn processor_time(&self) -> Result<Duration> {
        let stat = self.about("stat")?;
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        let ticks: u64 =
            fields.skip(11).take(2).map(str::parse::<u64>).sum::<std::result::Result<_, _>>().to("read times")?;
        // Linux reports hundredths of a second, whatever its own tick.
        Ok(Duration::from_millis(ticks * 10))
    }

    /// How often the present threads have gone to sleep.
    pub fn sleeps(&self) -> Result<u64> {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.child.id())).to("list threads")?;
        let status = |thread: std::fs::DirEntry| format!("task/{}/status", thread.file_name().to_string_lossy());
        Ok(threads.flatten().filter_map(|thread| self.field(&status(thread), "voluntary_ctxt_switches:").ok()).sum())
    }

    fn about(&self, file: &str) -> Result<String> {
        std::fs::read_to_string(format!("/proc/{}/{file}", self.child.id())).to(format!("inspect {}", self.name))
    }

    fn field(&self, file: &str, name: &str) -> Result<u64> {
        let text = self.about(file)?;
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok());
        value.ok_or_else(|| self.failure("it is no longer running"))
    }

    fn failure(&self, how: impl std::fmt::Display) -> Error {
        let said = contents(&self.output) + &contents(&self.errors);
        let lines: Vec<&str> = said.lines().collect();
        Error::failed(
            format!("run {}", self.name),
            format!("{how}\n{}", lines[lines.len().saturating_sub(8)..].join("\n")),
        )
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs a command to its end and yields its standard output.
pub(super) async fn run(command: &mut Command) -> Result<String> {
    Process::start(command)?.finish().await
}

/// Runs one command into another, and tells how long both took.
pub(super) async fn pipe(mut from: Command, mut to: Command) -> Result<Duration> {
    let ((source, sink), began) = (std::io::pipe().to("make a pipe")?, Instant::now());
    let writer = Process::start_between(&mut from, Stdio::null(), Some(sink.into()))?;
    let reader = Process::start_between(&mut to, source.into(), None)?;
    // They hold the pipe's ends too.
    drop((from, to));
    reader.finish().await?;
    writer.finish().await.map(|_| began.elapsed())
}

/// Checks that a program is on the PATH, and otherwise says how to get it or do without.
pub(super) fn require(program: &str, package: &str, otherwise: &str) -> Result<()> {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    if std::env::split_paths(&folders).any(|folder| folder.join(program).is_file()) {
        return Ok(());
    }
    Err(Error::Lacking(format!("`{program}` is not on the PATH: install the {package} package{otherwise}")))
}

fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().map_or(0, |about| about.len() as usize)];
    file.read_exact_at(&mut bytes, 0).map(|()| String::from_utf8_lossy(&bytes).into_owned()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_failure_carries_what_the_program_said() {
        let error = run(Command::new("sh").args(["-c", "echo no good >&2; exit 3"])).await.unwrap_err().to_string();
        assert!(error.contains("exit status: 3") && error.contains("no good"), "{error}");
    }

    #[tokio::test]
    async fn an_abandoned_child_is_ended() {
        let child = Process::start(Command::new("sleep").arg("600")).unwrap();
        let about = format!("/proc/{}", child.child.id());
        assert!(tokio::time::timeout(Duration::from_millis(10), child.finish()).await.is_err());
        assert!(!Path::new(&about).exists());
    }
}
