//! What a check finds.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How much a check reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Depth {
    /// All metadata. Lost data is found only within the ranges that the caller names.
    Structure,
    /// The contents of the files too.
    Data,
}

/// What a check found.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Report {
    /// Inodes with a name that are not directories.
    pub files: u64,
    pub directories: u64,
    /// Deleted files whose space has yet to be freed. They are no fault.
    pub orphans: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// Faults in the structure. Past a thousand, the last line counts the rest.
    pub problems: Vec<String>,
    /// One for each name of a file or directory that has lost something, in order of path.
    pub lost_files: Vec<LostFile>,
    /// What a repair did before this check. Past a thousand, the last line counts the rest.
    #[serde(default)]
    pub repairs: Vec<String>,
}

/// A file that cannot be read in full.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LostFile {
    /// From the root, with control characters and bytes that are not UTF-8 escaped.
    pub path: String,
    /// The data that is lost, in whole blocks.
    pub lost_bytes: u64,
    /// Its inode or part of its index is lost, and with it an unknown amount of data or entries.
    pub metadata: bool,
}

impl Report {
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty() && self.lost_files.is_empty()
    }

    /// Whether there is damage that a repair can mend. It cannot bring a file's data back.
    pub fn needs_repair(&self) -> bool {
        !self.problems.is_empty() || self.lost_files.iter().any(|file| file.metadata)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for repair in &self.repairs {
            writeln!(f, "repair: {repair}")?;
        }
        for problem in &self.problems {
            writeln!(f, "problem: {problem}")?;
        }
        for LostFile { path, lost_bytes, metadata } in &self.lost_files {
            match metadata {
                true => writeln!(f, "lost: {path} (its metadata)")?,
                false => writeln!(f, "lost: {path} ({lost_bytes} bytes)")?,
            }
        }
        write!(
            f,
            "{}: {} files, {} directories, {} bytes used, {} free",
            if self.is_clean() { "clean" } else { "damaged" },
            self.files,
            self.directories,
            self.used_bytes,
            self.free_bytes
        )
    }
}

/// Extends a path by a name, in a form that is safe to print.
pub(crate) fn join(dir: &str, name: &[u8]) -> String {
    let mut path = format!("{}/", dir.trim_end_matches('/'));
    for chunk in name.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character.is_control() || character == '\\' {
                true => path.extend(character.escape_default()),
                false => path.push(character),
            }
        }
        path.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    path
}
