//! Values too long for one record, kept in pieces under consecutive keys: attributes and the targets of links.

use super::Disk;
use crate::Result;
use crate::error::intact;
use crate::layout::inode::Inode;
use crate::layout::node::MAX_VALUE_BYTES;
use crate::layout::record::{Key, PIECES};

impl Disk {
    pub async fn pieces(&mut self, inode: &Inode, first: Key) -> Result<Vec<u8>> {
        let mut whole = Vec::new();
        for (index, (key, piece)) in (0..).zip(self.scan(inode, first.span(PIECES), PIECES as usize).await?) {
            intact!(key == first.plus(index), "{} lacks a piece of an attribute or target", inode.ino());
            whole.extend(piece);
        }
        Ok(whole)
    }

    pub async fn put_pieces(&mut self, inode: &mut Inode, first: Key, whole: &[u8]) -> Result<()> {
        for (index, piece) in (0..).zip(whole.chunks(MAX_VALUE_BYTES)) {
            self.put_record(inode, first.plus(index), piece).await?;
        }
        Ok(())
    }

    pub async fn remove_pieces(&mut self, inode: &mut Inode, first: Key) -> Result<()> {
        for (key, _) in self.scan(inode, first.span(PIECES), PIECES as usize).await? {
            self.remove_record(inode, key).await?;
        }
        Ok(())
    }
}
