//! Replay rings as mapped files in a folder that lies in memory.
//!
//! A ring's name holds its pool and its opener, so copies of one pool do not overwrite each other's. Every ring of a
//! pool is offered at an opening, and the engine tells by the checksums which of them follows the disks.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use memmap2::MmapMut;
use rustix::fs::FallocateFlags;

use super::{on_own_thread, syscalls};
use crate::{RingMemory, RingStore};

const LEAST_BYTES: usize = 1 << 20;
/// A longer file is no ring, and is not read into memory.
const MOST_BYTES: u64 = 128 << 20;

#[derive(Debug, Clone)]
pub struct RuntimeFolder {
    path: PathBuf,
    /// Nobody chose the path, so another user may have made it first.
    is_default: bool,
    /// Tells this opener's rings from those made from another topology.
    opener: u64,
    earlier_paths: Vec<PathBuf>,
}

impl RuntimeFolder {
    /// A folder that the user has named. An empty one stands for a reboot, so a leftover in `earlier_paths` is only
    /// warned of.
    pub fn at(path: PathBuf, opener: u64, earlier_paths: Vec<PathBuf>) -> Self {
        Self { path, is_default: false, opener, earlier_paths }
    }

    /// The user's own folder. Leftovers are also looked for in `earlier_paths`.
    ///
    /// It does not follow `XDG_RUNTIME_DIR`, which differs between a login, `sudo` and a timer.
    pub fn of_user(opener: u64, earlier_paths: Vec<PathBuf>) -> Self {
        let path = format!("/dev/shm/holdfast-{}", rustix::process::geteuid().as_raw()).into();
        Self { path, is_default: true, opener, earlier_paths }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn own_ring(&self, pool: u64) -> PathBuf {
        self.path.join(format!("{pool:016x}-{:016x}.ring", self.opener))
    }

    fn read_all(&self, pool: u64) -> Vec<Bytes> {
        let (prefix, mut rings) = (format!("{pool:016x}-"), Vec::new());
        for folder in self.earlier_paths.iter().filter(|&path| *path != self.path).chain([&self.path]) {
            let entries = fs::read_dir(folder).inspect_err(|error| {
                if error.kind() == ErrorKind::PermissionDenied {
                    tracing::warn!("cannot look for a replay ring in {}: {error}", folder.display());
                }
            });
            let entries = entries.into_iter().flatten().flatten();
            for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix)) {
                if !self.is_default && *folder != self.path {
                    let ring = entry.path();
                    tracing::warn!(
                        "the replay ring {} lies outside HOLDFAST_RUNTIME_DIR, so any unflushed writes in it are dropped",
                        ring.display()
                    );
                    continue;
                }
                match read_ring(&entry.path()) {
                    Ok(ring) => rings.push(ring),
                    Err(error) => tracing::warn!("cannot read the replay ring {}: {error}", entry.path().display()),
                }
            }
        }
        rings
    }

    fn make(&self, pool: u64, wanted_bytes: usize) -> io::Result<MappedRing> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        let folder = fs::symlink_metadata(&self.path)?;
        let is_private = folder.uid() == rustix::process::geteuid().as_raw() && folder.mode() & 0o077 == 0;
        if self.is_default && !(folder.is_dir() && is_private) {
            return Err(io::Error::other("it is not a private folder of this user"));
        }
        let path = self.own_ring(pool);
        remove_if_present(&path)?;
        // Half of the room is left for other programs.
        let room = rustix::fs::statvfs(&self.path)?;
        let share = if room.f_blocks == 0 { u64::MAX } else { room.f_bavail.saturating_mul(room.f_frsize) / 2 };
        let size = wanted_bytes.min(usize::try_from(share).unwrap_or(usize::MAX));
        if size < LEAST_BYTES.min(wanted_bytes) {
            return Err(io::Error::other("it has no room"));
        }
        let file = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        // A store into a page that the file system cannot supply would kill the process.
        let allocated = rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, size as u64).map_err(io::Error::from);
        let map = allocated.and_then(|()| syscalls::map_ring(&file)).inspect_err(|_| _ = fs::remove_file(&path))?;
        if !is_in_memory(&file) {
            let folder = self.path.display();
            tracing::warn!("{folder} is not in memory, so writes are also copied to its disk, and may wait for it");
        }
        Ok(MappedRing { map, file })
    }
}

impl RingStore for RuntimeFolder {
    fn leftovers(&self, pool: u64) -> LocalBoxFuture<'static, Vec<Bytes>> {
        let folder = self.clone();
        let warn = |error: &io::Error| tracing::warn!("cannot look for a replay ring: {error}");
        on_own_thread(move || folder.read_all(pool))
            .map(move |it| it.inspect_err(warn).unwrap_or_default())
            .boxed_local()
    }

    fn create(&self, pool: u64, wanted_bytes: usize) -> LocalBoxFuture<'static, Result<Box<dyn RingMemory>, String>> {
        let (folder, shown) = (self.clone(), self.path.display().to_string());
        async move {
            match on_own_thread(move || folder.make(pool, wanted_bytes)).await.flatten() {
                Ok(ring) => Ok(Box::new(ring) as Box<dyn RingMemory>),
                Err(error) => Err(format!("{shown}: {error}")),
            }
        }
        .boxed_local()
    }

    fn remove(&self, pool: u64) -> LocalBoxFuture<'static, ()> {
        let path = self.own_ring(pool);
        async move {
            if let Err(error) = on_own_thread(move || remove_if_present(&path)).await.flatten() {
                tracing::warn!("cannot remove the replay ring: {error}");
            }
        }
        .boxed_local()
    }
}

struct MappedRing {
    map: MmapMut,
    file: File,
}

impl RingMemory for MappedRing {
    fn size(&self) -> usize {
        self.map.len()
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.map[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    fn is_kept(&self) -> bool {
        self.file.metadata().is_ok_and(|file| file.nlink() > 0)
    }
}

fn read_ring(path: &Path) -> io::Result<Bytes> {
    let file = OpenOptions::new().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    let found = file.metadata()?;
    if !found.is_file() || found.len() > MOST_BYTES {
        return Err(io::Error::other("it is no ring"));
    }
    let mut bytes = Vec::with_capacity(found.len() as usize);
    file.take(found.len()).read_to_end(&mut bytes)?;
    Ok(bytes.into())
}

fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(()),
        outcome => outcome,
    }
}

fn is_in_memory(file: &File) -> bool {
    const TMPFS: u32 = 0x0102_1994;
    const RAMFS: u32 = 0x8584_58f6;
    rustix::fs::fstatfs(file).is_ok_and(|found| matches!(found.f_type as u32, TMPFS | RAMFS))
}
