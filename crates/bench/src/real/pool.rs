//! A scratch pool with default settings, served by this very program and driven through its commands.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use holdfast_cluster::Layout;
use holdfast_nbd::{Address, Client, Uri};
use serde_json::Value;
use tempfile::TempDir;

use super::process::{self, Process};
use super::scratch::{Scratch, evict, sparse_file};
use crate::error::{Attempt, Error, Result};

pub(super) const DISKS: u64 = 4;
pub(super) const VOLUME: &str = "vol";
/// The member that is lost and replaced. Under every layout it holds data.
const VICTIM: &str = "d1";

pub(super) struct Pool {
    /// Before the folder, so that it ends first.
    server: Option<Process>,
    folder: TempDir,
    /// For the replay ring, which a server that is killed leaves behind.
    runtime: TempDir,
    socket: PathBuf,
    program: PathBuf,
    disk_bytes: u64,
    victim: PathBuf,
    replacements: u32,
}

impl Pool {
    /// Describes a pool on blank sparse files, with one volume. It is created at the first start.
    pub fn new(scratch: &Scratch, layout: Layout, disk_bytes: u64, volume_bytes: u64, thin: bool) -> Result<Self> {
        let (folder, socket) = (scratch.folder()?, scratch.socket());
        // A JSON string is also a TOML string.
        let listen = Value::from(format!("unix:{}", socket.display()));
        let mut topology = format!("[pool]\nname = \"bench\"\nlayout = \"{layout}\"\n\n[nbd]\nlisten = {listen}\n");
        for disk in 0..DISKS {
            sparse_file(&folder.path().join(format!("d{disk}.img")), disk_bytes)?;
            topology += &format!("\n[[disk]]\nname = \"d{disk}\"\npath = \"d{disk}.img\"\n");
        }
        topology += &format!("\n[[volume]]\nname = \"{VOLUME}\"\nsize = {volume_bytes}\nthin = {thin}\n");
        std::fs::write(folder.path().join("cluster.toml"), topology).to("write a topology")?;
        let program = std::env::current_exe().to("find this program")?;
        let victim = folder.path().join(format!("{VICTIM}.img"));
        let runtime = tempfile::tempdir_in("/dev/shm").to("make a folder in memory")?;
        Ok(Self { server: None, folder, runtime, socket, program, disk_bytes, victim, replacements: 0 })
    }

    /// Has its volume created encrypted.
    pub fn encrypted(self) -> Result<Self> {
        let key_file = File::options().write(true).create_new(true).mode(0o600).open(self.folder().join("key"));
        key_file.and_then(|mut file| file.write_all(b"a benchmark's secret")).to("write a key file")?;
        // The volume is the topology's last table.
        let topology = File::options().append(true).open(self.folder().join("cluster.toml"));
        topology.and_then(|mut file| file.write_all(b"key_file = \"key\"\n")).to("write a topology")?;
        Ok(self)
    }

    /// A running raid5 pool.
    pub async fn raid5(scratch: &Scratch, disk_bytes: u64, volume_bytes: u64) -> Result<Self> {
        let mut pool = Self::new(scratch, Layout::Raid5, disk_bytes, volume_bytes, false)?;
        pool.start().await?;
        Ok(pool)
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn socket(&self) -> &Path {
        &self.socket
    }

    pub fn uri(&self, export: &str) -> Uri {
        Uri { address: Address::Unix(self.socket.clone()), export: export.to_owned() }
    }

    pub async fn connect(&self) -> Result<Client> {
        Ok(Client::connect(&self.uri(VOLUME)).await?)
    }

    pub fn server(&self) -> Result<&Process> {
        self.server.as_ref().ok_or_else(|| Error::failed("inspect the server", "it is not running"))
    }

    pub async fn start(&mut self) -> Result<()> {
        self.server = Some(Process::serve(self.command().arg("up"), &self.uri(VOLUME)).await?);
        Ok(())
    }

    pub async fn stop(&mut self) -> Result<()> {
        match self.server.take() {
            Some(server) => server.stop().await,
            None => Ok(()),
        }
    }

    /// Ends the server as `kill -9` does.
    pub fn kill(&mut self) {
        self.server = None;
    }

    /// Restarts with nothing cached, by the server or the kernel.
    pub async fn start_cold(&mut self) -> Result<()> {
        self.stop().await?;
        evict(self.folder())?;
        self.start().await
    }

    /// Stops the server and deletes one member.
    pub async fn lose_disk(&mut self) -> Result<()> {
        self.stop().await?;
        std::fs::remove_file(&self.victim).to("delete a member")
    }

    /// Rebuilds the lost member onto a new file, and tells how long that took.
    pub async fn replace_disk(&mut self) -> Result<Duration> {
        self.replacements += 1;
        let name = format!("new{}.img", self.replacements);
        self.victim = self.folder().join(&name);
        sparse_file(&self.victim, self.disk_bytes)?;
        let took = self.time(&["disk", "replace", VICTIM, &name, "--wait"]).await?;
        match self.json("status").await?["health"].as_str() {
            Some("healthy") => Ok(took),
            health => Err(Error::failed("rebuild", format!("the pool is left {}", health.unwrap_or("unknown")))),
        }
    }

    /// Runs a command, and tells how long it took with the start of its process.
    pub async fn time(&self, words: &[&str]) -> Result<Duration> {
        let began = Instant::now();
        process::run(self.command().args(words)).await?;
        Ok(began.elapsed())
    }

    pub async fn run(&self, words: &[&str]) -> Result<()> {
        self.time(words).await.map(drop)
    }

    /// Grows the volume to a share of the pool's capacity, and tells its size.
    pub async fn grow_volume(&self, percent: u64) -> Result<u64> {
        let size = self.number("status", "/capacity_bytes").await? * percent / 100 / crate::MIB * crate::MIB;
        self.run(&["volume", "resize", VOLUME, &size.to_string()]).await?;
        Ok(size)
    }

    /// The number at a JSON pointer into a command's report.
    pub async fn number(&self, command: &str, pointer: &str) -> Result<u64> {
        number_in(&self.json(command).await?, pointer)
    }

    /// Bytes sent to all the disks since the server started.
    pub async fn written_bytes(&self) -> Result<u64> {
        let stats = self.json("stats").await?;
        (0..DISKS).map(|disk| number_in(&stats, &format!("/disks/{disk}/writes/bytes"))).sum()
    }

    async fn json(&self, command: &str) -> Result<Value> {
        serde_json::from_str(&process::run(self.command().args([command, "--json"])).await?)
            .to(format!("read {command}"))
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.env("HOLDFAST_RUNTIME_DIR", self.runtime.path()).current_dir(self.folder());
        command
    }
}

fn number_in(report: &Value, pointer: &str) -> Result<u64> {
    report
        .pointer(pointer)
        .and_then(Value::as_u64)
        .ok_or_else(|| Error::failed("read a report", format!("no {pointer}")))
}
