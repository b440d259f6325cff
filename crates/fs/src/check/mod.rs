//! Verifies a file system and changes nothing.
//!
//! It walks every name from the root, then the orphans, and builds the bitmaps that they imply. Then it holds those
//! against the stored bitmaps, the inode tables and the superblock.

mod groups;
mod inode;
mod report;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

pub(crate) use self::report::join;
pub use self::report::{Depth, LostFile, Report};
use crate::disk::Disk;
use crate::layout::BLOCK;
use crate::layout::group::{Bitmap, empty_header};
use crate::layout::superblock::Group;
use crate::repair::UNFINISHED_REPAIR;
use crate::{Error, Ino, Kind, Result, Store};

const MAX_PROBLEMS: usize = 1000;

/// Verifies the file system on a store that nobody is writing. `lost` is the byte ranges of the store that are known
/// to be lost. Damage goes in the report; an error means that no check was possible.
pub async fn check(store: impl Store, lost: &[Range<u64>], depth: Depth) -> Result<Report> {
    let (mut disk, superblock_damage) = Disk::open(Arc::new(store), true).await?;
    run(&mut disk, superblock_damage.as_ref(), lost, depth).await
}

pub(crate) async fn run(
    disk: &mut Disk,
    superblock_damage: Option<&Error>,
    lost: &[Range<u64>],
    depth: Depth,
) -> Result<Report> {
    let mut checker = Checker {
        disk,
        lost: whole_blocks(lost),
        depth,
        report: Report::default(),
        unlisted_problems: 0,
        implied: BTreeMap::new(),
        linked: BTreeMap::new(),
        to_visit: vec![Name { path: "/".into(), ino: Ino::ROOT, kind: Kind::Directory, dir: Ino::ROOT }],
    };
    while let Some(name) = checker.to_visit.pop() {
        checker.visit(name).await?;
    }
    checker.check_link_counts();
    checker.visit_orphans().await?;
    let totals = checker.check_groups().await?;
    if checker.disk.superblock.is_being_repaired {
        checker.problem(UNFINISHED_REPAIR.to_owned());
    }
    match superblock_damage {
        Some(damage) => checker.problem(describe(damage)),
        None => checker.check_superblocks(totals).await?,
    }

    let Checker { disk, mut report, unlisted_problems, .. } = checker;
    if unlisted_problems > 0 {
        report.problems.push(format!("and {unlisted_problems} more"));
    }
    report.lost_files.sort_by(|a, b| a.path.cmp(&b.path));
    report.used_bytes = disk.superblock.used_blocks * BLOCK;
    report.free_bytes = disk.superblock.free_blocks() * BLOCK;
    Ok(report)
}

/// A directory entry that has yet to be followed.
struct Name {
    path: String,
    ino: Ino,
    kind: Kind,
    dir: Ino,
}

/// What an inode has lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
struct Loss {
    blocks: u64,
    metadata: bool,
}

/// An inode that may be met again under another name.
struct Linked {
    path: String,
    kind: Kind,
    /// `None` if the inode cannot be read.
    links: Option<u32>,
    names: u32,
    loss: Loss,
}

struct Checker<'a> {
    disk: &'a mut Disk,
    /// Block numbers, in order and apart.
    lost: Vec<Range<u64>>,
    depth: Depth,
    report: Report,
    unlisted_problems: u64,
    /// The header that each group should have, going by the inodes seen so far.
    implied: BTreeMap<Group, Vec<u8>>,
    linked: BTreeMap<Ino, Linked>,
    to_visit: Vec<Name>,
}

impl Checker<'_> {
    fn problem(&mut self, text: String) {
        match self.report.problems.len() < MAX_PROBLEMS {
            true => self.report.problems.push(text),
            false => self.unlisted_problems += 1,
        }
    }

    /// Reports damage and yields `None`. Any other error ends the check.
    fn note<T>(&mut self, subject: &str, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.is_damage() => {
                self.problem(format!("{subject}: {}", describe(&error)));
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Records bits as in use. Yields false if one already was.
    fn claim(&mut self, group: Group, bitmap: Bitmap, bits: Range<u64>) -> bool {
        bitmap.flip(self.implied.entry(group).or_insert_with(empty_header), bits, true)
    }

    async fn visit(&mut self, name: Name) -> Result<()> {
        let Name { path, ino, kind, dir } = name;
        let Some((group, bit)) = self.disk.superblock.locate_inode(ino) else {
            self.problem(format!("{path}: {ino} is out of range"));
            return Ok(());
        };
        if !self.claim(group, Bitmap::Inodes, bit..bit + 1) {
            match self.linked.get_mut(&ino).filter(|linked| linked.kind == kind) {
                Some(linked) => {
                    linked.names = linked.names.saturating_add(1);
                    let loss = linked.loss;
                    self.record_loss(path, loss);
                }
                None => self.problem(format!("{path}: {ino} already has another name")),
            }
            return Ok(());
        }
        *(if kind == Kind::Directory { &mut self.report.directories } else { &mut self.report.files }) += 1;

        let loaded = self.disk.inode(ino).await;
        let (links, loss) = match self.note(&path, loaded)? {
            Some(inode) => {
                if inode.stat.kind != kind || (inode.is_dir() && inode.parent != dir) || inode.stat.links == 0 {
                    self.problem(format!("{path}: {ino} disagrees with its entry"));
                }
                if inode.trimming {
                    self.claim(group, Bitmap::Orphans, bit..bit + 1);
                }
                (Some(inode.stat.links), self.check_inode(&inode, &path).await?)
            }
            None => (None, Loss { blocks: 0, metadata: true }),
        };
        if kind != Kind::Directory && links != Some(1) {
            self.linked.insert(ino, Linked { path: path.clone(), kind, links, names: 1, loss });
        }
        self.record_loss(path, loss);
        Ok(())
    }

    fn record_loss(&mut self, path: String, loss: Loss) {
        if loss != Loss::default() {
            self.report.lost_files.push(LostFile { path, lost_bytes: loss.blocks * BLOCK, metadata: loss.metadata });
        }
    }

    fn check_link_counts(&mut self) {
        for Linked { path, links, names, .. } in std::mem::take(&mut self.linked).into_values() {
            if let Some(links) = links.filter(|&links| links != names) {
                self.problem(format!("{path}: it counts {links} links but has {names} names"));
            }
        }
    }

    async fn visit_orphans(&mut self) -> Result<()> {
        for ino in self.disk.orphans().await? {
            let (subject, loaded) = (format!("deleted {ino}"), self.disk.inode(ino).await);
            if let Some(inode) = self.note(&subject, loaded)?.filter(|inode| inode.stat.links == 0)
                && let Some((group, bit)) = self.disk.superblock.locate_inode(ino)
                && self.claim(group, Bitmap::Inodes, bit..bit + 1)
            {
                self.claim(group, Bitmap::Orphans, bit..bit + 1);
                self.report.orphans += 1;
                self.check_inode(&inode, &subject).await?;
                if !std::mem::take(&mut self.to_visit).is_empty() {
                    self.problem(format!("{subject}: it still has entries"));
                }
            }
        }
        Ok(())
    }
}

fn describe(damage: &Error) -> String {
    match damage {
        Error::Damaged(what) => what.clone(),
        _ => "a block of its metadata is lost".into(),
    }
}

/// The blocks that byte ranges touch, in order and apart.
fn whole_blocks(ranges: &[Range<u64>]) -> Vec<Range<u64>> {
    let ranges = ranges.iter().filter(|range| !range.is_empty());
    let mut blocks: Vec<_> = ranges.map(|range| range.start / BLOCK..range.end.div_ceil(BLOCK)).collect();
    blocks.sort_by_key(|range| range.start);
    blocks.dedup_by(|next, kept| {
        let joins = next.start <= kept.end;
        if joins {
            kept.end = kept.end.max(next.end);
        }
        joins
    });
    blocks
}
