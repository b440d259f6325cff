//! The note beside a topology: which pool was last seen there, how new it was, and where its replay ring is.
//!
//! It is a guard against opening only stale disks or creating a lost pool again. The pool opens without it.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::FutureExt;
use holdfast_cluster::{LastSeen, OnSeen, Options};
use holdfast_text::TextFile;
use serde::{Deserialize, Serialize};

use super::worker::Worker;
use crate::failure::Result;
use crate::home::{Home, PREFIX};

const RUNTIME_FOLDERS_KEPT: usize = 4;

#[derive(Serialize, Deserialize)]
pub struct Note {
    pool: String,
    disks: Vec<String>,
    pub seen: LastSeen,
    /// Those of the last openers, the latest first. A command finds a killed service's replay ring by these.
    #[serde(default)]
    pub runtime_folders: Vec<PathBuf>,
}

/// The latest note in the folder that speaks of this pool: the topology's own, or that of one which shares a disk.
pub fn latest(home: &Home, options: &Options) -> Option<Note> {
    let is_note = |path: &Path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with(PREFIX) && name.ends_with(".seen")
    };
    let relevant = |path: &Path| {
        let note = read(path)?;
        let shares_a_disk = options.disks.iter().any(|disk| note.disks.contains(&disk.location));
        let is_own = path == home.note() && note.pool == options.name;
        (shares_a_disk || is_own).then_some((path.metadata().ok()?.modified().ok()?, note))
    };
    let paths = fs::read_dir(&home.folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let notes = paths.filter(|path| is_note(path)).filter_map(|path| relevant(&path));
    notes.max_by_key(|(modified, note)| (*modified, note.seen.generation)).map(|(_, note)| note)
}

fn read(path: &Path) -> Option<Note> {
    let parsed = TextFile::read(path).map_err(|error| error.to_string());
    let parsed = parsed.and_then(|file| serde_json::from_str(&file.text).map_err(|error| error.to_string()));
    parsed.inspect_err(|error| tracing::warn!("ignoring the note {}: {error}", path.display())).ok()
}

/// What the engine calls to keep the note. `earlier` are the runtime folders that the last note names.
pub fn writer(home: &Home, options: &Options, runtime: &Path, earlier: &[PathBuf]) -> Result<Arc<OnSeen>> {
    let (home, pool, limit, worker) = (home.clone(), options.name.clone(), options.io_timeout, Worker::start("note")?);
    let disks: Vec<String> = options.disks.iter().map(|disk| disk.location.clone()).collect();
    let others = earlier.iter().map(PathBuf::as_path).filter(|&path| path != runtime);
    // JSON cannot hold a path that is not text.
    let folders = [runtime].into_iter().chain(others).filter(|path| path.to_str().is_some());
    let folders: Vec<PathBuf> = folders.take(RUNTIME_FOLDERS_KEPT).map(Path::to_owned).collect();
    Ok(Arc::new(move |seen| {
        let note = Note { pool: pool.clone(), disks: disks.clone(), seen, runtime_folders: folders.clone() };
        // The engine has waited for a note that is stuck once already.
        let (home, is_stuck) = (home.clone(), worker.is_stuck(limit / 2));
        let written = worker.submit(move || write(&home, &note));
        async move {
            if !is_stuck {
                let _ = written.await;
            }
        }
        .boxed()
    }))
}

fn write(home: &Home, note: &Note) {
    if let Err(error) = serde_json::to_vec(note).map_err(Into::into).and_then(|note| home.replace(&home.note(), &note))
    {
        tracing::warn!("cannot write {}, which guards against stale disks: {error}", home.note().display());
    }
}
