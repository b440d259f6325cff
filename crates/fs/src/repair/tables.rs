//! Finds the inodes that can be read, and writes the bitmaps and counts that they imply.

use std::ops::Range;

use super::{Found, Repair, unless_damaged};
use crate::layout::group::{Bitmap, empty_header};
use crate::layout::inode::{INODES_PER_BLOCK, Inode, slot_bytes};
use crate::layout::superblock::Group;
use crate::layout::{BLOCK_BYTES, Run};
use crate::{Ino, Kind, Result};

impl Repair {
    /// Records bits as in use. Yields false if one already was.
    pub(super) fn claim(&mut self, group: Group, bitmap: Bitmap, bits: Range<u64>) -> bool {
        bitmap.flip(self.implied.entry(group).or_insert_with(empty_header), bits, true)
    }

    async fn stored_header(&mut self, group: Group) -> Result<Option<Vec<u8>>> {
        unless_damaged(self.disk.header(group).await.map(<[u8]>::to_vec))
    }

    pub(super) async fn read_tables(&mut self) -> Result<()> {
        let geometry = self.disk.superblock.geometry;
        for group in (0..self.disk.superblock.open_groups).map(Group) {
            // The header may be out of date, so it only says whether a block that cannot be read had anything in it.
            let header = self.stored_header(group).await?;
            for first in (0..geometry.group_inodes()).step_by(INODES_PER_BLOCK as usize) {
                let (at, bits) = (geometry.inode_place(group, first).0, first..first + INODES_PER_BLOCK);
                self.make_room().await?;
                let Some(block) = unless_damaged(self.disk.block(at).await.map(<[u8]>::to_vec))? else {
                    if header.as_ref().is_none_or(|header| Bitmap::Inodes.find(header, bits, true).is_some()) {
                        let first = geometry.ino(group, first);
                        self.log.add(format!("cleared the lost block of {INODES_PER_BLOCK} inodes from {first} on"));
                    }
                    self.disk.put_block(at, vec![0; BLOCK_BYTES]);
                    continue;
                };
                for (slot, bit) in bits.enumerate().map(|(slot, bit)| (&block[slot_bytes(slot)], bit)) {
                    if slot.iter().any(|&byte| byte != 0) {
                        self.take_in(geometry.ino(group, bit), slot).await?;
                    }
                }
            }
        }
        if !self.inodes.contains_key(&Ino::ROOT) {
            // Its mode is not known, so it is given the narrowest.
            let root = Inode::new(Ino::ROOT, Kind::Directory, 0o700, self.owner, self.now);
            self.disk.overwrite_inode(Ino::ROOT, Some(&root)).await?;
            self.keep(&root);
            self.log.add("made a new root directory, which only its owner can enter".to_owned());
        }
        Ok(())
    }

    async fn take_in(&mut self, ino: Ino, slot: &[u8]) -> Result<()> {
        self.make_room().await?;
        let is_fit = |inode: &Inode| ino != Ino::ROOT || (inode.is_dir() && !inode.is_orphan());
        let Some(inode) = Inode::decode(ino, slot).ok().filter(is_fit) else {
            return self.disk.overwrite_inode(ino, None).await;
        };
        self.keep(&inode);
        self.salvage(inode).await
    }

    fn keep(&mut self, inode: &Inode) {
        let (group, bit) = self.disk.superblock.locate_inode(inode.ino()).expect("it was found in an open group");
        self.claim(group, Bitmap::Inodes, bit..bit + 1);
        if inode.is_orphan() {
            self.claim(group, Bitmap::Orphans, bit..bit + 1);
        }
        self.inodes.insert(inode.ino(), Found { kind: inode.stat.kind, links: inode.stat.links, names: 0 });
    }

    pub(super) async fn write_bitmaps(&mut self) -> Result<()> {
        let mut totals = [0; 3];
        for group in (0..self.disk.superblock.open_groups).map(Group) {
            let implied = self.implied.remove(&group).unwrap_or_else(empty_header);
            let stored = self.stored_header(group).await?;
            let bitmaps = [Bitmap::Blocks, Bitmap::Inodes, Bitmap::Orphans];
            for (total, bitmap) in totals.iter_mut().zip(bitmaps) {
                *total += bitmap.of(&implied).iter().map(|byte| u64::from(byte.count_ones())).sum::<u64>();
            }
            if stored.is_none_or(|stored| bitmaps.iter().any(|bitmap| bitmap.of(&stored) != bitmap.of(&implied))) {
                self.zero_free_blocks(group, &implied).await?;
                self.disk.put_block(self.disk.superblock.geometry.header(group), implied);
                self.log.add(format!("rebuilt the bitmaps of group {}", group.0));
            }
        }
        let superblock = &mut self.disk.superblock;
        [superblock.used_blocks, superblock.used_inodes, superblock.orphans] = totals;
        self.disk.commit().await
    }

    /// The pool gets their space back, and ceases to list those that it has lost.
    async fn zero_free_blocks(&mut self, group: Group, header: &[u8]) -> Result<()> {
        let geometry = self.disk.superblock.geometry;
        let mut bits = geometry.data_bits(group);
        while let Some(first) = Bitmap::Blocks.find(header, bits.clone(), false) {
            bits.start = Bitmap::Blocks.find(header, first..bits.end, true).unwrap_or(bits.end);
            self.make_room().await?;
            self.disk.zero(Run { start: geometry.header(group).plus(first), blocks: bits.start - first });
            self.disk.forget_cached(geometry.header(group).plus(first)..geometry.header(group).plus(bits.start));
        }
        self.make_room().await
    }
}
