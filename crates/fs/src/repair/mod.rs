//! Makes a file system consistent again after some of its metadata has been lost.
//!
//! It believes the inodes that can be read, and works everything else out from them: first the bitmaps, and then the
//! names. Each step drops only what cannot be read, and the superblock keeps mounts out until the last. So a repair that
//! is cut short is finished by the next.
//!
//! A file that has lost a part of its index would read as zeros there. It is moved to `lost+found` before that part is
//! dropped, so its old name never gives wrong bytes.

mod names;
mod salvage;
mod tables;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::salvage::Pruning;
use crate::disk::Disk;
use crate::layout::superblock::{Geometry, Group, Superblock};
use crate::{Error, Ino, Kind, Owner, Result, Store, Time};

pub(crate) const UNFINISHED_REPAIR: &str = "a repair was cut short; `holdfast fs check --repair` finishes it";
const MOST_LISTED: usize = 1000;

/// Repairs the file system on a store that nobody else is writing, durably. Yields a line for each thing that it did.
/// `owner` gets the directories that have to be made.
pub async fn repair(store: impl Store, owner: Owner, now: Time) -> Result<Vec<String>> {
    if store.is_read_only() {
        return Err(Error::ReadOnly);
    }
    let (disk, superblock_damage) = Disk::open(Arc::new(store), true).await?;
    let (implied, inodes, incomplete, with_attributes, log) = Default::default();
    let mut repair = Repair { disk, owner, now, implied, inodes, incomplete, with_attributes, log };
    if superblock_damage.is_some() {
        repair.log.add("restored the superblock from its backup".to_owned());
    }
    // `lost+found` needs an inode. To find none later would leave unmountable what can still be mounted now.
    let Superblock { used_inodes, geometry, is_being_repaired, .. } = repair.disk.superblock;
    let has_grown = Geometry::blocks_of(repair.disk.store.size()) > geometry.blocks;
    if used_inodes >= repair.disk.superblock.inodes() && !has_grown && !is_being_repaired {
        return Err(Error::Full);
    }
    // A full pool, or a lack of free blocks, must not keep it from going on.
    repair.disk.set_deleting();
    repair.disk.mark_repair(true).await?;
    repair.disk.take_in_growth().await?;
    repair.read_tables().await?;
    repair.write_bitmaps().await?;
    repair.mend_names().await?;
    for (ino, pruning) in std::mem::take(&mut repair.incomplete) {
        repair.prune(ino, pruning).await?;
    }
    for ino in std::mem::take(&mut repair.with_attributes) {
        repair.drop_broken_attributes(ino).await?;
    }
    repair.disk.mark_repair(false).await?;
    repair.disk.store.flush().await?;
    Ok(repair.log.finish())
}

/// An inode that can be read.
#[derive(Debug, Clone, Copy)]
struct Found {
    kind: Kind,
    links: u32,
    /// How many names have been seen to lead to it.
    names: u32,
}

struct Repair {
    disk: Disk,
    owner: Owner,
    now: Time,
    /// The header that each group should have.
    implied: BTreeMap<Group, Vec<u8>>,
    inodes: BTreeMap<Ino, Found>,
    /// The inodes other than directories that have lost a part of their tree.
    incomplete: BTreeMap<Ino, Pruning>,
    with_attributes: Vec<Ino>,
    log: Log,
}

impl Repair {
    /// Comes before each step. Every step leaves what is stored fit for the next repair.
    async fn make_room(&mut self) -> Result<()> {
        if self.disk.room() == 0 { self.disk.commit().await } else { Ok(()) }
    }
}

/// `None` for damage. Any other error ends the repair, since what failed may well be intact.
fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_damage() => Ok(None),
        other => other.map(Some),
    }
}

#[derive(Default)]
struct Log {
    lines: Vec<String>,
    unlisted: u64,
}

impl Log {
    fn add(&mut self, line: String) {
        if self.lines.len() < MOST_LISTED { self.lines.push(line) } else { self.unlisted += 1 }
    }

    fn finish(mut self) -> Vec<String> {
        self.lines.extend((self.unlisted > 0).then(|| format!("and {} more", self.unlisted)));
        self.lines
    }
}
