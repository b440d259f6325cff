//! Works out what is left of one inode's tree, and cuts the rest off.

use std::ops::Range;

use super::{Repair, unless_damaged};
use crate::layout::group::Bitmap;
use crate::layout::inode::Inode;
use crate::layout::node::Node;
use crate::layout::record::{
    ATTRIBUTES, ENTRIES, EXTENTS, Extent, Key, PIECES, TARGET, decode_attribute, decode_entry, entry_keys,
};
use crate::layout::{BlockNo, Run};
use crate::{Ino, Kind, Result};

/// What has to be written for a tree to lead only to what can be read.
#[derive(Default)]
pub(super) struct Pruning {
    /// The nodes that change, each after those below it.
    nodes: Vec<(BlockNo, Node)>,
    root: Option<Node>,
    /// The blocks that are left.
    blocks: u64,
    /// Some of what has gone may have been attributes, and so an access control list.
    may_lack_attributes: bool,
}

/// One walk of a tree, in order of key.
struct Walk<'a> {
    inode: &'a Inode,
    pruning: Pruning,
    is_damaged: bool,
    has_attributes: bool,
    /// The block of the file at which the last extent ended.
    mapped_to: u64,
    target_bytes: u64,
}

impl Walk<'_> {
    fn lose(&mut self, keys: Range<Key>) {
        self.is_damaged = true;
        self.pruning.may_lack_attributes |= keys.start < ATTRIBUTES.end && ATTRIBUTES.start < keys.end;
    }
}

impl Repair {
    /// Claims the blocks that are left of an inode. A directory is pruned at once, so that its names can be gone through.
    pub(super) async fn salvage(&mut self, mut inode: Inode) -> Result<()> {
        let (ino, pruning) = (inode.ino(), Pruning::default());
        let mut walk =
            Walk { inode: &inode, pruning, is_damaged: false, has_attributes: false, mapped_to: 0, target_bytes: 0 };
        let root = self.salvage_node(&mut walk, inode.root.clone(), Key::MIN..Key::END).await?;
        let lacks_target =
            inode.stat.kind == Kind::Symlink && inode.stat.links > 0 && walk.target_bytes != inode.stat.size;
        let Walk { mut pruning, is_damaged, has_attributes, .. } = walk;
        if has_attributes && inode.stat.links > 0 {
            self.with_attributes.push(ino);
        }
        if lacks_target {
            // As a deleted inode, it is freed at the next mount.
            inode.stat.links = 0;
            let (group, bit) = self.disk.superblock.locate_inode(ino).expect("it was found in an open group");
            self.claim(group, Bitmap::Orphans, bit..bit + 1);
            self.inodes.entry(ino).and_modify(|found| found.links = 0);
        }
        if lacks_target || (!is_damaged && inode.stat.blocks != pruning.blocks) {
            inode.stat.blocks = pruning.blocks;
            self.disk.overwrite_inode(ino, Some(&inode)).await?;
        }
        if !is_damaged {
            return Ok(());
        }
        pruning.root = Some(if root.is_empty() { Node::default() } else { root });
        if inode.is_dir() {
            let narrowed = if pruning.may_lack_attributes { ", and closed it to all but its owner" } else { "" };
            self.log.add(format!("dropped the lost part of the directory with {ino}{narrowed}"));
            return self.prune(ino, pruning).await;
        }
        self.incomplete.insert(ino, pruning);
        Ok(())
    }

    /// Yields the node without its bad records, or without the children of which nothing is left.
    async fn salvage_node(&mut self, walk: &mut Walk<'_>, mut node: Node, keys: Range<Key>) -> Result<Node> {
        let mut bad = Vec::new();
        for (index, (key, value)) in node.records(0).enumerate() {
            let start = if node.level > 0 && index == 0 { keys.start } else { key };
            let end = if node.level > 0 { node.key(index + 1).unwrap_or(keys.end) } else { key.plus(1) };
            let is_kept = keys.contains(&start)
                && match node.level {
                    0 => self.salvage_record(walk, key, value),
                    level => self.salvage_child(walk, node.child(index), level - 1, start..end.min(keys.end)).await?,
                };
            if !is_kept {
                walk.lose(start..end);
                bad.push(index);
            }
        }
        bad.into_iter().rev().for_each(|index| node.remove(index));
        Ok(node)
    }

    async fn salvage_child(&mut self, walk: &mut Walk<'_>, at: BlockNo, level: u8, keys: Range<Key>) -> Result<bool> {
        let Some(node) = unless_damaged(self.disk.node(at, walk.inode.ino(), level).await)? else { return Ok(false) };
        let records = node.len();
        let node = Box::pin(self.salvage_node(walk, node, keys)).await?;
        let is_kept = !node.is_empty() && self.claim_blocks(walk, Run::one(at));
        if is_kept && node.len() < records {
            walk.pruning.nodes.push((at, node));
        }
        Ok(is_kept)
    }

    fn salvage_record(&mut self, walk: &mut Walk, key: Key, value: &[u8]) -> bool {
        let (ino, superblock) = (walk.inode.ino(), self.disk.superblock);
        match walk.inode.stat.kind {
            Kind::File if EXTENTS.contains(&key) => Extent::decode(key, value, ino, &superblock).is_ok_and(|extent| {
                let is_kept = extent.first >= walk.mapped_to && self.claim_blocks(walk, extent.run);
                walk.mapped_to = if is_kept { extent.end() } else { walk.mapped_to };
                is_kept
            }),
            Kind::Directory if ENTRIES.contains(&key) => {
                decode_entry(key, value, ino).is_ok_and(|entry| entry_keys(&entry.name, superblock.seed).contains(&key))
            }
            Kind::Symlink if TARGET.start.span(PIECES).contains(&key) => {
                walk.target_bytes += value.len() as u64;
                true
            }
            _ => {
                walk.has_attributes = true;
                ATTRIBUTES.contains(&key)
            }
        }
    }

    fn claim_blocks(&mut self, walk: &mut Walk, run: Run) -> bool {
        let place = self.disk.superblock.locate(run);
        let is_claimed = place.is_some_and(|(group, bit)| self.claim(group, Bitmap::Blocks, bit..bit + run.blocks));
        walk.pruning.blocks += if is_claimed { run.blocks } else { 0 };
        is_claimed
    }

    pub(super) async fn prune(&mut self, ino: Ino, pruning: Pruning) -> Result<()> {
        let Some(root) = pruning.root else { return Ok(()) };
        let mut inode = self.disk.inode(ino).await?;
        // Without its list, the group's bits would give the whole group what was meant for some. This goes first,
        // since the next repair will not know of what has been pruned.
        if pruning.may_lack_attributes {
            inode.stat.mode &= 0o700;
            self.make_room().await?;
            self.disk.overwrite_inode(ino, Some(&inode)).await?;
        }
        for (at, node) in pruning.nodes {
            self.make_room().await?;
            self.disk.put_block(at, node.encode(ino));
        }
        (inode.root, inode.stat.blocks) = (root, pruning.blocks);
        self.disk.overwrite_inode(ino, Some(&inode)).await
    }

    /// Removes the attributes that lack some of their pieces.
    pub(super) async fn drop_broken_attributes(&mut self, ino: Ino) -> Result<()> {
        let (mut inode, mut keys) = (self.disk.inode(ino).await?, ATTRIBUTES);
        while let Some((key, _)) = self.disk.first(&inode, keys.clone()).await? {
            let first = Key(key.0 - key.0 % PIECES);
            let whole = unless_damaged(self.disk.pieces(&inode, first).await)?.unwrap_or_default();
            if !decode_attribute(&whole, ino).is_ok_and(|(_, length, value)| value.len() == length) {
                self.make_room().await?;
                self.disk.remove_pieces(&mut inode, first).await?;
                self.disk.put_inode(&inode).await?;
            }
            keys.start = first.plus(PIECES);
        }
        Ok(())
    }
}
