//! A POSIX file system on a Holdfast volume.
#![allow(unused, clippy::all)]
mod error;
mod store;
mod types;
pub use error::{Error, Result};
pub use store::{Store, Submitted};
pub use types::*;
use std::{ops::Range, path::{Path, PathBuf}};

/// Whether anything but zeros has been written to the store.
pub async fn holds_data(store: &impl Store) -> Result<bool> { todo!() }
/// Erases the store and makes an empty file system, durably. `seed` should be random outside tests.
pub async fn format(store: &impl Store, owner: Owner, now: Time, seed: u64) -> Result<()> { todo!() }
/// Verifies a store that nobody is writing. `lost` is the byte ranges that the pool knows to be lost.
pub async fn check(store: impl Store, lost: &[Range<u64>], depth: Depth) -> Result<Report> { todo!() }
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth { Structure, Data }
#[derive(Debug, Clone, PartialEq, Eq, Default, serde::Serialize, serde::Deserialize)]
pub struct Report { pub files: u64, pub directories: u64, pub orphans: u64, pub used_bytes: u64, pub free_bytes: u64, pub problems: Vec<String>, pub lost_files: Vec<LostFile> }
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct LostFile { pub path: String, pub lost_bytes: u64, pub metadata: bool }
impl Report { pub fn is_clean(&self) -> bool { todo!() } }

pub struct FileSystem(());
impl FileSystem {
    pub async fn open(store: impl Store, clock: impl Fn() -> Time + Send + Sync + 'static) -> Result<Self> { todo!() }
    /// A write of at most this many bytes is one batch, unless free space is badly scattered.
    pub fn max_write_bytes(&self) -> usize { todo!() }
    pub async fn lookup(&mut self, dir: Ino, name: &[u8]) -> Result<Stat> { todo!() }
    pub async fn stat(&mut self, ino: Ino) -> Result<Stat> { todo!() }
    pub async fn set_stat(&mut self, ino: Ino, changes: SetStat) -> Result<Stat> { todo!() }
    pub async fn create(&mut self, dir: Ino, name: &[u8], new: New<'_>, mode: u16, owner: Owner) -> Result<Stat> { todo!() }
    pub async fn link(&mut self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Stat> { todo!() }
    pub async fn unlink(&mut self, dir: Ino, name: &[u8]) -> Result<()> { todo!() }
    pub async fn remove_dir(&mut self, dir: Ino, name: &[u8]) -> Result<()> { todo!() }
    pub async fn rename(&mut self, from_dir: Ino, from: &[u8], to_dir: Ino, to: &[u8], how: Rename) -> Result<()> { todo!() }
    /// Up to `limit` entries after the cookie `after` (0 at first), without `.` and `..`.
    pub async fn read_dir(&mut self, dir: Ino, after: u64, limit: usize) -> Result<Vec<Entry>> { todo!() }
    pub async fn read_link(&mut self, ino: Ino) -> Result<Vec<u8>> { todo!() }
    pub async fn read(&mut self, ino: Ino, offset: u64, length: usize) -> Result<Vec<u8>> { todo!() }
    /// Yields how much was written, which is short only if a later batch failed.
    pub async fn write(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> { todo!() }
    pub async fn allocate(&mut self, ino: Ino, offset: u64, length: u64, keep_size: bool) -> Result<()> { todo!() }
    pub async fn punch_hole(&mut self, ino: Ino, offset: u64, length: u64) -> Result<()> { todo!() }
    pub async fn attribute(&mut self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> { todo!() }
    pub async fn attributes(&mut self, ino: Ino) -> Result<Vec<Vec<u8>>> { todo!() }
    pub async fn set_attribute(&mut self, ino: Ino, name: &[u8], value: &[u8], expect: Expect) -> Result<()> { todo!() }
    pub async fn remove_attribute(&mut self, ino: Ino, name: &[u8]) -> Result<()> { todo!() }
    /// Keeps the inode alive after its last name has gone, as an open file does.
    pub fn hold(&mut self, ino: Ino) { todo!() }
    pub async fn release(&mut self, ino: Ino, holds: u64) -> Result<()> { todo!() }
    pub async fn space(&mut self) -> Result<Space> { todo!() }
    /// Makes every operation so far durable.
    pub async fn sync(&mut self) -> Result<()> { todo!() }
    pub async fn check(&mut self, lost: &[Range<u64>], depth: Depth) -> Result<Report> { todo!() }
    /// Releases every hold and syncs.
    pub async fn close(self) -> Result<()> { todo!() }
}

#[derive(Debug, Clone, Default)]
pub struct MountOptions { pub name: String, pub allow_other: bool, pub members: Vec<PathBuf> }
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MountError { #[error(transparent)] FileSystem(#[from] Error) }
/// All of these block: call them off the engine's thread.
pub struct Mount(());
impl Mount {
    pub fn start(volume: holdfast_cluster::Volume, dir: &Path, options: &MountOptions) -> Result<Self, MountError> { todo!() }
    pub fn dir(&self) -> &Path { todo!() }
    /// False once unmounted from outside or detached. The volume is then already released.
    pub fn is_mounted(&self) -> bool { todo!() }
    pub fn check(&self, lost: &[Range<u64>], depth: Depth) -> Result<Report> { todo!() }
    /// Fails, and stays mounted, while a program uses it.
    pub fn unmount(&self) -> Result<(), MountError> { todo!() }
    /// Unmounts even if busy. Dropping does the same.
    pub fn force_unmount(&self) -> Result<(), MountError> { todo!() }
}
/// The absolute path, without links, that `Mount::dir` would give. It works on a dead mount too.
pub fn resolve_mount_point(dir: &Path) -> Result<PathBuf, MountError> { todo!() }
/// Removes a mount whose process has died. Yields whether there was one.
pub fn clear_stale_mount(dir: &Path) -> Result<bool, MountError> { todo!() }
