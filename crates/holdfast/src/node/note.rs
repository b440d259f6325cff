//! The note beside a topology: which pool was last seen there, and how new it was.
//!
//! It is a guard against opening only stale disks or creating a lost pool again. The pool opens without it.

use std::fs;
use std::path::Path;

use holdfast_cluster::{LastSeen, Options};
use holdfast_text::TextFile;
use serde::{Deserialize, Serialize};

use crate::home::{Home, PREFIX};

#[derive(Serialize, Deserialize)]
struct Note {
    pool: String,
    disks: Vec<String>,
    seen: LastSeen,
}

/// The latest note in the folder that speaks of this pool: the topology's own, or that of one which shares a disk.
pub fn last_seen(home: &Home, options: &Options) -> Option<LastSeen> {
    let is_note = |path: &Path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with(PREFIX) && name.ends_with(".seen")
    };
    let relevant = |path: &Path| {
        let note = read(path)?;
        let shares_a_disk = options.disks.iter().any(|disk| note.disks.contains(&disk.location));
        let is_own = path == home.note() && note.pool == options.name;
        (shares_a_disk || is_own).then_some((path.metadata().ok()?.modified().ok()?, note.seen))
    };
    let paths = fs::read_dir(&home.folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let notes = paths.filter(|path| is_note(path)).filter_map(|path| relevant(&path));
    notes.max_by_key(|(modified, seen)| (*modified, seen.generation)).map(|(_, seen)| seen)
}

fn read(path: &Path) -> Option<Note> {
    let parsed = TextFile::read(path).map_err(|error| error.to_string());
    let parsed = parsed.and_then(|file| serde_json::from_str(&file.text).map_err(|error| error.to_string()));
    parsed.inspect_err(|error| tracing::warn!("ignoring the note {}: {error}", path.display())).ok()
}

/// What the engine calls to keep the note.
pub fn keeper(home: &Home, options: &Options) -> impl Fn(LastSeen) + Send + Sync + use<> {
    let (home, pool) = (home.clone(), options.name.clone());
    let disks: Vec<String> = options.disks.iter().map(|disk| disk.location.clone()).collect();
    move |seen| {
        let note = serde_json::to_vec(&Note { pool: pool.clone(), disks: disks.clone(), seen });
        if let Err(error) = note.map_err(Into::into).and_then(|note| home.replace(&home.note(), &note)) {
            tracing::warn!("cannot write {}, which guards against stale disks: {error}", home.note().display());
        }
    }
}
