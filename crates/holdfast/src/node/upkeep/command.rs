//! The user's commands. Each runs with no shell, in the topology's folder, and in a process group of its own.

use std::cell::RefCell;
use std::path::Path;
use std::process::Stdio;
use std::rc::Rc;
use std::time::Duration;

use holdfast_text::format_duration;
use rustix::process::{Pid, Signal, kill_process_group};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStderr, Command};
use tokio::task::{JoinHandle, spawn_blocking, spawn_local};
use tokio::time::timeout;

/// So much of the end of its standard error goes into the report of a failure.
const COMPLAINT_BYTES: usize = 500;
/// How long that is waited for after its end, since a process that it has left behind may keep the pipe open.
const COMPLAINT_PATIENCE: Duration = Duration::from_millis(200);

/// Dropping it before its end kills it, with all that it has started.
pub struct Process {
    pub child: Child,
    program: String,
    complaint: Rc<RefCell<Vec<u8>>>,
    listener: JoinHandle<()>,
}

impl Process {
    pub async fn start(words: &[String], folder: &Path, stdin: Stdio, stdout: Stdio) -> Result<Self, String> {
        let program = words[0].clone();
        let mut command = Command::new(if program.contains('/') { folder.join(&program) } else { (&program).into() });
        command.args(&words[1..]).current_dir(folder).env_remove("NOTIFY_SOCKET").process_group(0).kill_on_drop(true);
        command.stdin(stdin).stdout(stdout).stderr(Stdio::piped());
        // The program may lie on a disk that hangs.
        let spawned = spawn_blocking(move || command.spawn()).await.unwrap_or_else(|panic| Err(panic.into()));
        let mut child = spawned.map_err(|error| format!("cannot run `{program}`: {error}"))?;
        let complaint = Rc::<RefCell<_>>::default();
        let listener = spawn_local(listen(child.stderr.take().expect("it is piped"), complaint.clone()));
        Ok(Self { child, program, complaint, listener })
    }

    /// Waits for its end, which must be a success.
    pub async fn finish(mut self) -> Result<(), String> {
        let status = self.child.wait().await.map_err(|error| format!("cannot wait for `{}`: {error}", self.program))?;
        if status.success() {
            return Ok(());
        }
        let _ = timeout(COMPLAINT_PATIENCE, &mut self.listener).await;
        let complaint = String::from_utf8_lossy(&self.complaint.borrow()).replace(char::is_control, " ");
        let colon = if complaint.trim().is_empty() { "" } else { ": " };
        Err(format!("`{}` failed ({status}){colon}{}", self.program, complaint.trim()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It has an id only until it has been waited for, and until then no other process can have that id.
        if let Some(group) = self.child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

/// A process group, with what tells its leader from any later process of the same id.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Group {
    id: i32,
    boot: String,
    started_at: String,
}

impl Group {
    fn led_by(id: i32) -> Option<Self> {
        let [stat, boot] =
            [&format!("/proc/{id}/stat"), "/proc/sys/kernel/random/boot_id"].map(std::fs::read_to_string);
        let started_at = stat.ok()?.rsplit_once(')')?.1.split_whitespace().nth(19)?.to_owned();
        Some(Self { id, boot: boot.ok()?, started_at })
    }

    /// Does nothing if its leader has ended.
    pub fn kill(&self) {
        if let Some(group) = Pid::from_raw(self.id).filter(|_| Self::led_by(self.id).as_ref() == Some(self)) {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

async fn listen(mut stderr: ChildStderr, complaint: Rc<RefCell<Vec<u8>>>) {
    let mut buffer = vec![0; 16 << 10];
    while let Ok(length @ 1..) = stderr.read(&mut buffer).await {
        let mut complaint = complaint.borrow_mut();
        complaint.extend(&buffer[..length]);
        let surplus = complaint.len().saturating_sub(COMPLAINT_BYTES);
        complaint.drain(..surplus);
    }
}

/// Runs a command to its end, with `input` on its standard input. It need not read that.
pub async fn run(words: &[String], folder: &Path, input: &[u8], limit: Duration) -> Result<(), String> {
    run_known(words, folder, input, limit, async |_| {}).await
}

/// As [`run`], and tells `note` of its processes once it has started.
pub async fn run_known(
    words: &[String],
    folder: &Path,
    input: &[u8],
    limit: Duration,
    note: impl AsyncFnOnce(Option<Group>),
) -> Result<(), String> {
    let work = async {
        let mut process = Process::start(words, folder, Stdio::piped(), Stdio::null()).await?;
        let (mut stdin, input) = (process.child.stdin.take().expect("it is piped"), input.to_vec());
        spawn_local(async move { timeout(limit, stdin.write_all(&input)).await });
        note(process.child.id().and_then(|id| Group::led_by(id.try_into().ok()?))).await;
        process.finish().await
    };
    let late = |_| Err(format!("`{}` did not end within {}, and was killed", words[0], format_duration(limit)));
    timeout(limit, work).await.unwrap_or_else(late)
}
