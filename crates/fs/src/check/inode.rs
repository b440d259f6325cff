//! Checks one inode: its tree, what the records say, and whether its data can be read.

use std::ops::Range;

use futures_util::{StreamExt, stream};

use super::report::join;
use super::{Checker, Depth, Loss, Name};
use crate::error::intact;
use crate::layout::group::Bitmap;
use crate::layout::inode::Inode;
use crate::layout::node::Node;
use crate::layout::record::{
    ATTRIBUTES, ENTRIES, EXTENTS, Extent, Key, PIECES, TARGET, attribute_keys, decode_attribute, decode_entry,
    entry_keys,
};
use crate::layout::{BLOCK_BYTES, BlockNo, Run};
use crate::{Error, Kind, Result};

const READ_BLOCKS: u64 = 256;
const READS_AT_ONCE: usize = 4;

/// What the records of one inode add up to.
#[derive(Default)]
struct Tally {
    loss: Loss,
    blocks: u64,
    entries: u64,
    subdirectories: u64,
    /// The block of the file at which the last extent ended.
    mapped_to: u64,
    /// The names seen under the latest hash.
    names: Vec<Vec<u8>>,
    /// The key of the last piece of an attribute or target.
    last_piece: Option<Key>,
    target_bytes: u64,
}

impl Checker<'_> {
    pub(super) async fn check_inode(&mut self, inode: &Inode, path: &str) -> Result<Loss> {
        let mut tally = Tally::default();
        let mut below = Vec::new();
        let root = self.check_node(inode, path, &inode.root, Key::MIN..Key::END, &mut tally, &mut below).await;
        tally.loss.metadata |= self.note(path, root)?.is_none();
        while let Some((at, level, keys)) = below.pop() {
            let checked = async {
                self.claim_blocks(Run::one(at), &mut tally)?;
                let node = self.disk.node(at, inode.ino(), level).await?;
                self.check_node(inode, path, &node, keys, &mut tally, &mut below).await
            };
            let checked = checked.await;
            tally.loss.metadata |= self.note(path, checked)?.is_none();
        }
        if !tally.loss.metadata {
            self.note(path, check_counts(inode, &tally))?;
        }
        Ok(tally.loss)
    }

    /// Checks a leaf's records, or queues an inner node's children so that they come off in order.
    async fn check_node(
        &mut self,
        inode: &Inode,
        path: &str,
        node: &Node,
        keys: Range<Key>,
        tally: &mut Tally,
        below: &mut Vec<(BlockNo, u8, Range<Key>)>,
    ) -> Result<()> {
        let mut bounded = node.records(usize::from(node.level > 0));
        intact!(bounded.all(|(key, _)| keys.contains(&key)), "its tree is out of order");
        if node.level > 0 {
            below.extend((0..node.len()).rev().map(|at| {
                let start = node.key(at).filter(|_| at > 0).unwrap_or(keys.start);
                (node.child(at), node.level - 1, start..node.key(at + 1).unwrap_or(keys.end))
            }));
            return Ok(());
        }
        for (key, value) in node.records(0) {
            match inode.stat.kind {
                Kind::File if EXTENTS.contains(&key) => self.check_extent(inode, key, value, tally).await?,
                Kind::Directory if ENTRIES.contains(&key) => self.check_entry(inode, path, key, value, tally)?,
                // A deleted inode loses its pieces one by one.
                _ if key >= ATTRIBUTES.start && inode.stat.links == 0 => {}
                Kind::Symlink if TARGET.start.span(PIECES).contains(&key) => {
                    check_piece(key, tally)?;
                    tally.target_bytes += value.len() as u64;
                }
                _ if ATTRIBUTES.contains(&key) => self.check_attribute(inode, key, tally).await?,
                _ => return Err(Error::Damaged("it has a record that its kind cannot have".into())),
            }
        }
        Ok(())
    }

    fn claim_blocks(&mut self, run: Run, tally: &mut Tally) -> Result<()> {
        let (group, bit) =
            self.disk.superblock.locate(run).ok_or_else(|| Error::Damaged(format!("{} is out of range", run.start)))?;
        intact!(
            self.claim(group, Bitmap::Blocks, bit..bit + run.blocks),
            "{} or one after it is used twice",
            run.start
        );
        tally.blocks += run.blocks;
        Ok(())
    }

    fn check_entry(&mut self, dir: &Inode, path: &str, key: Key, value: &[u8], tally: &mut Tally) -> Result<()> {
        let entry = decode_entry(key, value, dir.ino())?;
        let seed = self.disk.superblock.seed;
        tally.names.retain(|name| entry_keys(name, seed).contains(&key));
        intact!(entry_keys(&entry.name, seed).contains(&key), "an entry is filed under the wrong hash");
        intact!(!tally.names.contains(&entry.name), "two entries have one name");
        tally.entries += 1;
        tally.subdirectories += u64::from(entry.kind == Kind::Directory);
        self.to_visit.push(Name { path: join(path, &entry.name), ino: entry.ino, kind: entry.kind, dir: dir.ino() });
        tally.names.push(entry.name);
        Ok(())
    }

    async fn check_attribute(&mut self, inode: &Inode, key: Key, tally: &mut Tally) -> Result<()> {
        check_piece(key, tally)?;
        if key.0.is_multiple_of(PIECES) {
            let whole = self.disk.pieces(inode, key).await?;
            let (name, length, value) = decode_attribute(&whole, inode.ino())?;
            let filed = attribute_keys(name, self.disk.superblock.seed).contains(&key);
            intact!(filed && value.len() == length, "an attribute has the wrong hash or length");
        }
        Ok(())
    }

    async fn check_extent(&mut self, inode: &Inode, key: Key, value: &[u8], tally: &mut Tally) -> Result<()> {
        let extent = Extent::decode(key, value, inode.ino(), &self.disk.superblock)?;
        intact!(extent.first >= tally.mapped_to, "two extents overlap");
        tally.mapped_to = extent.end();
        self.claim_blocks(extent.run, tally)?;

        // The blocks between the ranges known to be lost are read, if the depth asks for it.
        let (mut from, end) = (extent.run.start.0, extent.run.end().0);
        let first = self.lost.partition_point(|range| range.end <= from);
        let known: Vec<_> = self.lost[first..].iter().take_while(|range| range.start < end).cloned().collect();
        for range in known {
            tally.loss.blocks += self.count_unreadable(from..range.start).await?;
            tally.loss.blocks += range.end.min(end) - range.start.max(from);
            from = range.end;
        }
        tally.loss.blocks += self.count_unreadable(from..end).await?;
        Ok(())
    }

    async fn count_unreadable(&mut self, blocks: Range<u64>) -> Result<u64> {
        if self.depth == Depth::Structure {
            return Ok(0);
        }
        let mut unreadable = 0;
        for stretch in self.unreadable(blocks, READ_BLOCKS).await? {
            unreadable += self.unreadable(stretch, 1).await?.len() as u64;
        }
        Ok(unreadable)
    }

    /// Reads `blocks` in stretches of `step`, and yields the stretches that failed.
    async fn unreadable(&mut self, blocks: Range<u64>, step: u64) -> Result<Vec<Range<u64>>> {
        let end = blocks.end;
        let reads = blocks.step_by(step as usize).map(|start| {
            let stretch = start..end.min(start + step);
            let read = self.disk.read(BlockNo(start).offset(), (stretch.end - start) as usize * BLOCK_BYTES);
            async move { read.await.map(drop).map_err(|error| (stretch, Error::from(error))) }
        });
        let (mut answers, mut failed) = (stream::iter(reads).buffered(READS_AT_ONCE), Vec::new());
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(()) => {}
                Err((stretch, error)) if error.is_damage() => failed.push(stretch),
                Err((_, error)) => return Err(error),
            }
        }
        Ok(failed)
    }
}

fn check_piece(key: Key, tally: &mut Tally) -> Result<()> {
    let follows = tally.last_piece.replace(key).is_some_and(|last| last.plus(1) == key);
    intact!(follows || key.0.is_multiple_of(PIECES), "it lacks a piece of an attribute or target");
    Ok(())
}

fn check_counts(inode: &Inode, tally: &Tally) -> Result<()> {
    let stat = &inode.stat;
    intact!(stat.blocks == tally.blocks, "it counts {} blocks but holds {}", stat.blocks, tally.blocks);
    match stat.kind {
        Kind::Directory => {
            intact!(stat.size == tally.entries, "it counts {} entries but has {}", stat.size, tally.entries);
            let links = 2 + tally.subdirectories;
            intact!(stat.links == 0 || u64::from(stat.links) == links, "it counts {} links, not {links}", stat.links);
        }
        Kind::Symlink if stat.links > 0 => intact!(stat.size == tally.target_bytes, "its target has the wrong length"),
        _ => {}
    }
    Ok(())
}
