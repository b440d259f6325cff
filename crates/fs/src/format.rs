//! Makes a new file system.

use std::sync::Arc;

use crate::disk::Disk;
use crate::layout::inode::Inode;
use crate::layout::superblock::{Geometry, Superblock};
use crate::layout::{BlockNo, Run};
use crate::{Error, Kind, Owner, Result, Store, Time};

/// Whether any part of the store has been written and not trimmed since.
pub async fn holds_data(store: &impl Store) -> Result<bool> {
    let (mut offset, size) = (0, store.size());
    while offset < size {
        for extent in store.extents(offset, size - offset).await? {
            if !extent.hole {
                return Ok(true);
            }
            offset += extent.length;
        }
    }
    Ok(false)
}

/// Erases the store and makes an empty file system, in one batch and durably. `owner` gets the root directory.
/// `seed` keys the checksums and the hashes of names, and should be random outside tests.
pub async fn format(store: &(impl Store + Clone), owner: Owner, now: Time, seed: u64) -> Result<()> {
    if store.is_read_only() {
        return Err(Error::ReadOnly);
    }
    let geometry = Geometry::for_volume(store.size())?;
    let mut disk = Disk::new(Arc::new(store.clone()), Superblock::new(geometry, seed));
    disk.zero(Run { start: BlockNo(0), blocks: geometry.blocks });
    disk.open_group();
    let root = disk.take_inode().await?;
    disk.put_inode(&Inode::new(root, Kind::Directory, 0o755, owner, now)).await?;
    disk.commit().await?;
    Ok(disk.store.flush().await?)
}
