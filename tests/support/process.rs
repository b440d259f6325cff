//! Child processes that cannot hang a test or outlive it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, ExitStatus, Output, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::eventually;

/// A running program, whose output is kept. It is killed when dropped.
pub struct Process {
    child: Child,
    description: String,
    stdout: File,
    stderr: File,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self::start_with_stderr(command, None)
    }

    /// Its standard error goes to `elsewhere` instead of being kept, if that is given.
    pub fn start_with_stderr(command: &mut Command, elsewhere: Option<Stdio>) -> Self {
        let description = format!("{command:?}");
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command
            .stdin(Stdio::null())
            .stdout(stdout.try_clone().unwrap())
            .stderr(elsewhere.unwrap_or_else(|| stderr.try_clone().unwrap().into()));
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot run {description}: {error}"));
        Self { child, description, stdout, stderr }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&mut self, signal: Signal) {
        if self.exit_status().is_none() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    /// What it has printed so far: its standard output, then its standard error.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&[contents(&self.stdout), contents(&self.stderr)].concat()).into_owned()
    }

    pub fn wait(&mut self) -> Output {
        assert!(eventually(|| self.exit_status().is_some()), "{} hangs:\n{}", self.description, self.log());
        Output { status: self.child.wait().unwrap(), stdout: contents(&self.stdout), stderr: contents(&self.stderr) }
    }

    /// Waits for it to exit 0, and yields its standard output.
    pub fn succeed(&mut self) -> String {
        let output = self.wait();
        assert!(output.status.success(), "{} ended with {}:\n{}", self.description, output.status, text(&output));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs a command that must exit 0, and yields its standard output.
pub fn succeed(command: &mut Command) -> String {
    Process::start(command).succeed()
}

/// Standard output, then standard error.
pub fn text(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

/// Reads without moving the position, which the child shares.
fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}
