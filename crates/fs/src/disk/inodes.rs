//! Loads, stores, takes and frees inodes, and keeps the orphan bitmap in step with them.

use super::Disk;
use crate::error::intact;
use crate::layout::BLOCK_BYTES;
use crate::layout::group::Bitmap;
use crate::layout::inode::{INODES_PER_BLOCK, Inode, slot_bytes};
use crate::layout::superblock::{Cursor, Group};
use crate::{Error, Ino, Result};

impl Disk {
    fn locate_inode(&self, ino: Ino) -> Result<(Group, u64)> {
        self.superblock.locate_inode(ino).ok_or_else(|| Error::Damaged(format!("{ino} is out of range")))
    }

    async fn slot(&mut self, ino: Ino) -> Result<&[u8]> {
        let (group, bit) = self.locate_inode(ino)?;
        let (at, slot) = self.superblock.geometry.inode_place(group, bit);
        Ok(&self.block(at).await?[slot_bytes(slot)])
    }

    pub async fn inode(&mut self, ino: Ino) -> Result<Inode> {
        Inode::decode(ino, self.slot(ino).await?)
    }

    /// Whether any number at all is that of an inode in use. It does not ask the bitmap, which may be lost.
    pub async fn has_inode(&mut self, ino: Ino) -> Result<bool> {
        Ok(self.superblock.locate_inode(ino).is_some() && self.slot(ino).await?[0] != 0)
    }

    /// For a repair: stores or clears an inode, and leaves the bitmaps and counts alone.
    pub async fn overwrite_inode(&mut self, ino: Ino, inode: Option<&Inode>) -> Result<()> {
        let (group, bit) = self.locate_inode(ino)?;
        let (at, slot) = self.superblock.geometry.inode_place(group, bit);
        let slot = &mut self.block_mut(at).await?[slot_bytes(slot)];
        match inode {
            Some(inode) => inode.encode(slot),
            None => slot.fill(0),
        }
        Ok(())
    }

    pub async fn put_inode(&mut self, inode: &Inode) -> Result<()> {
        self.replace_inode(inode.ino(), Some(inode)).await
    }

    /// Frees an inode whose tree is empty.
    pub async fn free_inode(&mut self, ino: Ino) -> Result<()> {
        self.replace_inode(ino, None).await?;
        let (group, bit) = self.locate_inode(ino)?;
        self.flip(group, Bitmap::Inodes, bit..bit + 1, false).await?;
        intact!(self.superblock.used_inodes > 0, "{ino} is not counted");
        self.superblock.used_inodes -= 1;
        Ok(())
    }

    async fn replace_inode(&mut self, ino: Ino, inode: Option<&Inode>) -> Result<()> {
        let (group, bit) = self.locate_inode(ino)?;
        let slot = self.slot(ino).await?;
        let was_orphan = slot[0] != 0 && Inode::decode(ino, slot)?.is_orphan();
        self.overwrite_inode(ino, inode).await?;
        let is_orphan = inode.is_some_and(Inode::is_orphan);
        if is_orphan != was_orphan {
            self.flip(group, Bitmap::Orphans, bit..bit + 1, is_orphan).await?;
            self.superblock.orphans = self.superblock.orphans.saturating_add_signed(if is_orphan { 1 } else { -1 });
        }
        Ok(())
    }

    /// Takes a free inode, which the caller must then put. It passes over damaged blocks of the table.
    pub async fn take_inode(&mut self) -> Result<Ino> {
        if self.superblock.used_inodes >= self.superblock.inodes() {
            return Err(Error::Full);
        }
        let geometry = self.superblock.geometry;
        let mut cursor = self.superblock.next_inode;
        for _ in 0..=geometry.table_blocks() * self.superblock.open_groups {
            let Cursor { group, bit } = self.find_clear(Bitmap::Inodes, cursor).await?;
            let (at, slot) = geometry.inode_place(group, bit);
            let neighbours = bit - slot as u64..bit - slot as u64 + INODES_PER_BLOCK;
            if Bitmap::Inodes.find(self.header(group).await?, neighbours.clone(), true).is_none() {
                self.put_block(at, vec![0; BLOCK_BYTES]);
            }
            match self.block(at).await {
                Ok(block) if block[slot_bytes(slot)][0] == 0 => {
                    self.flip(group, Bitmap::Inodes, bit..bit + 1, true).await?;
                    self.superblock.used_inodes += 1;
                    self.superblock.next_inode = Cursor { group, bit: bit + 1 };
                    return Ok(geometry.ino(group, bit));
                }
                Err(error) if !error.is_damage() => return Err(error),
                _ => cursor = Cursor { group, bit: neighbours.end },
            }
        }
        Err(Error::Damaged("every free inode lies in a damaged block".into()))
    }

    /// The inodes that have blocks still to be freed, but for those in damaged groups.
    pub async fn orphans(&mut self) -> Result<Vec<Ino>> {
        let (geometry, expected) = (self.superblock.geometry, self.superblock.orphans);
        let mut found = Vec::new();
        for group in (0..self.superblock.open_groups).map(Group) {
            if found.len() as u64 >= expected {
                break;
            }
            match self.header(group).await {
                Ok(header) => {
                    let bits = (0..geometry.group_inodes()).filter(|&bit| Bitmap::Orphans.get(header, bit));
                    found.extend(bits.map(|bit| geometry.ino(group, bit)));
                }
                Err(error) if error.is_damage() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(found)
    }
}
