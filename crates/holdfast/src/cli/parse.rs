//! Arguments that are checked before any pool is opened.

use std::fmt;

use holdfast_cluster::check_name;
use holdfast_text::parse_size;

use crate::topology::{check_disk_size, check_volume_size, location};

#[derive(Debug, Clone)]
pub struct SnapshotName {
    pub volume: String,
    pub snapshot: String,
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.volume, self.snapshot)
    }
}

fn name(kind: &str, text: &str) -> Result<String, String> {
    check_name(kind, text).map(|()| text.to_owned()).map_err(|error| error.to_string())
}

pub fn disk_name(text: &str) -> Result<String, String> {
    name("disk", text)
}

pub fn volume_name(text: &str) -> Result<String, String> {
    name("volume", text)
}

pub fn hold_name(text: &str) -> Result<String, String> {
    name("hold", text)
}

pub fn snapshot_name(text: &str) -> Result<SnapshotName, String> {
    let (volume, snapshot) = text.split_once('@').ok_or("a snapshot is named VOL@SNAP, as in `vm@monday`")?;
    Ok(SnapshotName { volume: volume_name(volume)?, snapshot: name("snapshot", snapshot)? })
}

pub fn volume_or_snapshot(text: &str) -> Result<String, String> {
    if text.contains('@') { snapshot_name(text).map(|name| name.to_string()) } else { volume_name(text) }
}

pub fn volume_size(text: &str) -> Result<u64, String> {
    parse_size(text).and_then(check_volume_size)
}

pub fn disk_size(text: &str) -> Result<u64, String> {
    parse_size(text).and_then(check_disk_size)
}

pub fn disk_location(text: &str) -> Result<String, String> {
    location::check(text).map(|()| text.to_owned())
}
