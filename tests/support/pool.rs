//! A pool in a temporary folder.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use holdfast_nbd::{Address, Uri};
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{Connection, PATIENCE, Process, Topology, contains, eventually, succeed, text};

/// Dropping it kills its server and removes its folder. A failing test prints the server's log.
pub struct Pool {
    server: Option<Process>,
    folder: TempDir,
    runtime: TempDir,
}

impl Pool {
    /// Writes the topology, and starts nothing.
    pub fn new(topology: &Topology) -> Self {
        Self::within(&std::env::temp_dir(), topology)
    }

    /// As [`Self::new`], in a folder below `parent`.
    pub fn within(parent: &Path, topology: &Topology) -> Self {
        let folder = |parent| tempfile::Builder::new().prefix("holdfast-").tempdir_in(parent).unwrap();
        let pool = Self { server: None, folder: folder(parent), runtime: folder(Path::new("/dev/shm")) };
        std::fs::write(pool.path("cluster.toml"), topology.text()).unwrap();
        pool
    }

    pub fn started(topology: &Topology) -> Self {
        let mut pool = Self::new(topology);
        pool.up();
        pool
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// What its commands get as `HOLDFAST_RUNTIME_DIR`.
    pub fn runtime(&self) -> &Path {
        self.runtime.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    /// Writes a file that only its owner can read.
    pub fn key_file(&self, name: &str, contents: &[u8]) {
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(self.path(name));
        file.unwrap().write_all(contents).unwrap();
    }

    /// The regular files in its folder and its runtime folder that have these bytes in them.
    pub fn files_with(&self, bytes: &[u8]) -> Vec<PathBuf> {
        let (mut paths, mut found) = (vec![self.folder().to_owned(), self.runtime().to_owned()], Vec::new());
        while let Some(path) = paths.pop() {
            if path.is_dir() {
                paths.extend(std::fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            } else if path.is_file() && contains(&std::fs::read(&path).unwrap(), bytes) {
                found.push(path);
            }
        }
        found
    }

    /// The file of a disk made by [`Topology::files`].
    pub fn disk(&self, index: usize) -> PathBuf {
        self.path(&format!("d{index}.img"))
    }

    pub fn uri(&self, export: &str) -> String {
        Uri { address: Address::Unix(self.path("nbd.sock")), export: export.into() }.to_string()
    }

    pub fn connect(&self, export: &str) -> Connection {
        Connection::open(&self.uri(export))
    }

    /// Runs `up`, and returns once it serves.
    pub fn up(&mut self) {
        self.up_with(&[]);
    }

    pub fn up_with(&mut self, options: &[&str]) {
        if let Err(output) = self.try_up(options) {
            panic!("`up` ended with {}:\n{}", output.status, text(&output));
        }
    }

    /// Yields the output of an `up` that exits instead of serving.
    pub fn try_up(&mut self, options: &[&str]) -> Result<(), Output> {
        self.try_serve(Process::start(self.command(&["up"]).args(options)))
    }

    /// As [`Self::try_up`], for an `up` that the caller has started.
    pub fn try_serve(&mut self, mut server: Process) -> Result<(), Output> {
        assert!(self.server.is_none(), "the pool is up already");
        let settled = eventually(|| server.exit_status().is_some() || self.greets());
        assert!(settled, "`up` neither serves nor exits:\n{}", server.log());
        if server.exit_status().is_some() {
            return Err(server.wait());
        }
        self.server = Some(server);
        Ok(())
    }

    /// The running `up`.
    pub fn server(&mut self) -> &mut Process {
        self.server.as_mut().expect("the pool is not up")
    }

    /// What the running `up` has printed.
    pub fn log(&self) -> String {
        self.server.as_ref().map(Process::log).unwrap_or_default()
    }

    /// Sends SIGTERM, and demands a clean exit.
    pub fn stop(&mut self) {
        self.server().signal(Signal::TERM);
        self.server().succeed();
        self.server = None;
    }

    /// Sends SIGKILL.
    pub fn kill(&mut self) {
        self.server.take().expect("the pool is not up");
    }

    /// The binary with these arguments, in the pool's folder.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_holdfast"));
        command.current_dir(self.folder()).env("HOLDFAST_RUNTIME_DIR", self.runtime()).args(arguments);
        command
    }

    /// The words that start holdfast on this pool from anywhere, as `replicate` needs them.
    pub fn launcher(&self) -> Vec<String> {
        let (runtime, topology) = (self.runtime().display(), self.path("cluster.toml").display().to_string());
        ["env", &format!("HOLDFAST_RUNTIME_DIR={runtime}"), env!("CARGO_BIN_EXE_holdfast"), "-c", &topology]
            .map(String::from)
            .into()
    }

    /// Runs a command that must exit 0, and yields its standard output.
    pub fn run(&self, arguments: &[&str]) -> String {
        succeed(&mut self.command(arguments))
    }

    pub fn try_run(&self, arguments: &[&str]) -> Output {
        Process::start(&mut self.command(arguments)).wait()
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.run(&["status", "--json"])).unwrap()
    }

    pub fn disk_status(&self, name: &str) -> Value {
        let status = self.status();
        let disk = status["disks"].as_array().unwrap().iter().find(|disk| disk["name"] == name);
        disk.unwrap_or_else(|| panic!("there is no disk {name} in {status:#}")).clone()
    }

    /// How much of their host's space the first so many disks take.
    pub fn host_bytes(&self, disks: usize) -> u64 {
        (0..disks).map(|index| self.disk(index).metadata().unwrap().blocks() * 512).sum()
    }

    pub fn wait_for_health(&self, health: &str) {
        assert!(eventually(|| self.status()["health"] == health), "it never became {health}: {:#}", self.status());
    }

    fn greets(&self) -> bool {
        let greeting = UnixStream::connect(self.path("nbd.sock")).and_then(|mut stream| {
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.read_exact(&mut [0; 18])
        });
        greeting.is_ok()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The server's log:\n{}", self.log());
        }
    }
}
