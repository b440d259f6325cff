//! The B+ tree that each inode has. Its root lies in the inode, which the caller must put after a change.
//!
//! Nodes split when they overflow and are freed when they are empty; they are never merged. So removing a record
//! never needs space.

use std::ops::Range;

use super::Disk;
use crate::error::intact;
use crate::layout::inode::{Inode, ROOT_BYTES};
use crate::layout::node::{NODE_BYTES, Node};
use crate::layout::record::Key;
use crate::layout::{BlockNo, Run};
use crate::{Ino, Result};

/// A node below the root, on the way to a key.
struct Step {
    at: BlockNo,
    node: Node,
    /// Its place in its parent.
    index: usize,
}

impl Disk {
    pub async fn node(&mut self, at: BlockNo, owner: Ino, level: u8) -> Result<Node> {
        intact!(self.superblock.locate(Run::one(at)).is_some(), "the tree of {owner} leads out of range");
        Node::decode(self.block(at).await?, owner, level)
    }

    /// The nodes from below the root down to the leaf that covers the key, and the key at which that leaf ends.
    async fn descend(&mut self, inode: &Inode, key: Key) -> Result<(Vec<Step>, Key)> {
        let (mut path, mut end) = (Vec::<Step>::new(), Key::END);
        loop {
            let parent = path.last().map_or(&inode.root, |step| &step.node);
            if parent.level == 0 {
                return Ok((path, end));
            }
            let index = parent.route(key);
            end = end.min(parent.key(index + 1).unwrap_or(end));
            let at = parent.child(index);
            let node = self.node(at, inode.ino(), parent.level - 1).await?;
            path.push(Step { at, node, index });
        }
    }

    /// The first `limit` records within `keys`, in order.
    pub async fn scan(&mut self, inode: &Inode, mut keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        let mut found = Vec::new();
        while !keys.is_empty() && found.len() < limit {
            let (path, end) = self.descend(inode, keys.start).await?;
            let leaf = path.last().map_or(&inode.root, |step| &step.node);
            let records = leaf.records(leaf.position(keys.start)).take_while(|&(key, _)| key < keys.end);
            for (key, value) in records.take(limit - found.len()) {
                intact!(key < end, "the tree of {} is out of order", inode.ino());
                found.push((key, value.to_vec()));
            }
            keys.start = end;
        }
        Ok(found)
    }

    pub async fn first(&mut self, inode: &Inode, keys: Range<Key>) -> Result<Option<(Key, Vec<u8>)>> {
        Ok(self.scan(inode, keys, 1).await?.pop())
    }

    /// Adds a record, or replaces the one with its key.
    pub(super) async fn put_record(&mut self, inode: &mut Inode, key: Key, value: &[u8]) -> Result<()> {
        let (mut path, _) = self.descend(inode, key).await?;
        let leaf = path.last_mut().map_or(&mut inode.root, |step| &mut step.node);
        let mut inserted_at = leaf.position(key);
        if leaf.key(inserted_at) == Some(key) {
            leaf.remove(inserted_at);
        }
        leaf.insert(inserted_at, key, value);

        while let Some(Step { at, mut node, index }) = path.pop() {
            let overflow = (node.body().len() > NODE_BYTES).then(|| node.split(inserted_at));
            self.put_block(at, node.encode(inode.ino()));
            let Some((lowest, upper)) = overflow else { return Ok(()) };
            let upper_at = self.add_node(inode, &upper).await?;
            inserted_at = index + 1;
            path.last_mut().map_or(&mut inode.root, |step| &mut step.node).insert_child(inserted_at, lowest, upper_at);
        }
        if inode.root.body().len() > ROOT_BYTES {
            let old_root = std::mem::take(&mut inode.root);
            inode.root = Node::above(self.add_node(inode, &old_root).await?, old_root.level);
        }
        Ok(())
    }

    /// Removes a record that is there.
    pub async fn remove_record(&mut self, inode: &mut Inode, key: Key) -> Result<()> {
        let (ino, (mut path, _)) = (inode.ino(), self.descend(inode, key).await?);
        let leaf = path.last_mut().map_or(&mut inode.root, |step| &mut step.node);
        let position = leaf.position(key);
        intact!(leaf.key(position) == Some(key), "the tree of {ino} is out of order");
        leaf.remove(position);

        while let Some(Step { at, node, index }) = path.pop() {
            if !node.is_empty() {
                self.put_block(at, node.encode(ino));
                break;
            }
            self.free_node(inode, at).await?;
            path.last_mut().map_or(&mut inode.root, |step| &mut step.node).remove(index);
        }
        if inode.root.is_empty() {
            inode.root = Node::default();
        }
        while inode.root.level > 0 && inode.root.len() == 1 {
            let at = inode.root.child(0);
            let only_child = self.node(at, ino, inode.root.level - 1).await?;
            if only_child.body().len() > ROOT_BYTES {
                break;
            }
            self.free_node(inode, at).await?;
            inode.root = only_child;
        }
        Ok(())
    }

    async fn add_node(&mut self, inode: &mut Inode, node: &Node) -> Result<BlockNo> {
        let at = self.take_blocks(inode, None, 1).await?.start;
        self.put_block(at, node.encode(inode.ino()));
        Ok(at)
    }

    async fn free_node(&mut self, inode: &mut Inode, at: BlockNo) -> Result<()> {
        self.drop_block(at);
        self.free_blocks(inode, Run::one(at)).await
    }
}
